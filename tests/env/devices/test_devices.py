"""Combinations of devices and fields that cannot work."""

import pytest

from memg_env import (
    Converter,
    DemandCharge,
    Elasticity,
    Emissions,
    InputError,
    Reducible,
    Shift,
    Transfer,
    Wind,
)
from plants import battery, frame, shop
from responses import kiln

DEAR_THEN_CHEAP = {"00:00": 3.0, "12:00": 1.0}
LOAD = {"load": "load", "down_share": 0.2}
TARIFF = {**LOAD, "up_share": 0.2, "tariff": DEAR_THEN_CHEAP, "reference_price": 2}


def engine(**fields):
    return Converter(**{"input": "gas", "outputs": {"power": 0.5}, "max_kw": {"power": 9}} | fields)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (
            lambda: shop(it=kiln(hours=10)),
            "devices.it: hours: a block of 10 h is longer than its window",
        ),
        (lambda: shop(it=kiln(usual_start="12:00")), "devices.it: usual_start"),
        (lambda: shop(it=kiln(hours=1.5)), "devices.it: hours: does not fall on a step"),
        (lambda: shop(it=kiln(window=("22:00", "06:00"))), "devices.it: window"),
        (
            lambda: Shift(load="load", up_share=1.1, down_share=0, price=0),
            "up_share: should be less",
        ),
        (
            lambda: shop(
                a=Reducible(**LOAD, max_calls=1, price=0),
                b=Transfer(load="load", down_share=0.9, delay_hours=1, price=0),
            ),
            "down_share of a and b adds up to 1.1",
        ),
        (lambda: engine(start_cost=1), "needs a min_load_share"),
        (lambda: engine(min_load_share=0.5, initial_load_share=0.2), "initial_load_share"),
        (lambda: engine(ramp_up_kw={"heat": 1}), "ramp_up_kw: 'heat' is neither"),
        (
            lambda: shop(frame(cop=2), it=engine(outputs={"power": "cop"})),
            "devices.it: max_kw: needs a limit on 'gas'",
        ),
        (
            lambda: engine(outputs={"power": {"series": "t", "points": [[1, 1], [0, 2]]}}),
            "must rise",
        ),
        (lambda: Wind(carrier="a", rated_kw=1, speed="v", cut_in=15), "rated_speed"),
        (
            lambda: shop(it=DemandCharge(supply="grit", price=1)),
            "devices.it: .*did you mean 'grid'",
        ),
        (
            lambda: shop(it=Emissions(price=1, kg_per_kwh={"load": 1})),
            "no supply or converter named 'load'",
        ),
        (
            lambda: shop(price=[{"months": [1], "00:00": 1}]),
            "devices.grid: no table applies on Mon 2024-06-03",
        ),
        (lambda: shop(price=[{"weekday": ["mon"], "00:00": 1}]), "did you mean 'weekdays'"),
        (lambda: shop(price=[{"weekdays": ["Monday"], "00:00": 1}]), "weekdays: should be a list"),
        (lambda: shop(it=battery(min_kwh=20, loss_per_hour=0.6)), "devices.it: max_charge_kw"),
        (lambda: Elasticity(**TARIFF, matrix=[[1]]), "24 rows of 24"),
        (
            lambda: shop(
                frame(p=1),
                fields={"published": []},
                it=Elasticity(**TARIFF | {"tariff": "p"}, cross=0.1),
            ),
            "devices.it: tariff: must be published",
        ),
    ],
)
def test_an_impossible_combination_is_refused_by_name(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
