"""A training run's folder: resuming, and other runs' files."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from memg_baselines.learning.learner import Learner
from memg_env import InputError, Load
from memg_experiments import train
from plants import battery, frame, shop

ARBITRAGE = shop(price={"00:00": 1.0, "12:00": 3.0}, store=battery(throughput_price=0.1))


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


def refusal_in_another_thread(run):
    with ThreadPoolExecutor() as pool:
        return pool.submit(run).exception()


def test_a_second_run_in_one_folder_is_refused_before_the_first_has_written(tmp_path, monkeypatch):
    def start_another(*_):
        raise refusal_in_another_thread(lambda: train(ARBITRAGE, tmp_path, steps=1, seed=1))

    monkeypatch.setattr("memg_experiments.training.run.Validator", start_another)
    with pytest.raises(InputError, match="another run is writing"):
        train(ARBITRAGE, tmp_path, steps=1)


def test_a_run_does_not_resume_once_a_devices_code_has_changed(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("memg_baselines.learning.learner.Learner.run_round", interrupt)
    with pytest.raises(KeyboardInterrupt):
        train(ARBITRAGE, tmp_path, steps=1)
    monkeypatch.setattr(Load, "base_kw", lambda self, site: site.power(60.0))
    with pytest.raises(InputError, match="code of the plant's devices has changed"):
        train(ARBITRAGE.replace(), tmp_path, steps=1, resume=True)


def site(size, days=1):
    """Its store can move 20 kWh times `size` from hours at 3 to hours at 1."""
    kw = 10 * size
    store = battery(max_kwh=4 * kw, initial_kwh=2 * kw, max_charge_kw=kw, max_discharge_kw=kw)
    fields = {"name": f"size {size}", "episode_days": days}
    return shop(frame(days), {"00:00": 1.0, "12:00": 3.0}, 5 * kw, 100 * kw, fields, store=store)
