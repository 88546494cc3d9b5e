"""What Gymnasium, Stable-Baselines3 and Minari expect. A script runs TorchRL and d3rlpy."""

import warnings

import gymnasium as gym
import minari
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from numpy.testing import assert_array_equal
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from folders import CASES
from memg_baselines.learning import MicrogridVecEnv
from memg_env import MicrogridEnv, load_plant
from memg_experiments import write_dataset
from plants import battery, shop

ID = "memg/Building-v0"
TARIFF = CASES / "tariff.toml"


class Idle:
    def predict(self, observations, **_):
        return np.zeros((len(observations), 1)), None


def test_evaluate_policy_reports_unscaled_rewards_without_a_warning():
    envs = MicrogridVecEnv(shop(battery=battery()), 2, reward_scale=0.01)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert evaluate_policy(Idle(), envs, 4) == pytest.approx((-24 * 50, 0))
    assert envs.env_is_wrapped(gym.wrappers.TimeLimit) == [False, False]


def test_infos_and_attributes_are_those_of_a_dummy_vec_env():
    plant = load_plant("building")
    options = {"info_columns": "battery.*", "observe": {"outlook_hours": 2}}
    ours = MicrogridVecEnv(plant, 2, **options)
    theirs = DummyVecEnv([lambda: Monitor(MicrogridEnv(plant, **options))] * 2)
    for envs in ours, theirs:
        envs.seed(3)
        envs.set_options([{"episode": 9}, {}])
        envs.reset()
    for _ in range(25):
        assert ours.reset_infos == theirs.reset_infos
        mine, other = (envs.step(np.ones((2, 7)))[3][1] for envs in (ours, theirs))
        assert mine.pop("episode", {}).keys() == other.pop("episode", {}).keys()
        assert data_equivalence(mine, other, exact=True)
    for name in "observation_space", "action_space", "render_mode", "plant":
        assert ours.get_attr(name, 1) == theirs.get_attr(name, 1)


def test_the_index_in_info_picks_that_episode_again():
    for env in gym.make(ID, split="test"), gym.make_vec(ID, 3, split="test"):
        first, info = env.reset(seed=0)
        assert_array_equal(env.reset(options={"episode": info["episode_index"]})[0], first)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_seeds_and_infos_are_those_of_a_sync_vector_env(mode):
    ours = gym.make_vec(ID, 2, autoreset_mode=mode)
    theirs = gym.make_vec(ID, 2, "sync", vector_kwargs={"autoreset_mode": mode})
    assert ours.autoreset_mode is theirs.autoreset_mode
    assert_array_equal(ours.reset(seed=[5, None])[0][0], theirs.reset(seed=[5, None])[0][0])
    for seed in 0, [5, None], [None, None]:
        first = ours.reset(seed=seed)
        assert data_equivalence(first, theirs.reset(seed=seed), exact=True)
    for _ in range(25):
        mine, other = (envs.step(np.ones((2, 7)))[4] for envs in (ours, theirs))
        assert mine.keys() == other.keys() >= first[1].keys()
        assert all(np.array_equal(mine[name], other[name]) for name in first[1])


@pytest.mark.filterwarnings("ignore:::minari")
def test_minari_records_the_infos(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = gym.make("memg/Plant-v0", plant=str(TARIFF), info_columns="grid.import_kw")
    env = minari.DataCollector(env, record_infos=True)
    env.reset(seed=0)
    for _ in range(24):
        env.step(np.zeros(env.action_space.shape, np.float32))
    table = env.unwrapped.episode_table()
    (episode,) = env.create_dataset("infos-v0")
    env.close()
    assert_array_equal(episode.infos["cost"], [0, *-episode.rewards])
    assert_array_equal(episode.infos["grid.import_kw"], [0, *table["grid.import_kw"]])


def test_a_datasets_env_has_a_time_limit_that_never_truncates(tmp_path):
    folder = write_dataset(TARIFF, "idle", "idle-v0", root=tmp_path, episodes=1)
    env = minari.MinariDataset(folder / "data").recover_environment()
    env = gym.wrappers.TimeLimit(env, env.spec.max_episode_steps)  # as d3rlpy does
    env.reset()
    flags = [env.step(np.zeros(env.action_space.shape))[2:4] for _ in range(24)]
    assert flags == [(False, False)] * 23 + [(True, False)]
