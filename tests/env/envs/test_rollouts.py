"""Rolling out on forecasts."""

import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from pytest import approx  # noqa: PT013

from memg_env import InputError, MicrogridEnv, MicrogridVectorEnv, Rollouts
from plants import varied

ENERGY = "battery.energy_kwh"


def rolled(rollouts, observation, actions):
    """[step, copy]"""
    return np.array([rollouts.step(each) for each in actions[: rollouts.reset(observation)]])


def test_the_true_future_changes_no_rollout():
    load = np.random.default_rng(1).uniform(30, 60, 24 * 12)
    other = np.where(np.arange(24 * 12) > 8 * 24 + 5, 3 * load, load)  # from the test day's 6:00
    actions, found, real = np.random.default_rng(0).uniform(-1, 1, (24, 4, 2)), [], []
    for each in (load, other):
        env = MicrogridEnv(varied(load=each), split="test")
        env.reset(options={"episode": 0})
        observation = [env.step(np.zeros(2)) for _ in range(5)][-1][0]
        found.append(rolled(Rollouts(env.task, 4), observation, actions))
        real.append(sum(env.step(action)[1] for action in actions[:19, 0]))
    assert found[0].shape == (19, 4)
    assert (found[0] == found[1]).all()
    assert real[1] < 2 * real[0] < 0


@pytest.mark.parametrize(
    ("days", "store"),
    [
        (1, {"end": "free", "end_price": 2}),
        (4, {"max_charge_kw": 0.25, "max_discharge_kw": 0.25}),  # its guard acts days ahead
        (3, {"due_kwh": {"07:00": 35}, "max_charge_kw": 3, "end": "at_least"}),
    ],
)
def test_on_a_perfect_forecast_a_rollout_costs_what_the_env_does(days, store):
    daily = np.tile(np.random.default_rng(1).uniform(30, 60, 24), 12)
    plant = varied(days, None if days == 1 else daily, **store).replace(published=("price", "load"))
    env, envs = (kind(plant, forecaster="perfect") for kind in (MicrogridEnv, MicrogridVectorEnv))
    rollouts, (observation, _) = Rollouts(env.task, 1), env.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 0.2, (24, 1, 2))
    for step in range(24 * days):
        if step % 5 == 0:
            costs = rolled(rollouts, observation, actions)
            assert len(costs) == min(24, 24 * days - step)
            envs.set_state(env.get_state())
            real = [envs.step(action)[4]["cost"] for action in actions[: len(costs)]]
            assert costs == approx(np.array(real), abs=1e-3)
            with pytest.raises(ResetNeeded):
                rollouts.step(actions[0])
        observation = env.step(np.array([-1.0, 0.3]))[0]
    with pytest.raises(InputError, match="over"):
        rollouts.reset(observation)


def test_a_rollout_refuses_what_it_cannot_play():
    env = MicrogridEnv(varied(), observe={"without": [ENERGY]})
    with pytest.raises(InputError, match=ENERGY):
        Rollouts(env.task, 2).reset(env.reset()[0])
    env = MicrogridEnv(varied(), observe={"outlook_hours": 6})
    rollouts = Rollouts(env.task, 2)
    assert rollouts.reset(env.reset()[0]) == 6
    for actions in (np.zeros(2), np.full((2, 2), np.nan)):
        with pytest.raises(InputError):
            rollouts.step(actions)
    rollouts.step([[1, 0], [-0.5, 0]])
    assert rollouts.stocks[ENERGY] == approx([30, 15])
