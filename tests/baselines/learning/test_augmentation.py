"""Episodes beyond what the training days hold."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines.learning import (
    gradient,
    learner,
    normaliser,
)
from memg_baselines.learning.augmentation import overloads, with_scaled_loads
from memg_baselines.learning.gradient import GRADIENT
from memg_experiments import training
from plants import battery, frame, shop


@pytest.fixture(autouse=True)
def _small(monkeypatch):
    network = {"net_arch": {"pi": [32], "vf": []}}
    small = replace(GRADIENT, envs=16, learning_rate=0.02, network=network)
    monkeypatch.setattr(training, "GRADIENT", small)
    monkeypatch.setattr(learner, "REINFORCEMENT_ROUNDS", 3)
    monkeypatch.setattr(gradient, "UNUSUAL_STEPS", 2400)
    monkeypatch.setattr("memg_experiments.training.run_folder.as_png", lambda _: b"")
    monkeypatch.setattr(normaliser, "STEPS", 200)


def test_only_a_plant_that_overloads_gets_loads_beyond_the_measured():
    series = frame(2, kw=[40, 50], price=[1, 2])
    tight, roomy = (shop(series, "price", "kw", kw, store=battery()) for kw in (49, 50))
    assert (overloads(tight), overloads(roomy)) == (True, False)
    episodes = with_scaled_loads(
        tight, tight.episodes("train").subset([0] * 99), np.random.default_rng(0)
    )
    kw, price = episodes.select(("kw", "price")).T
    assert kw[1] / kw[0] == approx(50 / 40)
    assert kw[1].min() < 45 < 55 < kw[1].max()
    assert set(price.ravel()) == {1, 2}
