"""`memg train --algo gradient`."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from car_parks import with_cars
from memg_baselines.learning import augmentation, gradient, learner, normaliser, soap
from memg_baselines.learning.gradient import GRADIENT, GradientLearner
from memg_env import Block, InputError, Splits
from memg_experiments import benchmark, train
from memg_experiments.training import run
from plants import battery, frame, shop

PRICE = {"00:00": 1.0, "12:00": 3.0}
OVEN = Block(carrier="power", power_kw=10, hours=2, window=("08:00", "20:00"), usual_start="14:00")


@pytest.fixture(autouse=True)
def _small(monkeypatch):
    network = {"net_arch": {"pi": [32], "vf": []}}
    small = replace(GRADIENT, envs=16, learning_rate=0.02, network=network)
    monkeypatch.setattr(run, "GRADIENT", small)
    monkeypatch.setattr(learner, "REINFORCEMENT_ROUNDS", 3)
    monkeypatch.setattr(augmentation, "AUGMENTED_STEPS", 2400)
    monkeypatch.setattr("memg_experiments.training.run_folder.as_png", lambda _: b"")
    monkeypatch.setattr(normaliser, "STEPS", 200)


def site(size=1.0, money=1.0, days=1):
    kw = 10 * size
    store = battery(max_kwh=4 * kw, initial_kwh=2 * kw, max_charge_kw=kw, max_discharge_kw=kw)
    price = {time: money * each for time, each in PRICE.items()}
    fields = {"name": f"size {size}", "episode_days": days, "penalty_price": 100 * money}
    return shop(frame(days), price, 5 * kw, 100 * kw, fields, store=store)


def test_it_learns_on_plants_of_any_size_and_currency_and_both_files_play_so(tmp_path):
    plants = [site(1e-3, 1e-3), site(1e3, 1e3)]
    record = train(plants, tmp_path, "gradient", steps=8000)
    assert record["curve"][0]["score"] < 0.1 < 0.9 < record["validation_score"]
    saved = [tmp_path / "policy.npz", tmp_path / "model.zip"]
    scores = benchmark(site(), saved).summary["score"].tolist()[1:3]
    assert scores == approx([record["validation_score"]] * 2, abs=1e-3)


def test_with_labels_it_imitates_first(tmp_path, monkeypatch):
    monkeypatch.setattr(learner, "IMITATION_ROUNDS", 4)
    *_, imitated, tuned = train(site(), tmp_path, "gradient", steps=400, labels=400)["curve"]
    assert min(imitated["score"], tuned["score"]) > 0.7


def test_a_long_episode_is_learned_in_windows(tmp_path, monkeypatch):
    monkeypatch.setattr(gradient, "WINDOW_DAYS", 2)
    assert train(site(days=5), tmp_path, "gradient", steps=10_000)["validation_score"] > 0.8


def test_a_storm_of_prices_does_not_hide_the_ordinary_days(tmp_path):
    rng = np.random.default_rng(0)
    prices = np.where(rng.random((64, 2)).argsort().repeat(12, axis=1), 3.0, 1.0)
    prices *= rng.uniform(0.9, 1.1, (64, 1))
    prices[:2] *= 1000
    series, fields = frame(64, price=prices.ravel()), {"penalty_price": 1e4}
    plant = shop(
        series, "price", fields=fields | {"splits": Splits(test_from="2024-08-02")}, store=battery()
    )
    train(plant, tmp_path, "gradient", steps=15_000)
    saved = [tmp_path / "policy.npz", tmp_path / "model.zip"]
    first, second = benchmark(plant, saved).summary["score"].tolist()[1:3]
    assert first == approx(second, abs=1e-3)
    assert first > 0.8


def test_an_on_off_action_is_learned_though_it_has_no_derivative(tmp_path):
    record = train(shop(price=PRICE, oven=OVEN), tmp_path, "gradient", steps=8000)
    assert record["curve"][0]["score"] == 0
    assert record["validation_score"] == approx(1)


def test_cars_learn_to_wait_with_shared_weights(tmp_path):
    assert train(with_cars(), tmp_path, "gradient", steps=4000)["validation_score"] > 0.9


def test_an_interrupted_run_resumes_to_the_same_weights(tmp_path, monkeypatch):
    plant, run_round = with_cars(store=battery(), oven=OVEN), GradientLearner.run_round
    last = []
    monkeypatch.setattr(soap, "UPDATES_PER_AXES", 3)

    def watched(self, number, logger):
        run_round(self, number, logger)
        if number == 2:
            last.append(self.model.policy.parameters_to_vector())
            if len(last) == 2:
                raise KeyboardInterrupt

    monkeypatch.setattr(GradientLearner, "run_round", watched)
    train(plant, tmp_path / "whole", "gradient", steps=3 * 2 * 16 * 24)
    with pytest.raises(KeyboardInterrupt):
        train(plant, tmp_path / "parts", "gradient", steps=3 * 2 * 16 * 24)
    train(plant, tmp_path / "parts", "gradient", steps=3 * 2 * 16 * 24, resume=True)
    assert (last[2] == last[0]).all()


def test_a_run_that_imitates_does_not_resume_without_its_labels(tmp_path):
    plant = shop(price={"00:00": 1.0, "12:00": 3.0}, store=battery())
    train(plant, tmp_path, "gradient", steps=1, labels=24)
    with pytest.raises(InputError, match="has labels 24, not None"):
        train(plant, tmp_path, "gradient", steps=1, resume=True)


def test_it_learns_on_unbroken_plants_without_splits_whose_runs_differ_in_length(tmp_path):
    def gappy(name, days, gap):
        series = frame(days).query(f"time.dt.day != {gap}")
        fields = {"name": name, "episode_days": None, "skip_incomplete_days": True}
        return shop(series, PRICE, fields=fields, store=battery(end="priced"))

    plants = [gappy("short", 5, 6), gappy("long", 9, 5)]
    record = train(plants, tmp_path, "gradient", steps=8000)
    summary = benchmark(plants[1], {"mine": tmp_path / "policy.npz"}).summary
    kept = max(record["curve"], key=lambda point: point["score"])["score on long"]
    assert 0.8 < kept == approx(summary.loc["mine", "score"], abs=1e-3)
