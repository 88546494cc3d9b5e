"""The episode loop, the short-action rule and the score."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines.episode import (
    ControlAdapter,
    Feedback,
    Schedule,
    idling,
    run_batch,
    run_episode,
    scores_of,
)
from memg_env import Converter, InputError, Load, MicrogridEnv, MicrogridVectorEnv, Supply
from memg_env.simulator.config import EnvConfig
from plants import battery, frame, shop

# 50 kW at 1 on the first day and at 2 on the second, and 10 kW of gas at 0.5.
PLANT = shop(
    frame(2, price=np.repeat([1, 2], 24)),
    "price",
    store=battery(),
    gas=Supply(carrier="gas", price=0.5, max_kw=100),
    boiler=Converter(input="gas", outputs={"heat": 1}, max_kw={"heat": 20}),
    heating=Load(carrier="heat", demand_kw=10),
)
FIRST = {"episode": 0}


def test_a_schedule_replays_in_each_episode():
    env, schedule = MicrogridEnv(PLANT, split="test"), Schedule([[1], [-1]] + [[0]] * 22)
    for episode, price in enumerate([1, 2]):
        costs = run_episode(env, schedule, options={"episode": episode}).costs
        assert costs == approx(price * np.array([60, 40] + [50] * 22) + 5)


def test_a_controller_may_reuse_its_action():
    action = np.zeros(1)

    def act(observation):
        action[:] += 0.25
        return action

    env = MicrogridEnv(PLANT, split="test")
    trajectory = run_episode(env, Feedback(act), options=FIRST, steps=3, keep_observations=True)
    assert trajectory.actions.ravel().tolist() == [0.25, 0.5, 0.75]
    assert [env.task.decode(each).step for each in trajectory.observations] == [0, 1, 2, 3]


def test_a_batch_has_a_column_for_each_env():
    envs = MicrogridVectorEnv(PLANT, 2, split="test")
    trajectory = run_batch(envs, idling(envs), episodes=[1, 0])
    assert trajectory.costs == approx(np.tile([105, 55], (24, 1)))


def test_an_episodes_first_action_decides_whether_it_uses_the_control():
    env = ControlAdapter(PLANT, EnvConfig(split="test", control="boiler"))
    for action, uses_control, cold_kwh in [([0, 0], True, 240), ([0], False, 0)]:
        trajectory = run_episode(env, Schedule([action] * 24), options=FIRST)
        assert env.uses_control == uses_control
        assert trajectory.penalty_kwh.sum() == approx(cold_kwh)
    with pytest.raises(InputError, match="needs shape"):
        run_episode(env, Schedule([[0], [0, 0]]), options=FIRST)


def test_idling_under_control_follows_the_envs_dispatch():
    env = ControlAdapter(PLANT, EnvConfig(split="test", control="boiler"))
    run_episode(env, Schedule([[0, 0]] * 4), options=FIRST, steps=4)
    assert env.idle_actions() == approx(np.tile([0, 0.5], (20, 1)))


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_the_score_is_a_ratio_of_sums_in_any_unit(unit):
    costs = unit * np.array([[100, 20], [85, 20], [90, 10]])
    assert scores_of(costs) == approx([0, 0.75, 1])
    assert scores_of(costs, np.array([0, 1])) == approx([0, 0, 1])
    assert np.isnan(scores_of(costs[[0, 1, 0]])).all()
