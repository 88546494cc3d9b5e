"""The cheapest filling and draining of a stock, against brute force."""

from itertools import product

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines.heuristics.merit_order import Tiers, cheapest_changes


@pytest.mark.parametrize("seed", range(20))
def test_the_rules_trading_matches_brute_force(seed):
    rng, steps = np.random.default_rng(seed), 5
    prices, end_price = np.sort(rng.normal(size=(3, steps)), axis=0), rng.normal()
    tiers = Tiers(np.full(steps, -1.0), np.ones((steps, 3)), prices.T, np.zeros((steps, 3)))
    lowest, highest = rng.integers(0, 2, steps) + 0.0, rng.integers(2, 4, steps) + 0.0

    def cost(changes):
        levels = 1 + np.cumsum(changes)
        paid = (prices * (np.arange(3)[:, None] <= changes)).sum() - end_price * levels[-1]
        return paid if ((lowest <= levels) & (levels <= highest)).all() else np.inf

    best = min(product(range(-1, 3), repeat=steps), key=lambda each: cost(np.array(each)))
    assert cheapest_changes(tiers, 1.0, lowest, highest, end_price).tolist() == approx(best)
