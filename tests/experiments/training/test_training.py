import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gymnasium
import minari
import numpy as np
import pytest

from folders import CASES
from memg_baselines.learning.learner import Learner
from memg_env import InputError, Load
from memg_experiments import benchmark, train, write_dataset
from plants import battery, shop

ARBITRAGE = shop(price={"00:00": 1.0, "12:00": 3.0}, store=battery(throughput_price=0.1))
TARIFF = CASES / "tariff.toml"


def test_a_short_ppo_run_beats_the_untrained_policy(memg):
    record = memg(
        "train", "building", "--steps", 200_000, "--out", "run", "--tensorboard", "--json"
    ).json
    assert record["validation_score"] > max(record["curve"][0]["score"], 0) + 0.3
    files = {"policy.npz", "model.zip", "curve.csv", "curve.png", "run.json", "tensorboard"}
    assert {path.name for path in Path("run").iterdir()} == files
    assert b"validation/score" in next(Path("run/tensorboard").iterdir()).read_bytes()
    saved = ["run/policy.npz", "run/model.zip"]
    scores = benchmark("building", saved, split="validation").summary.loc[saved, "score"]
    assert scores.tolist() == pytest.approx([record["validation_score"]] * 2, abs=1e-4)


@pytest.mark.parametrize("algo", ["sac", "td3"])
def test_off_policy_runs_export_the_model_they_keep(algo, tmp_path):
    record = train(ARBITRAGE, tmp_path, algo, steps=3000)
    assert len({point["score"] for point in record["curve"]}) > 1
    summary = benchmark(ARBITRAGE, [tmp_path / "policy.npz", tmp_path / "model.zip"]).summary
    assert summary["score"].tolist()[1:3] == pytest.approx(
        [record["validation_score"]] * 2, abs=1e-3
    )


@pytest.mark.parametrize("expert", ["oracle", "mpc"])
def test_imitation_learns_the_experts_arbitrage(expert, tmp_path):
    record = train(ARBITRAGE, tmp_path, "imitation", steps=0, labels=700, expert=expert)
    assert record["validation_score"] > 0.8


@pytest.mark.parametrize(
    ("options", "stop"), [({"algo": "ppo"}, 1), ({"algo": "imitation", "labels": 700}, 3)]
)
def test_an_interrupted_run_resumes_to_the_same_result(options, stop, tmp_path, monkeypatch):
    whole = train(ARBITRAGE, tmp_path / "whole", steps=50_000, **options)
    run_round = Learner.run_round

    def interrupted(self, number, logger):
        run_round(self, number, logger)
        if number == stop:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Learner, "run_round", interrupted)
        with pytest.raises(KeyboardInterrupt):
            train(ARBITRAGE, tmp_path / "parts", steps=50_000, **options)
    assert len(json.loads((tmp_path / "parts/run.json").read_text())["curve"]) == stop + 1
    with pytest.raises(InputError, match="add --resume"):
        train(ARBITRAGE, tmp_path / "parts", steps=50_000, **options)
    with pytest.raises(InputError, match="has seed 0, not 1"):
        train(ARBITRAGE, tmp_path / "parts", steps=50_000, seed=1, resume=True, **options)
    with pytest.raises(InputError, match="has plant_hash"):
        train(
            ARBITRAGE.replace(penalty_price=9),
            tmp_path / "parts",
            steps=50_000,
            resume=True,
            **options,
        )
    resumed = train(ARBITRAGE, tmp_path / "parts", steps=50_000, resume=True, **options)
    assert [p["score"] for p in resumed["curve"]] == [p["score"] for p in whole["curve"]]


@pytest.mark.parametrize("resume", [False, True])
@pytest.mark.parametrize("name", ["policy.npz", "checkpoint/theirs.pt"])
def test_training_leaves_other_files_alone(name, resume, tmp_path):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("precious")
    with pytest.raises(InputError, match="already exists"):
        train(ARBITRAGE, tmp_path, steps=1, resume=resume)
    assert (tmp_path / name).read_text() == "precious"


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


def test_a_missing_extra_names_its_install_command(memg, monkeypatch):
    monkeypatch.setattr("memg_env.utils.extras.find_spec", lambda name: None)
    assert 'pip install ".[rl]"' in memg("train", "building").err
    assert "pip install 'stable-baselines3>=" in memg("train", "building").err
    assert 'pip install ".[offline]"' in memg("dataset", "building").err


def refusal_in_another_thread(run):
    with ThreadPoolExecutor() as pool:
        return pool.submit(run).exception()


def test_a_second_run_in_one_folder_is_refused_before_the_first_has_written(tmp_path, monkeypatch):
    def start_another(*_):
        raise refusal_in_another_thread(lambda: train(ARBITRAGE, tmp_path, steps=1, seed=1))

    monkeypatch.setattr("memg_experiments.training.run.Validator", start_another)
    with pytest.raises(InputError, match="another run is writing"):
        train(ARBITRAGE, tmp_path, steps=1)


def test_a_dataset_that_is_being_written_is_not_begun_again(tmp_path):
    class StartsAnother:
        def act(self, observation):
            raise refusal_in_another_thread(
                lambda: write_dataset(ARBITRAGE, "idle", "same-v0", root=tmp_path, episodes=1)
            )

    with pytest.raises(InputError, match="another run is writing"):
        write_dataset(ARBITRAGE, StartsAnother(), "same-v0", root=tmp_path, episodes=1)


def test_a_run_does_not_resume_once_a_devices_code_has_changed(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("memg_baselines.learning.learner.Learner.run_round", interrupt)
    with pytest.raises(KeyboardInterrupt):
        train(ARBITRAGE, tmp_path, steps=1)
    monkeypatch.setattr(Load, "base_kw", lambda self, site: site.power(60.0))
    with pytest.raises(InputError, match="code of the plant's devices has changed"):
        train(ARBITRAGE.replace(), tmp_path, steps=1, resume=True)
