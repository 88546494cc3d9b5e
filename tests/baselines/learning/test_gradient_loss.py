"""The likelihood ratio of discrete actions."""

from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pytest
import torch
from pytest import approx  # noqa: PT013

from memg_baselines.learning import (
    gradient,
    learner,
    normaliser,
)
from memg_baselines.learning.gradient import GRADIENT
from memg_baselines.learning.gradient_loss import DiscreteActions
from memg_env import Block, Reducible
from memg_experiments import training
from plants import battery, shop

OVEN = Block(carrier="power", power_kw=10, hours=2, window=("08:00", "20:00"), usual_start="14:00")


@pytest.fixture(autouse=True)
def _small(monkeypatch):
    network = {"net_arch": {"pi": [32], "vf": []}}
    small = replace(GRADIENT, envs=16, learning_rate=0.02, network=network)
    monkeypatch.setattr(training, "GRADIENT", small)
    monkeypatch.setattr(learner, "REINFORCEMENT_ROUNDS", 3)
    monkeypatch.setattr(gradient, "UNUSUAL_STEPS", 2400)
    monkeypatch.setattr("memg_experiments.training.run_folder.as_png", lambda _: b"")
    monkeypatch.setattr(normaliser, "STEPS", 200)


def test_the_chance_of_a_jump_is_that_of_the_normal_noise():
    cut = Reducible(load="load", down_share=0.1, max_calls=2, price=0.5)
    jumps = DiscreteActions(shop(store=battery(), oven=OVEN, cut=cut).task().network)
    noisy = torch.tensor([[[9, 0.6, -5]], [[9, -0.5, 0.2]], [[9, -0.6, 0.05]]])
    chances = jumps.log_probability(torch.full((3, 1, 3), 0.2), noisy, 0.5).exp().ravel()
    below = NormalDist(0.2, 0.5).cdf  # the dead band moves ±0.5 to ±0.55, and 0 to 0.1
    oven = np.array([1 - below(0.55), below(0.55) - below(-0.55), below(-0.55)])
    assert chances.numpy() == approx(oven * [below(0.1), 1 - below(0.1), below(0.1)], rel=1e-5)
