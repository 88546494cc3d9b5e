"""Pooling outlooks inside the network."""

from types import SimpleNamespace

import numpy as np
import torch

from memg_baselines.learning.pooler import Pooler, blocks_of


def test_outlooks_are_pooled_by_hours_at_any_step_length():
    names = ["hour", *(f"pv[+{lead}]" for lead in range(48)), "load[+1]", "load[+2..3]"]
    sizes = np.bincount(blocks_of(SimpleNamespace(observation_names=names, step_hours=0.5)))
    assert sizes.tolist() == [1, 1, 1, 2, 4, 6, 10, 24, 1, 1]


def test_a_pooler_scales_the_mean_of_each_block():
    pooler = Pooler(None, [0, 1, 1], 0.5, mean=[0.0, 1.0, 1.0], deviation=[1.0, 2.0, 2.0])
    assert pooler(torch.tensor([[4.0, 3.0, 7.0]])).tolist() == [[2.0, 1.0]]
