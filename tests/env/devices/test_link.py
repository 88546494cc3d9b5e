"""Links between carriers, against arithmetic done by hand."""

from pytest import approx  # noqa: PT013

from memg_env import Link, Load, Renewable
from plants import frame, optimum, play, shop


def test_a_dc_side_loses_power_each_way_and_never_both_at_once():
    link = Link(carriers=("dc", "power"), max_kw=30, efficiency=0.8)
    devices = {
        "link": link,
        "pv": Renewable(carrier="dc", available_kw="sun"),
        "lamps": Load(carrier="dc", demand_kw=8),
    }
    plant = shop(frame(sun=[0, 18, 99]), **devices)
    assert play(plant)["grid.import_kw"].tolist()[:3] == approx([60, 42, 20])
    assert optimum(plant) == approx(8 * 122)
    assert optimum(shop(frame(sun=0), price=-1, **devices)) == approx(-24 * 60)
