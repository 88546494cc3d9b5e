"""The joint chance-constrained MILP, against a search through all sets of days."""

import numpy as np
import pytest

from cheapest_points import check, check_random_plant, first_day
from memg_baselines import p_efficient_point
from memg_baselines.p_efficient.chance import cheapest_point
from memg_env import Converter, InputError, Load, Reducible, Renewable, Shift, Supply, TariffShift
from plants import battery, frame, shop


def padded_days(*days):
    """Days that are 0 after their first hours."""
    return np.array([np.pad(np.array(day, float), (0, 24 - len(day))) for day in days])


def sunny_shop(price=1.0, curtailment_price=0.0, **devices):
    pv = Renewable(carrier="power", available_kw="sun", curtailment_price=curtailment_price)
    return shop(frame(sun=90, price=price), price="price", pv=pv, **devices)


def test_it_takes_the_sun_of_the_dear_hour_over_the_largest_sum():
    days = {"sun": padded_days([40, 0], [0, 10], [40, 10])}
    found = check(sunny_shop(price=[1, 5] + [0] * 22), days, {"sun": 1}, 2 / 3)
    assert found.profiles["sun"][:2].tolist() == [0, 10]
    assert found.cost == pytest.approx(50 * 1 + 40 * 5)


def test_it_keeps_no_more_days_than_it_must_where_sun_costs_money():
    """Covering all three days would curtail 10 + 10 kWh, and a sun of 50 kW nothing."""
    days = {"sun": padded_days([60, 90], [80, 60], [90, 90])}
    found = check(sunny_shop(price=0, curtailment_price=1), days, {"sun": 1}, 2 / 3)
    assert found.profiles["sun"][:2].tolist() == [80, 60]
    assert found.cost == pytest.approx(30 + 10)


def test_it_takes_no_higher_load_than_it_must_where_load_earns_money():
    load = Load(carrier="power", demand_kw="use", sale_price=3)
    days = {"use": padded_days([10, 40], [30, 10], [10, 10])}
    found = check(shop(frame(use=40), load=load), days, {"use": -1}, 2 / 3)
    assert found.cost == pytest.approx((1 - 3) * (10 + 40))


def test_a_point_covers_spare_days_where_they_tie():
    """Each pair of twins goes or stays together. The cheapest point covers 4 days, not 3."""
    days = {"sun": padded_days([60, 70], [60, 70], [70, 60], [70, 60], [55, 99], [99, 55])}
    found = check(sunny_shop(price=0, curtailment_price=1), days, {"sun": 1}, 0.5)
    assert found.profiles["sun"][:2].tolist() == [60, 60]


@pytest.mark.parametrize("seed", range(8))
def test_days_full_of_ties(seed):
    rng = np.random.default_rng(seed)
    days = {"sun": padded_days(*rng.choice([30, 60, 90], (8, 3)))}
    plant = sunny_shop(price=rng.uniform(-1, 1, 24), curtailment_price=seed % 2)
    check(plant, days, {"sun": 1}, rng.choice([0.01, 0.3, 0.5, 0.75]))


@pytest.mark.parametrize(
    ("kw", "money", "step_minutes"), [(1, 1, 60), (1e5, 1e-4, 60), (1e-3, 1e4, 60), (1, 1, 15)]
)
def test_loads_that_take_heat_and_are_shifted_and_cut(kw, money, step_minutes):
    rng = np.random.default_rng(1)
    plant = shop(
        frame(1, step_minutes, use=60 * kw, heat=30 * kw, price=money * rng.uniform(0.5, 2, 24)),
        price="price",
        demand_kw="use",
        max_kw=1000 * kw,
        fields={"penalty_price": 100 * money, "step_minutes": step_minutes},
        gas=Supply(carrier="gas", price=0.1 * money, max_kw=1000 * kw),
        chp=Converter(input="gas", outputs={"power": 0.4, "heat": 0.5}, max_kw={"heat": 40 * kw}),
        rooms=Load(carrier="heat", demand_kw="heat"),
        shift=Shift(load="load", up_share=0.2, down_share=0.3, price=0),
        dimmer=Reducible(load="load", down_share=0.4, max_calls=2, price=0.1 * money),
    )
    shape = 4, 1440 // step_minutes
    days = {"use": kw * rng.uniform(40, 60, shape), "heat": kw * rng.uniform(5, 30, shape)}
    check(plant, days, {"use": -1, "heat": -1}, 0.75)


def test_switches_hold_where_burning_power_in_a_battery_would_pay():
    rng = np.random.default_rng(2)
    plant = sunny_shop(
        price=[-1, 1, 1] * 8,
        curtailment_price=2,
        cells=battery(charge_efficiency=0.6),
        shift=Shift(load="load", up_share=0.2, down_share=0.2, price=0),
    )
    days = {"sun": padded_days(*rng.uniform(40, 90, (5, 8)))}
    check(plant, days, {"sun": 1}, 0.6, levels={"cells.level_kwh": 35})


def test_a_tariff_that_forbids_raising_the_load_in_some_hours():
    rng = np.random.default_rng(3)
    shares = {"up_share": 0.2, "down_share": 0.2, "up_elasticity": 0.1, "down_elasticity": 0.1}
    plant = shop(
        frame(use=60, price=[-1, 1, 2]),
        price="price",
        demand_kw="use",
        timer=TariffShift(load="load", tariff="price", reference_price=1, **shares),
        cells=battery(charge_efficiency=0.6, max_kwh=2, initial_kwh=1),
    )
    check(plant, {"use": padded_days(*rng.uniform(40, 60, (4, 6)))}, {"use": -1}, 0.75)


@pytest.mark.parametrize("seed", [1, 2, 5])
def test_random_plants(seed):
    check_random_plant(seed, step_minutes=60)


@pytest.mark.parametrize("seed", range(4))
def test_without_time_it_is_no_dearer_than_the_point_with_the_largest_sum(seed):
    """At one price for all hours, no other point is as cheap."""
    network, series = first_day(sunny_shop())
    sun = np.random.default_rng(seed).uniform(0, 50, (9, 24))
    found = cheapest_point(network, series, {}, {"sun": sun}, {"sun": 1}, 0.4, 0)
    largest = p_efficient_point(sun, 0.4).profile
    assert found.profiles["sun"].tolist() == largest.tolist()
    assert found.cost == pytest.approx((50 - largest).sum())
    assert found.status == "time_limit"
    assert found.bound < found.cost


@pytest.mark.parametrize(("count", "confidence"), [(1, 0.5), (4, 1), (4, 0.8)])
def test_where_no_day_may_be_dropped(count, confidence):
    days = {"sun": np.random.default_rng(0).uniform(0, 90, (count, 24))}
    found = check(sunny_shop(), days, {"sun": 1}, confidence)
    assert found.profiles["sun"].tolist() == days["sun"].min(axis=0).tolist()


@pytest.mark.parametrize(
    ("days", "signs", "confidence", "message"),
    [
        ({"price": np.ones((3, 24))}, {"price": -1}, 0.5, "'price'.*multiplies 'grid.import'"),
        ({"son": np.ones((3, 24))}, {"son": 1}, 0.5, "no input 'son'"),
        ({"sun": np.ones((3, 23))}, {"sun": 1}, 0.5, "24 finite numbers"),
        ({"sun": np.full((3, 24), np.nan)}, {"sun": 1}, 0.5, "24 finite numbers"),
        ({"sun": np.ones((3, 24))}, {}, 0.5, "signs"),
        ({"sun": np.ones((3, 24))}, {"sun": 1}, 0, "confidence"),
        ({}, {}, 0.5, "at least one"),
    ],
)
def test_refusals(days, signs, confidence, message):
    network, series = first_day(sunny_shop())
    with pytest.raises(InputError, match=message):
        cheapest_point(network, series, {}, days, signs, confidence, 60)
