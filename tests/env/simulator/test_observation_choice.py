"""The option `observe`: a shorter or pooled outlook, and entries left out."""

import pickle

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose, assert_array_equal

from memg_env import InputError, MicrogridEnv, MicrogridVectorEnv, Shift
from memg_env.multiagent import MicrogridParallelEnv
from plants import battery, frame, shop

POOLED = {"outlook_hours": [1, 1, 2, 3, 5, 12]}


def ramp(step_minutes=60, **devices):
    """The price is 1 in the first step, 2 in the second, and so on."""
    series = frame(1, step_minutes, price=1 + np.arange(1440 // step_minutes), demand=[50])
    fields = {"step_minutes": step_minutes, "penalty_price": 1000}
    return shop(series, "price", "demand", fields=fields, battery=battery(), **devices)


def after(env, steps):
    observation, _ = env.reset(seed=0)
    for _ in range(steps):
        observation = env.step(np.zeros(env.action_space.shape))[0]
    assert observation in env.observation_space
    return observation


@pytest.mark.parametrize(
    ("step_minutes", "steps", "hours", "means"),
    [
        (60, 0, 3, {"+0": 1, "+1": 2, "+2": 3}),
        (60, 5, 0, {"+0": 6}),
        (60, 0, [1, 1, 2, 3], {"+0": 1, "+1": 2, "+2..3": 3.5, "+4..6": 6}),
        (60, 19, [1, 2, 3, 18], {"+0": 20, "+1..2": 21.5, "+3..5": 23.5, "+6..23": 0}),
        (15, 2, [1, 0.5], {"+0": 3, "+1..3": 5, "+4..5": 7.5}),
    ],
)
def test_a_block_is_the_mean_of_its_steps_within_the_episode(step_minutes, steps, hours, means):
    env = MicrogridEnv(ramp(step_minutes), observe={"outlook_hours": hours})
    task = env.task
    values = after(env, steps) * task.interface["observation_scales"]
    shown = {n: v for n, v in zip(task.observation_names, values, strict=True) if "price" in n}
    assert shown == pytest.approx({f"price[{leads}]": mean for leads, mean in means.items()})


def test_decode_gives_each_step_its_blocks_mean():
    env = MicrogridEnv(ramp(), observe={"outlook_hours": [1, 2, 3]})
    assert_allclose(env.task.decode(after(env, 0)).outlook["price"], [1, 2.5, 2.5, 5, 5, 5], 1e-6)
    late = env.task.decode(after(env, 19))
    assert_allclose(late.outlook["price"], [20, 21.5, 21.5, 23.5, 23.5], 1e-6)
    assert (late.step, late.hour, late.stocks) == (19, 19, {"battery.energy_kwh": 20})


def test_a_spike_is_pooled_in_its_own_units():
    prices = np.ones(240)
    prices[2::240] = 81
    plant = shop(frame(10, price=prices), "price", battery=battery())
    env = MicrogridEnv(plant, observe={"outlook_hours": [1, 4]})
    observation, _ = env.reset(options={"episode": 0})
    assert_allclose(env.task.decode(observation).outlook["price"], [1, 21, 21, 21, 21], 1e-5)


def test_what_is_left_out_is_not_decoded_and_no_request_guesses_it():
    plant = ramp(shift=Shift(load="load", down_share=0.2, up_share=0.2, price=0))
    without = ["demand", "season_*", "episode_progress", "price[+1]"]
    env = MicrogridEnv(plant, observe={"outlook_hours": 3, "without": without})
    task, situation = env.task, env.task.decode(after(env, 4))
    assert (situation.step, situation.day_of_year, situation.hour) == (None, None, 4)
    assert list(situation.outlook) == ["price"]
    assert_allclose(situation.outlook["price"], [5, np.nan, 7], 1e-6)
    assert task.request(situation, {"battery.charge": 5}).tolist() == [0.5, 0]
    with pytest.raises(InputError, match="shift needs demand, which is not observed"):
        task.request(situation, {"shift.raised": 5})


@pytest.mark.parametrize("without", [[], ["weekend"]])
def test_requests_for_cars_and_zones_are_those_of_the_whole_observation(without):
    whole = MicrogridEnv("workplace")
    env = MicrogridEnv("workplace", observe=POOLED | {"without": without})
    wanted = {action.positive: 1.0 for action in env.task.network.actions}
    mine, theirs = (e.task.request(e.task.decode(after(e, 10)), wanted) for e in (env, whole))
    assert_array_equal(mine, theirs)


def test_the_single_env_and_the_batch_agree_through_an_episodes_end():
    options = {"observe": POOLED, "forecaster": "perfect"}
    env = MicrogridEnv("building", **options)
    check_env(env, skip_render_check=True)
    envs = MicrogridVectorEnv("building", 2, autoreset_mode="SameStep", **options)
    assert_array_equal(envs.reset(seed=0)[0][1], env.reset(seed=1)[0])
    env = pickle.loads(pickle.dumps(env))
    for _ in range(24):
        observations, *_, infos = envs.step(np.ones((2, 7)))
        assert_array_equal(infos.get("final_obs", observations)[1], env.step(np.ones(7))[0])
    assert_array_equal(observations[1], env.reset()[0])


def test_each_agent_sees_its_own_part_of_the_choice():
    whole, env = MicrogridParallelEnv(), MicrogridParallelEnv(observe={"outlook_hours": 1})
    seen, all_seen = env.reset(seed=0)[0], whole.reset(seed=0)[0]
    for hub, names in whole.observation_names.items():
        kept = ["[" not in name or name.endswith("[+0]") for name in names]
        assert env.observation_names[hub] == np.array(names)[kept].tolist()
        assert_array_equal(seen[hub], all_seen[hub][kept])


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (6, "observe: should be a valid dictionary"),
        ({"outlook": 6}, "did you mean 'outlook_hours'"),
        ({"outlook_hours": 0.5}, "whole steps of 60 minutes"),
        ({"outlook_hours": [1, 0]}, "should be positive"),
        ({"outlook_hours": [12, 13]}, "reach 25 hours"),
        ({"outlook_hours": "6"}, "a number or a list"),
        ({"without": "prize"}, "did you mean 'price'"),
        ({"without": "*"}, "leaves nothing"),
    ],
)
def test_a_bad_choice_is_refused(observe, message):
    with pytest.raises(InputError, match=message):
        MicrogridEnv(ramp(), observe=observe)
