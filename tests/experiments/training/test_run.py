"""Training runs: on one plant, on long episodes and on several plants."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from folders import STORED
from memg_baselines import Policy
from memg_baselines.learning import learner as learning
from memg_baselines.learning.augmentation import with_varied_prices
from memg_baselines.learning.learner import Learner
from memg_baselines.learning.recipes import RECIPES
from memg_env import InputError, Splits
from memg_env.plant.file import plant_files
from memg_env.utils.files import write_files
from memg_experiments import benchmark, train
from plants import battery, frame, shop

ARBITRAGE = shop(price={"00:00": 1.0, "12:00": 3.0}, store=battery(throughput_price=0.1))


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


def test_a_missing_extra_names_its_install_command(memg, monkeypatch):
    monkeypatch.setattr("memg_env.utils.extras.find_spec", lambda name: None)
    assert 'pip install ".[rl]"' in memg("train", "building").err
    assert "pip install 'stable-baselines3>=" in memg("train", "building").err
    assert 'pip install ".[offline]"' in memg("dataset", "building").err


def arbitrage(days, episode_days, splits=None):
    fields = {"episode_days": episode_days, "splits": splits}
    return shop(frame(days), {"00:00": 1.0, "12:00": 3.0}, fields=fields, store=battery())


@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_each_round_reaches_the_end_of_its_episodes(algo):
    recipe = RECIPES[algo]
    learner = Learner([arbitrage(45, 45)], recipe, 0, "oracle", 1)
    model = learner.model
    assert recipe.steps / 20 / model.n_envs >= 45 * 24
    steps = model.n_steps if "n_steps" in recipe.options else model.train_freq.frequency
    assert steps * model.n_envs == recipe.options.get("n_steps", 1) * recipe.envs


def test_without_room_for_validation_a_run_says_where_it_was_scored(tmp_path):
    plant = arbitrage(30, 30, Splits())
    record = train(plant, tmp_path, steps=1)
    assert json.loads((tmp_path / "run.json").read_text())["selected_on"] == "train"
    assert np.isfinite(record["validation_score"])
    saved = [tmp_path / "policy.npz", tmp_path / "model.zip"]
    costs = benchmark(arbitrage(2, 2), saved).summary["cost"]  # and a month's policy plays days
    assert costs.iloc[1] == pytest.approx(costs.iloc[2], rel=1e-5)


def site(size, days=1):
    """Its store can move 20 kWh times `size` from hours at 3 to hours at 1."""
    kw = 10 * size
    store = battery(max_kwh=4 * kw, initial_kwh=2 * kw, max_charge_kw=kw, max_discharge_kw=kw)
    fields = {"name": f"size {size}", "episode_days": days}
    return shop(frame(days), {"00:00": 1.0, "12:00": 3.0}, 5 * kw, 100 * kw, fields, store=store)


SMALL, MIDDLE, LARGE = site(1), site(8), site(64)


def filling_policy():
    """For SMALL: it charges while the store is less than three quarters full, and so scores 0.5."""
    task = SMALL.task()
    size, weights = len(task.observation_names), np.zeros((len(task.observation_names), 1))
    weights[7] = -4  # the store's level
    arrays = np.zeros(size), np.ones(size), 1e3, (weights,), (np.array([3.0]),)
    return Policy(task.interface, *arrays, ("identity",))


def test_a_policy_of_one_plant_scores_the_same_at_any_size(tmp_path):
    filling_policy().save(path := tmp_path / "one.npz")
    result = benchmark([SMALL, LARGE], {"default": path, "own": f"{path}(own_scales=True)"})
    for name in "default", "own":
        assert result.sites["score"].xs(name, level=1).tolist() == approx([0.5, 0.5])
    assert not result.warnings


def test_a_policy_of_format_2_reads_each_plant_in_its_own_scales():
    result = benchmark([SMALL, MIDDLE, LARGE], {"mine": STORED / "policy-2-several.npz"})
    mine = result.sites.xs("mine", level=1)
    assert mine["score"].tolist() == approx([0.5] * 3)
    assert mine["trained_on"].tolist() == [1, 0, 1]
    assert "mine was trained on size 1, size 64." in result.to_markdown()
    assert not result.warnings
    longer = benchmark(site(8, days=2), {"mine": STORED / "policy-2-several.npz"})
    assert "mine was not trained on this plant" in repr(longer)
    assert not longer.warnings


def test_the_command_trains_one_policy_and_both_its_files_play_as_validated(memg):
    for name, plant in ("small", SMALL), ("large", LARGE):
        write_files(Path(), plant_files(plant, name))
    command = "train", "small.toml", "large.toml", "--steps", 1, "--out", "run"
    record = memg(*command, "--json").json
    assert record["plants"] == ["size 1", "size 64"]
    best = max(record["curve"], key=lambda point: point["score"])
    each = [best["score on size 1"], best["score on size 64"]]
    assert record["validation_score"] == approx(np.mean(each))
    with np.load("run/policy.npz") as file:
        assert (file["format"], "observation_scales" in file) == (3, False)
    saved = ["run/policy.npz", "run/model.zip"]
    sites = benchmark([SMALL, MIDDLE, LARGE], saved, forecaster="none").sites
    for name in saved:
        assert sites["score"].xs(name, level=1).tolist() == approx(each[:1] * 3, abs=1e-4)
        assert sites["trained_on"].xs(name, level=1).tolist() == [1, 0, 1]
    assert memg(*command, "--resume", "--json").json == json.loads(Path("run/run.json").read_text())
    with pytest.raises(InputError, match="that run has plant"):
        train([SMALL, MIDDLE], "run", steps=1, resume=True)


def test_a_large_plant_weighs_as_much_as_a_small_one():
    recipe = replace(RECIPES["sac"], envs=2)
    envs = learning.Learner([SMALL, LARGE], recipe, 0, "oracle", 1).model.env
    envs.reset()
    small, large = envs.step(np.ones((2, 1)))[1]
    assert large == approx(small)
    assert small != 0


def test_imitation_labels_every_plant_alike(monkeypatch):
    labelled = []

    def label(plant, *arguments, **options):
        labelled.append(plant.name)
        return np.zeros((24, len(plant.task().observation_names)), "f"), np.zeros((24, 1), "f")

    monkeypatch.setattr(learning, "label_episodes", label)
    monkeypatch.setattr(learning, "fit_actor", lambda *_: None)
    recipe = replace(RECIPES["imitation"], labels=1)
    learning.Learner([SMALL, MIDDLE, LARGE], recipe, 0, "oracle", 1).run_round(0, None)
    assert sorted(labelled) == ["size 1"] * 2 + ["size 64"] * 2 + ["size 8"] * 2


def test_plants_of_other_structures_are_refused_before_anything_is_written(tmp_path):
    with pytest.raises(InputError, match="an episode is 24 steps"):
        train([SMALL, site(2, days=2)], tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(("cap", "least", "most"), [(1.8, 0.25, 0.6), (np.inf, 0, 0)])
def test_only_a_market_with_a_cap_gets_days_that_rest_at_one(cap, least, most):
    rng = np.random.default_rng(0)
    series = frame(16, price=rng.uniform(1, 2, 16 * 24).clip(max=cap))
    plant = shop(series, "price", fields={"penalty_price": 20}, store=battery())
    varied = with_varied_prices(plant, plant.episodes("train").subset([0] * 200), rng)
    prices = varied.select(("price",))[..., 0]
    highest = prices.max(axis=1)
    # Four days in five are raised, and half of those have their median above the cap.
    assert least <= np.mean(np.median(prices, axis=1) == highest) <= most
    assert 2 * 1.8 < highest.max() <= 20 / 2 + 1e-9
