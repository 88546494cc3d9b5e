"""Renewables, against arithmetic done by hand."""

import pytest
from pytest import approx  # noqa: PT013

from memg_env import PV, Renewable, Wind
from plants import frame, optimum, play, shop


def test_a_renewable_is_used_first_and_curtailed_when_spare():
    pv = Renewable(carrier="power", available_kw="sun")
    plant = shop(frame(sun=[20, 80]), pv=pv)
    assert play(plant)["pv.output_kw"].tolist()[:2] == approx([20, 50])
    assert optimum(plant) == approx(12 * 30)


def test_pv_follows_irradiance_and_cell_temperature_and_pays_for_curtailment():
    """At 800 W/m² and 20 °C the cell is at 45 °C, which takes off 8%."""
    pv = PV(
        carrier="power",
        rated_kw=100,
        irradiance="g",
        temperature="air",
        derating=0.9,
        curtailment_price=2,
    )
    plant = shop(frame(g=[0, 400, 800], air=[5, 12.5, 20]), pv=pv)
    table = play(plant)
    assert table["pv.output_kw"].tolist()[:3] == approx([0, 36, 50])
    assert table["pv.curtailment_cost"].iloc[2] == approx(2 * (72 * 0.92 - 50))
    assert optimum(plant) == approx(8 * (50 + 14 + 32.48))


@pytest.mark.parametrize(("curve", "half_way_kw"), [("linear", 20), ("cubic", 5)])
def test_wind_follows_its_curve_between_cut_in_and_cut_out(curve, half_way_kw):
    wind = Wind(carrier="power", rated_kw=40, speed="v", hub_factor=2, cut_in=4, curve=curve)
    plant = shop(frame(v=[1, 4, 7, 13]), wind=wind)
    assert play(plant)["wind.output_kw"].tolist()[:4] == approx([0, half_way_kw, 40, 0])
    assert plant.task().network.sampled == ("wind.available_share",)
