"""The likelihood ratio of discrete actions."""

from statistics import NormalDist

import numpy as np
import torch
from pytest import approx  # noqa: PT013

from memg_baselines.learning.gradient_loss import DiscreteActions
from memg_env import Block, Reducible
from plants import battery, shop

OVEN = Block(carrier="power", power_kw=10, hours=2, window=("08:00", "20:00"), usual_start="14:00")


def test_the_chance_of_a_jump_is_that_of_the_normal_noise():
    cut = Reducible(load="load", down_share=0.1, max_calls=2, price=0.5)
    jumps = DiscreteActions(shop(store=battery(), oven=OVEN, cut=cut).task().network)
    noisy = torch.tensor([[[9, 0.6, -5]], [[9, -0.5, 0.2]], [[9, -0.6, 0.05]]])
    chances = jumps.log_probability(torch.full((3, 1, 3), 0.2), noisy, 0.5).exp().ravel()
    below = NormalDist(0.2, 0.5).cdf  # the dead band moves ±0.5 to ±0.55, and 0 to 0.1
    oven = np.array([1 - below(0.55), below(0.55) - below(-0.55), below(-0.55)])
    assert chances.numpy() == approx(oven * [below(0.1), 1 - below(0.1), below(0.1)], rel=1e-5)
