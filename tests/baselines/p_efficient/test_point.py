"""The p-efficient point of a set of days, against brute force."""

from itertools import product

import numpy as np
import pytest

from memg_baselines import p_efficient_point
from memg_env import InputError


def brute_force(days, confidence, side, weights):
    sums = [
        days[list(kept)].min(axis=0).sum()
        if side == "lower"
        else days[list(kept)].max(axis=0).sum()
        for kept in product([False, True], repeat=len(days))
        if weights[list(kept)].sum() >= confidence * weights.sum() - 1e-12
    ]
    return max(sums) if side == "lower" else min(sums)


@pytest.mark.parametrize("side", ["lower", "upper"])
@pytest.mark.parametrize("seed", range(30))
def test_the_point_matches_brute_force(seed, side):
    rng = np.random.default_rng(seed)
    days = rng.normal(size=(rng.integers(1, 11), rng.integers(1, 6))) * 3
    days = days.round() if seed % 3 == 0 else days
    weights = (
        np.ones(len(days)) if seed % 2 else rng.integers(0, 5, len(days)) + np.eye(len(days))[0]
    )
    confidence = rng.choice([0.05, 0.5, 0.7, 0.8, 0.9, 1.0])
    point = p_efficient_point(days, confidence, side, weights)
    assert point.profile.sum() == pytest.approx(brute_force(days, confidence, side, weights))
    assert point.coverage == pytest.approx(np.average(point.covers(days), weights=weights))
    assert point.coverage >= confidence - 1e-12


def test_the_condition_is_joint_and_nine_days_of_ten_are_enough():
    """Each step's own 10% quantile is 5, but only one of the two bad days may be dropped."""
    point = p_efficient_point([[1, 5], [5, 2]] + [[5, 5]] * 8, 0.9)
    assert (point.profile.tolist(), point.coverage) == ([5, 2], 0.9)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([[1, np.nan]], 0.9), "NaN"),
        (([[1]], 90), "confidence"),
        (([[1]], np.nan), "confidence"),
        (([[1]], 0.9, "middle"), "side"),
        (([[1], [2]], 0.9, "lower", [1, -1]), "weights"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        p_efficient_point(*arguments)
