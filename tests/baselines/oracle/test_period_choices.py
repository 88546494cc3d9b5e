"""A long episode whose months each decide whether a cheaper tier is reached."""

import numpy as np
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle
from memg_env import EnergyCharge, Supply
from plants import frame, shop


def test_each_month_takes_the_cheaper_of_the_generator_and_the_falling_tiers():
    """The episode has 1 of May's 31 days, all of June, and 2 of July's 31."""
    days, kw, share = np.array([1, 30, 2]), np.array([9, 3, 12]), np.array([1 / 31, 1, 2 / 31])
    plant = shop(
        frame(33, start="2024-05-31", kw=kw.repeat(24 * days)),
        0,
        "kw",
        fields={"episode_days": 33},
        generator=Supply(carrier="power", price=2, max_kw=99),
        kwh=EnergyCharge(supply="grid", price=3, tiers=[{"above_kwh": 1500, "price": 1}]),
    )
    best, kwh = Oracle(plant).solve(0), 24 * days * kw
    expected = np.minimum(2 * kwh, 3000 * share + kwh).sum()
    assert best.status == "optimal"
    assert (best.cost, best.bound, best.replayed_cost) == approx((expected,) * 3)
