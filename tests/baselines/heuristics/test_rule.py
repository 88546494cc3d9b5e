"""The rule, against hand arithmetic."""

import math

import numpy as np
import pytest

from car_parks import car_park, log_of
from controlled import DEAR_NOON, fault, played_by, store, table_of
from houses import COOLED, ONLY_COOLED, house
from memg_baselines import Idle, Rule, SelfConsumption
from memg_baselines.episode import run_episode
from memg_env import DemandCharge, MicrogridEnv, Outages, load_plant
from plants import frame, optimum, shop


@pytest.mark.parametrize("minutes", [60, 15])
@pytest.mark.parametrize(
    "changes",
    [
        {"max_heat_kw": 200},
        {"outside_c": 44, "initial_c": 24, **COOLED, "max_cooling_kw": 200},
        {"outside_c": 44, "initial_c": 24, **ONLY_COOLED, "max_cooling_kw": 200},
    ],
)
def test_it_heats_or_cools_ahead_of_a_dear_hour(minutes, changes):
    table = played_by(house(minutes, price=DEAR_NOON, **changes))
    ahead_kwh = (20 * math.exp(0.1) - 20) / (1 - math.exp(-minutes / 600)) * minutes / 60
    assert table["cost"].sum() == pytest.approx(23 * 20 + ahead_kwh, rel=1e-4)


def test_it_leaves_a_thermostat_alone_where_nothing_is_gained():
    assert played_by(house(capacity_kwh_per_k=0.2))["cost"].sum() == pytest.approx(24 * 20)


@pytest.mark.parametrize("minutes", [60, 15])
def test_each_car_charges_in_its_own_cheapest_hours(minutes):
    log = log_of(("a", "08:00", "17:00", 25), ("b", "08:00", "11:00", 15))
    table = played_by(car_park(log, minutes))
    assert table["cost"].sum() == pytest.approx(25 * 1 + 15 * 3, rel=1e-5)


def test_cars_that_wait_leave_each_other_room_under_the_shared_limit():
    log = log_of(*((name, "06:00", "15:00", 15) for name in "abc"))
    table = played_by(car_park(log, shared_max_kw=10))
    assert table["cars.missing_kwh"].sum() == pytest.approx(0, abs=1e-4)
    assert 30 * 1 + 15 * 3 - 1e-3 <= table["cost"].sum() < 25 * 1 + 20 * 3


def test_it_spreads_cars_under_a_peak_charge():
    plant = car_park(log_of(*((name, "08:00", "16:00", 20) for name in "abcd")), price=1.0)
    peak = DemandCharge(supply="grid", price=5, billing_days=1)
    table = played_by(plant.replace(devices=plant.devices | {"peak": peak}))
    assert table["cars.missing_kwh"].sum() == pytest.approx(0, abs=1e-4)
    assert 10 <= table["grid.import_kw"].max() < 15  # idle draws 40


def test_a_car_gives_back_in_dear_hours():
    plant = car_park(
        log_of(("a", "06:00", "20:00", 20)),
        price=DEAR_NOON,
        grid={"export_price": DEAR_NOON, "max_export_kw": 50},
        max_discharge_kw=10,
        round_trip_efficiency=0.8,
    )
    table = played_by(plant)
    assert np.flatnonzero(table["cars.a_discharge_kw"] > 1e-3).tolist() == [12]
    assert table["cost"].sum() == pytest.approx(optimum(plant), rel=1e-5) == 20 + 10 / 0.8 - 90


def test_cars_take_the_cheap_hours_as_far_as_the_shared_limit_allows():
    log = log_of(*((name, "08:00", "14:00", 10) for name in "ab"))
    kw = played_by(car_park(log, shared_max_kw=6))["cars.charging_kw"]
    assert kw.iloc[12:14].tolist() == pytest.approx([6, 6], abs=1e-3)
    assert kw.iloc[:12].sum() == pytest.approx(20 - 2 * 6, abs=1e-3)


@pytest.mark.parametrize(("outage_days", "hour"), [(0, 12), (10, 8)])
def test_a_car_waits_for_a_small_gain_only_where_outages_are_rare(outage_days, hour):
    plant = car_park(log_of(("a", "08:00", "17:00", 5)), days=11, price={"00:00": 1.1, "12:00": 1})
    out = [step % 24 == 2 and 1 <= step // 24 <= outage_days for step in range(11 * 24)]
    devices = plant.devices | {"outages": Outages(supply="grid", column="out")}
    plant = plant.replace(series=plant.series.assign(out=np.array(out, float)), devices=devices)
    assert played_by(plant)["cars.charging_kw"].iloc[hour] == pytest.approx(5, abs=1e-3)


def test_it_sheds_nothing_beside_a_charged_battery():
    table = table_of(fault("rule-sheds-beside-charged-battery"), Rule)
    assert (table["cost"].sum(), table["penalty_kwh"].sum()) == pytest.approx((9.7729, 0), abs=1e-3)


def test_it_risks_no_car_for_a_cent():
    table = table_of(fault("rule-strands-car"), Rule)
    assert table["cars.missing_kwh"].sum() == pytest.approx(0, abs=1e-4)
    assert table["cost"].sum() <= 10 * 11.64 + 1e-3


def test_it_keeps_rooms_warm_with_a_pump_that_is_on_or_off():
    plant = fault("on-off-pump")
    assert table_of(plant, Rule)["cost"].sum() <= table_of(plant, Idle)["cost"].sum()


@pytest.mark.parametrize(
    ("charge", "cost"),
    [
        ({"price": 20}, 20 * 100),
        ({"steps": [{"above_kw": 0, "fee": 50}, {"above_kw": 110, "fee": 900}]}, 50),
    ],
)
def test_it_shaves_a_monthly_peak(charge, cost):
    series = frame(30, start="2025-06-01", kw=[60] * 17 + [150] + [60] * 6)
    devices = {"peak": DemandCharge(supply="grid", **charge), "battery": store(max_discharge_kw=50)}
    fields = {"episode_days": None, "published": ["kw"], "penalty_price": 1e4}
    plant = shop(series, 0, "kw", fields=fields, **devices)
    assert table_of(plant, Rule)["cost"].sum() == pytest.approx(cost, rel=1e-4)


def test_it_is_paid_for_filling_at_a_negative_price():
    price = {"00:00": 0, "12:00": -1, "13:00": 0}
    table = played_by(shop(price=price, battery=store(initial_kwh=100)))
    assert table["cost"].sum() == pytest.approx(-(50 + 60))


def test_it_refills_in_time_where_the_grids_limit_binds():
    price = {"00:00": 3, "22:00": 1}
    plant = shop(price=price, max_kw=60, battery=store(initial_kwh=80, end="exact"))
    table = played_by(plant)
    assert table["penalty_kwh"].sum() == 0
    assert table["cost"].sum() <= 22 * 150 + 2 * 50 - 0.8 * 20 * 2


def test_it_does_as_well_as_self_consumption_beside_gensets():
    plant = load_plant("island").replace(episode_days=5)
    ours, plain = (table_of(plant, kind, 9, "validation") for kind in (Rule, SelfConsumption))
    assert ours["penalty_kwh"].sum() == 0
    assert ours["cost"].sum() <= plain["cost"].sum()


@pytest.mark.parametrize("episode", [2, 8, 112])
def test_it_fills_an_ice_store_no_further_than_a_low_load_can_drain_it(episode):
    env = MicrogridEnv(load_plant("park-factories"), split="train")
    run_episode(env, Rule(env.task), options={"episode": episode})
    assert env.episode_table()["penalty_kwh"].sum() < 1e-3
