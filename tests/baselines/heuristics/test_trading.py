"""The cheapest filling and draining of a stock, against brute force."""

from itertools import product

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines.heuristics.merit_order import MeritOrder
from memg_baselines.heuristics.trading import Course, Way, trade


@pytest.mark.parametrize("seed", range(20))
def test_trading_matches_brute_force(seed):
    rng, steps = np.random.default_rng(seed), 5
    prices, (surplus, shortfall) = np.sort(rng.normal(size=(steps, 3))), np.sort(rng.normal(size=2))
    lowest, highest = rng.integers(0, 2, steps) + 0.0, rng.integers(2, 4, steps) + 0.0

    def cost(changes):
        levels = 1 + np.cumsum(changes)
        paid = (prices * (np.arange(3) <= changes[:, None])).sum()
        paid -= (levels[-1] - 2) * (shortfall if levels[-1] < 2 else surplus)
        return paid if ((lowest <= levels) & (levels <= highest)).all() else np.inf

    zeros = np.zeros(steps)
    order = MeritOrder(np.tile([-1.0, 0, 1, 2], (steps, 1)), prices, zeros.copy())
    fill, drain = (Way(order, draw, 1.0, zeros + 9, zeros) for draw in (1.0, -1.0))
    course = Course(1.0, 1.0, zeros, lowest, highest, 1.0, zeros, 2.0, (shortfall, surplus))
    fill_kw, drain_kw, _ = trade(fill, drain, course)
    best = min(product(range(-1, 3), repeat=steps), key=lambda each: cost(np.array(each)))
    assert order.booked_kw.tolist() == approx(best)
    assert fill_kw - drain_kw == approx(best[0])
