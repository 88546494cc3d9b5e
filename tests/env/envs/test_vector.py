"""The batch as a Gymnasium vector env, and that it repeats single envs and itself."""

import copy
import multiprocessing
import os
import pickle
import sys
import threading
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal

from long_runs import site
from memg_env import InputError, MicrogridVectorEnv, Rollouts, load_plant
from memg_env.simulator import threads
from plants import play, rollout

BUILDING = "memg/Building-v0"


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


def test_a_batch_names_the_env_with_the_bad_action():
    envs = gym.make_vec(BUILDING, 3)
    envs.reset(seed=0)
    actions = np.zeros((3, 7))
    actions[2, 0] = np.nan
    with pytest.raises(InputError, match=r"\(battery\) of env 2 is NaN"):
        envs.step(actions)
    with pytest.raises(InputError, match=r"needs shape \(3, 7\)"):
        envs.step(np.zeros(7))


def test_a_batch_that_shares_its_series_with_its_idle_twin_survives_pickling():
    envs = MicrogridVectorEnv(site(6, 2, None), 4, reward="saving")
    for each in (envs, pickle.loads(pickle.dumps(envs))):
        each.reset(seed=1)
        assert not each.step(np.zeros((4, 1)))[1].any()


@pytest.mark.parametrize("build", [MicrogridVectorEnv, lambda plant, n: Rollouts(plant.task(), n)])
def test_a_batch_beyond_the_free_memory_is_refused(build, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=8e9))
    with pytest.raises(InputError, match=r"10,000,000 would need about .* but 8.0 GB are free"):
        build(load_plant("building"), 10**7)


def test_long_episodes_and_several_plants_count_towards_a_batchs_memory(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=8e9))
    with pytest.raises(InputError, match="num_envs: 10,000,000"):
        MicrogridVectorEnv([load_plant("building")] * 100, 10**7)
    with pytest.raises(InputError, match="num_envs: 500,000"):
        MicrogridVectorEnv(site(365, 365, None), 500_000)
