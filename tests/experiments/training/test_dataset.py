"""Datasets for offline RL."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gymnasium
import minari
import numpy as np
import pytest

from folders import CASES
from memg_env import InputError
from memg_experiments import write_dataset
from plants import battery, frame, shop

ARBITRAGE = shop(price={"00:00": 1.0, "12:00": 3.0}, store=battery(throughput_price=0.1))
TARIFF = CASES / "tariff.toml"


def test_a_dataset_holds_episodes_that_replay(memg, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(Path("sets").absolute()))
    for controller in ("random", "oracle"):
        assert memg("dataset", "building", "--controller", controller, "--episodes", 3).code == 0
    assert set(minari.list_local_datasets()) == {
        "memg/building/random-v0",
        "memg/building/oracle-v0",
    }
    dataset = minari.load_dataset("memg/building/random-v0")
    assert (dataset.total_episodes, dataset.total_steps) == (3, 72)
    env, episode = dataset.recover_environment(), dataset[2]
    assert (env.reset(seed=2)[0] == episode.observations[0]).all()
    assert [env.step(action)[1] for action in episode.actions] == episode.rewards.tolist()
    assert np.flatnonzero(episode.terminations).tolist() == [23]
    envs = gymnasium.make_vec(dataset.env_spec, 2)
    assert (envs.reset(seed=1)[0][1] == episode.observations[0]).all()
    with pytest.raises(InputError, match="whole episodes of 24 steps"):
        gymnasium.make_vec("memg/Building-v0", 2, max_episode_steps=5)
    best = minari.load_dataset("memg/building/oracle-v0")
    returns = np.array([each.rewards.sum() for each in best])
    assert minari.get_normalized_score(dataset, returns).mean() == pytest.approx(1, abs=1e-4)
    idle = 0.0
    for seed in range(3):
        env.reset(seed=seed)
        idle += sum(env.step(np.zeros(7))[1] for _ in range(24)) / 3
    assert minari.get_normalized_score(dataset, idle) == pytest.approx(0, abs=1e-9)
    assert "already exists" in memg("dataset", "building", "--controller", "random").err


def test_the_oracles_dataset_earns_the_optimum(memg, monkeypatch):
    assert (
        memg("dataset", TARIFF, "--controller", "oracle", "--episodes", 1, "--out", "here").code
        == 0
    )
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(Path("here").absolute()))
    assert minari.load_dataset("memg/tariff/oracle-v0")[0].rewards.sum() == pytest.approx(
        -319.414852
    )


def test_a_failed_dataset_leaves_nothing(tmp_path):
    class Broken:
        def act(self, observation):
            return [np.nan]

    with pytest.raises(InputError, match="NaN"):
        write_dataset(ARBITRAGE, Broken(), "broken-v0", root=tmp_path)
    assert not list(tmp_path.iterdir())


def refusal_in_another_thread(run):
    with ThreadPoolExecutor() as pool:
        return pool.submit(run).exception()


def test_a_dataset_that_is_being_written_is_not_begun_again(tmp_path):
    class StartsAnother:
        def act(self, observation):
            raise refusal_in_another_thread(
                lambda: write_dataset(ARBITRAGE, "idle", "same-v0", root=tmp_path, episodes=1)
            )

    with pytest.raises(InputError, match="another run is writing"):
        write_dataset(ARBITRAGE, StartsAnother(), "same-v0", root=tmp_path, episodes=1)


def test_an_unbroken_plants_dataset_has_runs_of_each_length_for_so_many_days(tmp_path, monkeypatch):
    monkeypatch.setattr("memg_experiments.training.dataset.USUAL_EPISODES", 12)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    series = frame(5).query("time.dt.day != 4")
    plant = ARBITRAGE.replace(series=series, episode_days=None, skip_incomplete_days=True)
    write_dataset(plant, "rule", "memg/runs-v0")
    dataset = minari.load_dataset("memg/runs-v0")
    assert (dataset.total_episodes, {len(each) for each in dataset}) == (6, {24, 72})
    returns = np.array([each.rewards.sum() for each in dataset])
    assert minari.get_normalized_score(dataset, returns.mean()) == pytest.approx(1, abs=0.01)
