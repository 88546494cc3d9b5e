"""Load that follows a tariff, against arithmetic done by hand."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_env import Elasticity, PriceLevels
from plants import frame, optimum, play, shop
from responses import over_a_clock_change

DEAR_THEN_CHEAP = {"00:00": 3.0, "12:00": 1.0}
LOAD = {"load": "load", "down_share": 0.2}
TARIFF = {**LOAD, "up_share": 0.2, "tariff": DEAR_THEN_CHEAP, "reference_price": 2}
SPRING, AUTUMN = "2025-03-29", "2025-10-25"  # the clocks change in the following night


@pytest.mark.parametrize("start", [SPRING, AUTUMN])
def test_the_hours_of_an_elasticity_matrix_follow_the_wall_clock(start):
    matrix = np.zeros((24, 24))
    matrix[18, 18], matrix[21, 18] = -0.1, 0.05
    tariff = TARIFF | {"tariff": {"18:00": 4.0, "19:00": 2.0}}
    plant = over_a_clock_change(start, habit=Elasticity(**tariff, matrix=matrix.tolist()))
    change_kw = play(plant)["habit.change_kw"]
    changes = [(time.hour, kw) for time, kw in change_kw.items() if kw]
    assert changes == [(18, approx(-5)), (21, approx(2.5))] * 3


def demand(**devices):
    plant = shop(price=DEAR_THEN_CHEAP, **devices)
    assert optimum(plant) <= play(plant)["cost"].sum() + 1e-9
    return play(plant)["grid.import_kw"].tolist()[::12]


def test_load_follows_an_elasticity_matrix():
    """Prices are 50% up, then 50% down; the 23 other hours sum to minus the hour's own change."""
    assert demand(habit=Elasticity(**TARIFF, own=-0.2, cross=0.04)) == approx([44, 56])
    assert demand(habit=Elasticity(**TARIFF, own=-2)) == approx([40, 60])
    matrix = np.zeros((24, 24))
    matrix[12, 0] = 0.1
    assert demand(habit=Elasticity(**TARIFF, matrix=matrix.tolist())) == approx([50, 52.5])


def test_load_takes_the_share_of_the_nearest_price_level():
    levels = [[0.4, 1.08], [0.8, 1.02], [1.2, 0.97], [1.6, 0.9]]
    assert demand(steps=PriceLevels(**TARIFF, levels=levels)) == approx([45, 54])


def test_a_load_responds_to_a_tariff_with_its_fees_and_tax():
    tariff = {"base": "spot", "fees": 0.2, "tax_share": 0.25}  # 1.5 times the reference
    shares = {"up_share": 1, "down_share": 1}
    habit = Elasticity(load="load", tariff=tariff, reference_price=1, own=-0.2, **shares)
    assert play(shop(frame(spot=1.0), 1, 50, habit=habit))["cost"].iloc[0] == approx(45)
