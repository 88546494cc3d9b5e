"""The Gymnasium interface."""

import copy
import multiprocessing
import os
import pickle
import subprocess
import sys
import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose, assert_array_equal

from folders import CASES
from memg_env import InputError, MicrogridEnv, MicrogridVectorEnv, Splits
from memg_env.simulator import threads
from plants import battery, frame, held_out_plant, play, shop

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


def rollout(env, steps, seed=None):
    first = [env.reset(seed=seed)[0]] if seed is not None else []
    actions = np.random.default_rng(0).uniform(-1, 1, (steps, *env.action_space.shape))
    results = []
    for action in actions:
        observation, reward, terminated, *_ = env.step(action)
        results += [observation, reward]
        if np.ndim(terminated) == 0 and terminated:
            results.append(env.reset()[0])
    return np.concatenate([np.ravel(each) for each in first + results])


def test_a_used_env_and_a_new_one_agree_after_the_same_seed():
    used = gym.make(BUILDING)
    other_seed = rollout(used, 60, seed=1)
    assert_array_equal(rollout(used, 60, seed=2), rollout(gym.make(BUILDING), 60, seed=2))
    assert (other_seed != rollout(used, 60, seed=2)).any()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("make", [gym.make, lambda env_id: gym.make_vec(env_id, 2)])
def test_a_copy_made_in_mid_episode_continues_identically(clone, make):
    env = make(BUILDING)
    rollout(env, 9, seed=4)
    twin = clone(env)
    assert_array_equal(rollout(twin, 60), rollout(env, 60))


@pytest.mark.parametrize("context", ["fork", "spawn", "forkserver"])
def test_subprocess_envs_equal_the_native_batch(context):
    native = gym.make_vec(BUILDING, 2)
    assert isinstance(native, MicrogridVectorEnv)
    processes = gym.make_vec(f"memg_env:{BUILDING}", 2, "async", {"context": context})
    try:
        assert_array_equal(rollout(processes, 60, seed=5), rollout(native, 60, seed=5))
    finally:
        processes.close()


@pytest.mark.parametrize("env_id", [BUILDING, "memg/PowerToGas-v0"])
def test_threads_change_no_result(env_id):
    one, three = (rollout(gym.make_vec(env_id, 200, threads=n), 60, seed=5) for n in (1, 3))
    assert_array_equal(one, three)


def test_a_helper_that_never_comes_holds_nothing_up_and_later_changes_nothing():
    expected = rollout(gym.make_vec(BUILDING, 50, threads=1), 30, seed=5)
    envs, gate = gym.make_vec(BUILDING, 50, threads=2), threading.Event()
    helper = threads._helper(os.getpid(), 1)
    blocked = helper.submit(gate.wait, 60)
    try:
        assert_array_equal(rollout(envs, 30, seed=5), expected)
        assert not blocked.done()
    finally:
        gate.set()
    stocks = envs.simulators[0].state.stocks.copy()
    helper.submit(int).result()
    assert_array_equal(envs.simulators[0].state.stocks, stocks)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_envs": 4.0}, "num_envs: should be a valid integer"),
        ({"threads": 1.5}, "threads: should be a valid integer"),
        ({"autoreset_mode": "same_step"}, "autoreset_mode: should be 'NextStep', 'SameStep'"),
    ],
)
def test_a_batch_names_a_wrong_option(options, message):
    with pytest.raises(InputError, match=message):
        gym.make_vec(BUILDING, **options)


def test_a_batch_cannot_be_reset_in_part():
    envs = gym.make_vec(BUILDING, 2)
    envs.reset(options={"reset_mask": np.array([True, True])})
    with pytest.raises(InputError, match="reset all or none"):
        envs.reset(options={"reset_mask": np.array([True, False])})


def test_a_bad_action_moves_no_env_on_any_thread():
    clean, upset = (gym.make_vec(BUILDING, 200, threads=n) for n in (1, 3))
    clean.reset(seed=0)
    upset.reset(seed=0)
    for actions in np.random.default_rng(0).uniform(-1, 1, (20, 200, 7)):
        bad = actions.copy()
        bad[-1, 0] = np.nan
        with pytest.raises(InputError, match="of env 199 is NaN"):
            upset.step(bad)
        assert_array_equal(upset.step(actions)[0], clean.step(actions)[0])


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_threaded_batch_goes_on_in_a_forked_child():
    envs = gym.make_vec(BUILDING, 4, threads=2)
    expected = rollout(envs, 30, seed=5)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: assert_array_equal(rollout(envs, 30, seed=5), expected), daemon=True
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_gymnasiums_vector_wrappers_count_whole_episodes():
    envs = gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec(BUILDING, 2, split="test"))
    envs.reset(options={"episode": [3, 200]})
    infos = [envs.step(np.zeros((2, 7)))[4] for _ in range(49)]
    expected = [-play("building", episode=k, split="test")["cost"].sum() for k in (3, 200)]
    assert infos[23]["episode"]["r"] == pytest.approx(expected)
    assert infos[48]["episode"]["l"].tolist() == [24, 24]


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


class Persistence:
    def __init__(self, task):
        self.leads = round(24 / task.step_hours) - 1

    def predict(self, past, start):
        return np.repeat(past[:, -1:], self.leads, axis=1)


def test_a_users_forecaster_replaces_the_forecasts():
    env = MicrogridEnv("building", forecaster=Persistence)
    env.reset(seed=0)
    for _ in range(10):
        observation, *_ = env.step(np.zeros(7))
    outlook = env.task.decode(observation).outlook
    assert_allclose(outlook["heat_kw"], [outlook["heat_kw"][0]] * 14, rtol=1e-6)
    assert outlook["grid.price"][[0, 2]] == pytest.approx([0.925, 0.614])


@pytest.mark.parametrize(
    ("forecast", "cause"), [(np.ones((1, 3)), "shape"), (np.full((1, 23, 4), np.nan), "NaN")]
)
def test_a_bad_forecast_is_refused(forecast, cause):
    class Bad(Persistence):
        def predict(self, past, start):
            return forecast

    with pytest.raises(InputError, match=cause):
        MicrogridEnv("building", forecaster=Bad).reset()


@pytest.mark.parametrize("plant", ["building", *map(held_out_plant, range(6))])
def test_the_kernels_forecast_is_the_seasonal_forecasters(plant):
    in_kernel = MicrogridVectorEnv(plant, 4)
    in_numpy = MicrogridVectorEnv(plant, 4, forecaster=lambda task: task.training.forecaster)
    assert_allclose(rollout(in_kernel, 100, seed=0), rollout(in_numpy, 100, seed=0), atol=1e-5)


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


def test_a_batch_names_the_env_with_the_bad_action():
    envs = gym.make_vec(BUILDING, 3)
    envs.reset(seed=0)
    actions = np.zeros((3, 7))
    actions[2, 0] = np.nan
    with pytest.raises(InputError, match=r"\(battery\) of env 2 is NaN"):
        envs.step(actions)
    with pytest.raises(InputError, match=r"needs shape \(3, 7\)"):
        envs.step(np.zeros(7))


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


def run_python(code, **variables):
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, env=os.environ | variables, capture_output=True, text=True, check=True
    ).stdout


def test_a_new_process_loads_the_cached_kernel_and_no_heavy_library():
    MicrogridEnv("building")
    code = """
import sys, memg_env
from memg_env.kernel.batch import step_batch
memg_env.MicrogridEnv("building")
print(len(step_batch.stats.cache_hits), {"pyomo", "torch", "matplotlib"} & set(sys.modules))
"""
    assert run_python(code) == "1 set()\n"


def test_it_says_that_it_compiles_only_when_it_does(tmp_path):
    (tmp_path / "tiny.py").write_text(
        """
import sys
from memg_env.kernel.jit import entry, inline, specialise

@inline
def twice(x): return 2 * x

@entry
def four_times(x): return twice(twice(x))

sys.stderr = sys.stdout
print(specialise(four_times, 0)(3), specialise(four_times, 0.0)(0.5))
"""
    )
    places = {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_DISABLE_JIT": "0"}
    code = f"import sys; sys.path.append({str(tmp_path)!r}); import tiny"
    notice, result = run_python(code, **places).splitlines()
    assert notice.startswith("Compiling")
    assert result == "12 2.0"
    assert run_python(code, **places) == "12 2.0\n"


def test_it_runs_where_numba_finds_no_cache_folder():
    code = """
from memg_env.kernel.jit import entry
exec("def twice(x): return 2 * x")  # a function without a file has no place for its cache
print(entry(twice)(4))
"""
    assert run_python(code) == "8\n"
