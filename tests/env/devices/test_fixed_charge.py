"""Minimum charges and credits, against arithmetic done by hand."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from bills import bill, daily, demand, site
from memg_env import FixedCharge, InputError, Load, Renewable, Supply
from plants import battery, frame, optimum, play, shop


def least(price=0, of=("grid",), **fields):
    return FixedCharge(**{"price": price, "period": "day", "minimum_of": of} | fields)


def netted(kwh, start="2024-06-03", **devices):
    """Each day takes so many kWh, or gives them if negative, at 1 either way."""
    kw = daily(*kwh) / 24
    series = frame(len(kwh), start=start, kw=kw.clip(min=0), sun=(-kw).clip(min=0))
    grid = Supply(carrier="power", price=1, export_price=1, max_kw=50)
    pv = Renewable(carrier="power", available_kw="sun")
    fields = {"episode_days": None, "penalty_price": None}
    return shop(series, 1, "kw", fields=fields, grid=grid, pv=pv, **devices)


def by_day(plant):
    return play(plant)["cost"].resample("D").sum().tolist()


def test_a_minimum_raises_the_bill_of_the_devices_that_it_names():
    charges = {"peak": demand(), "fee": FixedCharge(price=7, period="day")}
    plant = site(daily(1, 5), price=1, **charges, least=least(100, ("grid", "peak")))
    assert by_day(plant) == approx([100 + 7, 120 + 50 + 7])
    assert bill(plant) == approx(284)
    assert bill(site(daily(1, 5), price=1, least=least(3000, period="month"))) == approx(200)


def test_a_minimum_may_come_before_the_load_of_an_unlimited_supply():
    charges = {"peak": demand(), "least": least(100, ("grid", "peak"))}
    later = Load(carrier="power", demand_kw="kw")
    assert bill(shop(frame(kw=1), 1, 0, np.inf, **charges, later=later)) == approx(100)


@pytest.mark.parametrize(
    ("fields", "paid"),
    [
        ({}, [20, 0, 10, 30]),
        ({"rollover": "forever"}, [20, 0, 0, 5]),
        ({"rollover": "month"}, [20, 0, 0, 30]),
        ({"period": "year"}, [20, -35, 10, 30]),
    ],
)
def test_a_credit_offsets_later_bills_for_as_long_as_it_rolls_over(fields, paid):
    plant = netted((20, -35, 10, 30), "2024-06-28", credit=least(**fields))
    assert by_day(plant) == approx(paid, abs=1e-9)
    assert optimum(plant) == approx(sum(paid))


def test_the_optimum_buys_no_credit_with_what_a_minimum_takes_anyway():
    charges = {"credit": least(rollover="forever"), "least": least(8, ("grid", "credit"))}
    plant = netted((-5, 30), **charges)
    assert by_day(plant) == approx([8, 25])
    assert optimum(plant) == approx(33)


def test_the_optimum_fills_a_store_with_energy_that_the_minimum_has_paid_for():
    plant = netted((10, 50), least=least(25), store=battery(max_kwh=40, initial_kwh=0))
    assert optimum(plant) == approx(25 + 35)
    assert play(plant, np.zeros((1, 3)))["cost"].sum() == approx(25 + 50)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: FixedCharge(price=0, rollover="year"), "needs `minimum_of`"),
        (lambda: least(period="year", rollover="year"), "longer than the period"),
        (lambda: least(of=("grid", "grid")), "each device once"),
        (lambda: site(5, a=least(of=("gird",))), "did you mean 'grid'"),
        (lambda: site(5, a=least(of=("load",))), "no supply or charge named 'load'"),
        (lambda: site(5, a=least(of=("b",)), b=least(of=("a",))), "part of its own bill"),
    ],
)
def test_a_wrong_minimum_is_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()
