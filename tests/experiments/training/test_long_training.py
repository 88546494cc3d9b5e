"""Training and datasets on episodes of a month or more."""

import json

import numpy as np
import pytest

from memg_baselines.learning.learner import Learner
from memg_baselines.learning.recipes import RECIPES
from memg_env import Splits
from memg_experiments import benchmark, train
from plants import battery, frame, shop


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
