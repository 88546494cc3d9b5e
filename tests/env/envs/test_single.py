"""The single env as a Gymnasium env."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose, assert_array_equal

from folders import CASES
from memg_env import InputError, MicrogridEnv, Splits
from plants import battery, frame, rollout, shop

BUILDING = "memg/Building-v0"


@pytest.mark.parametrize(
    ("env_id", "options"),
    [(BUILDING, {}), ("memg/Plant-v0", {"plant": CASES / "quarter-hour.toml", "control": "all"})],
)
@pytest.mark.filterwarnings("error")
def test_gymnasiums_checker_has_no_complaint(env_id, options):
    check_env(gym.make(env_id, **options).unwrapped)


def test_an_episode_is_terminated_and_never_truncated():
    env = gym.make(BUILDING)
    env.reset(seed=0)
    ends = [env.step(env.action_space.sample())[2:4] for _ in range(24)]
    assert ends == [(False, False)] * 23 + [(True, False)]
    with pytest.raises(gym.error.ResetNeeded):
        env.step(env.action_space.sample())


def test_an_action_shows_in_the_same_steps_reward_and_observation():
    env = MicrogridEnv(shop(store=battery()))
    env.reset()
    observation, reward, *_ = env.step([0.5])
    assert reward == -55
    assert env.task.decode(observation).stocks == {"store.energy_kwh": 25}


def test_the_observation_decodes_to_time_prices_ahead_and_a_varying_limit():
    series = frame(start="2024-02-03", price=np.arange(24) - 5, kw=100 + np.arange(24))
    env = MicrogridEnv(shop(series, price="price", max_kw="kw", store=battery()))
    env.reset()
    for _ in range(3):
        observation, *_ = env.step([0])
    seen = env.task.decode(observation)
    assert (seen.step, seen.hour, seen.day_of_year, seen.weekend) == (3, 3, 34, True)
    assert_allclose(seen.outlook["price"], np.arange(-2, 19), atol=1e-5)
    assert seen.outlook["kw"][0] == pytest.approx(103)
    named = dict(zip(env.task.observation_names, observation, strict=True))
    assert named["store.energy_kwh"] == 0.5
    assert env.task.request(seen, {"store.discharge": 4}) == pytest.approx([-0.4])


@pytest.mark.parametrize("spike", [-900.0, 1e4, 1e12])
def test_values_far_beyond_the_training_days_stay_inside_the_space(spike):
    series = frame(2, price=[1] * 30 + [spike] * 18, kw=[1] * 30 + [abs(spike)] * 18)
    fields = {"splits": Splits(test_from="2024-06-04")}
    env = MicrogridEnv(shop(series, "price", "kw", fields=fields, store=battery()), split="test")
    observations = [env.reset()[0]] + [env.step([1])[0] for _ in range(24)]
    assert all(map(env.observation_space.contains, observations))
    if spike < 1e5:
        outlook = env.task.decode(observations[6]).outlook
        assert (outlook["price"][0], outlook["kw"][0]) == pytest.approx((spike, abs(spike)), 1e-5)


def test_published_names_the_series_that_are_known_ahead():
    series = frame(price=1, kw=100)
    assert shop(series, "price", max_kw="kw").task().forecast_names == ("kw",)
    declared = shop(series, "price", max_kw="kw", fields={"published": ["kw"]})
    assert declared.task().forecast_names == ("price",)


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        ([0, np.nan, 0, 0, 0, 0, 0], r"action\[1\] \(heat_tank\) is NaN"),
        (np.full(7, np.inf, np.float32), r"\(battery\) is infinite"),
        (np.zeros(6), r"shape \(6,\), but needs shape \(7,\)"),
        (np.zeros((1, 7)), r"shape \(1, 7\)"),
        (0.5, r"shape \(\)"),
        (["1"] * 7, "array of numbers"),
        (None, "array of numbers"),
    ],
)
def test_a_bad_action_is_named_and_changes_nothing(action, cause):
    env, untouched = MicrogridEnv("building"), MicrogridEnv("building")
    env.reset(seed=0)
    with pytest.raises(InputError, match=cause):
        env.step(action)
    untouched.reset(seed=0)
    assert_array_equal(rollout(env, 3), rollout(untouched, 3))


@pytest.mark.parametrize(
    ("options", "reset", "cause"),
    [
        ({"split": "valid"}, None, "did you mean 'validation'"),
        ({"control": ["chip"]}, None, "did you mean 'chp'"),
        ({"split": "test"}, {"episode": 345}, "episodes 0 to 344"),
        ({}, {"episode": -1}, "episode -1 does not exist"),
        ({}, {"episode": 1.5}, "episode 1.5 does not exist"),
        ({}, {"episod": 1}, "did you mean 'episode'"),
    ],
)
def test_bad_options_are_named(options, reset, cause):
    with pytest.raises(InputError, match=cause):
        MicrogridEnv("building", **options).reset(options=reset)


def test_the_picture_fills_as_the_episode_goes_on():
    env = gym.make("memg/Plant-v0", plant=shop(**{"$\\odd_$": battery()}), render_mode="rgb_array")
    env.reset()
    empty = env.render()
    for _ in range(24):
        env.step(np.ones(1, np.float32))
    full = env.render()
    assert (full.shape, full.dtype) == (empty.shape, np.uint8)
    assert (full < 250).mean() > (empty < 250).mean() + 0.1


def test_frames_keep_their_axes_and_legend_though_the_load_and_the_battery_come_late():
    series = frame(2, load=[1] * 20 + [90] * 4)
    env = MicrogridEnv(shop(series, demand_kw="load", battery=battery()), render_mode="rgb_array")
    env.reset(options={"episode": 1})
    frames = [env.render()]
    for step in range(24):
        env.step([float(step > 18)])
        if step in (2, 23):
            frames.append(env.render())
    height, width, _ = frames[0].shape
    margins = np.ones((height, width), bool)
    margins[: int(0.95 * height), int(0.06 * width) : int(0.86 * width)] = False
    assert all((each[margins] == frames[0][margins]).all() for each in frames)
    assert (frames[0][:, int(0.86 * width) :] < 200).any()  # the legend is there from the start
