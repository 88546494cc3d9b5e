"""Interruptible load, against arithmetic done by hand."""

from pytest import approx  # noqa: PT013

from memg_env import Interruptible
from plants import optimum, play, shop

LOAD = {"load": "load", "down_share": 0.2}


def test_interruption_stops_where_its_marginal_cost_meets_the_price():
    """0.1 · cut² + cut rises by 2.2 per kW from 4 to 8 kW, and by 3 from 8 to 12."""
    contract = Interruptible(
        load="load", down_share=1, max_kw=20, price=1, quadratic_price=0.1, pieces=5
    )
    plant = shop(price=2.6, contract=contract)
    first = play(plant).iloc[0]
    assert (first["contract.cut_kw"], first["contract.cut_cost"]) == approx((8, 6.4 + 8))
    assert optimum(plant) == approx(24 * (42 * 2.6 + 14.4))


def test_in_a_blackout_what_cannot_be_interrupted_goes_unserved():
    plant = shop(max_kw=0, contract=Interruptible(**LOAD, max_kw=99, price=1))
    assert play(plant)["power.unserved_kw"].iloc[0] == approx(40)
