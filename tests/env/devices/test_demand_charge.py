"""Demand charges, against arithmetic done by hand."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from bills import bill, daily, demand, energy, site
from memg_baselines import Oracle
from memg_env import DemandCharge, FixedCharge, Supply
from plants import battery, frame, optimum, play, shop

EVENING = {"16:00": 1, "21:00": 0}
GENERATOR = Supply(carrier="power", price=2, max_kw=99)
STEPS = [{"above_kw": 0, "fee": 60}, {"above_kw": 2, "fee": 150}, {"above_kw": 5, "fee": 270}]
UNBROKEN = {"episode_days": None, "penalty_price": 1e4}


def test_demand_counts_only_in_its_hours_and_a_store_shaves_only_those():
    kw = [90] * 16 + [50] * 5 + [90] * 3
    assert bill(site(kw, peak=demand(during=EVENING))) == approx(500)
    assert optimum(site(kw, peak=demand(during=EVENING), store=battery())) == approx(420)
    assert bill(site(kw, peak=demand(during={"16:00": 1, "21:30": 0}))) == approx(900)


@pytest.mark.parametrize(
    ("kw", "paid_kw", "cost"),
    [(15, 0, 150), (30, 0, 200 + 40), (70, 0, 200 + 120 + 300), (70, 30, 80 + 300), (9, 60, 0)],
)
def test_demand_in_tiers(kw, paid_kw, cost):
    tiers = [{"above_kw": 20, "price": 4}, {"above_kw": 50, "price": 15}]
    assert bill(site([5] * 23 + [kw], peak=demand(tiers=tiers, paid_kw=paid_kw))) == approx(cost)
    by_days = demand(tiers=tiers, paid_kw=paid_kw, period=None, billing_days=4)
    assert bill(site([kw] + [5] * 23, peak=by_days)) == approx(cost / 4)


def test_a_ratchet_recalls_what_was_drawn_and_not_what_was_billed():
    charge = demand(ratchet_share=0.8, ratchet_periods=2, earlier_peaks_kw=[50, 75])
    table = play(plant := site(daily(10, 10, 100, 10, 90, 10, 10, 10), peak=charge))
    billed_kw = [60, 40, 100, 80, 90, 72, 72, 10]
    assert table["cost"].to_numpy().reshape(-1, 24).sum(axis=1) == approx(10 * np.array(billed_kw))
    assert optimum(plant) == approx(10 * sum(billed_kw))


def test_a_ratchet_with_hours_of_its_own_recalls_another_season():
    july = [{"months": [7], "00:00": 1}, {"00:00": 0}]
    for share, kw in ((0.5, 10), ({"00:00": 0.5}, 40)):
        charge = demand(during=july, ratchet_share=share)
        assert bill(site(daily(80, 10), "2024-06-30", peak=charge)) == approx(10 * kw)


def test_the_optimum_runs_a_generator_today_to_spare_tomorrows_ratchet():
    """A kW of today's peak costs 1.5 now and 1.5 tomorrow; the generator makes it for 2."""
    plant = site([40] + [0] * 47, peak=demand(price=1.5, ratchet_share=1), generator=GENERATOR)
    assert (play(plant)["cost"].sum(), optimum(plant)) == approx((120, 80))


@pytest.mark.parametrize(
    ("start", "minutes", "kw"),
    [("00:00", 15, 80), ("00:00", 30, 60), ("00:00", 60, 35), ("00:15", 30, 80), ("00:00", 5, 80)],
)
def test_demand_is_the_mean_over_each_window_of_the_clock(start, minutes, kw):
    charge = demand(window_minutes=minutes, period=None, billing_days=1)
    plant = site([80, 40] + [10] * 94, f"2024-06-03 {start}", step_minutes=15, peak=charge)
    assert bill(plant) == approx(10 * kw)


def test_a_demand_charge_bills_the_peak_pro_rata_and_a_store_shaves_it():
    charge = DemandCharge(supply="grid", price=60, paid_kw=20)
    plant = shop(
        frame(kw=[50] * 10 + [80] + [50] * 13), demand_kw="kw", peak=charge, store=battery()
    )
    table = play(plant)
    assert table["peak.rise_cost"].tolist()[:11] == approx([60] + [0] * 9 + [60])
    assert optimum(plant) == approx(1230 + 2 * (70 - 20))


def test_each_billing_period_has_its_own_peak():
    charge = DemandCharge(supply="grid", price=10, billing_days=2)
    series = frame(3, kw=[50] * 24 + [60] * 24 + [30] * 24)
    plant = shop(series, 0, "kw", fields={"episode_days": 3}, peak=charge)
    assert play(plant)["cost"].sum() == optimum(plant) == approx(600 + 150)


def test_reserving_a_peak_pays_over_a_day_what_no_single_hour_would():
    """A kW of peak costs 5, and saves 1 an hour against the generator."""
    generator = Supply(carrier="power", price=2, max_kw=99)
    plant = shop(max_kw=100, generator=generator, peak=DemandCharge(supply="grid", price=150))
    assert play(plant)["cost"].sum() == approx(2400)
    assert play(plant, [[0.5]])["cost"].sum() == optimum(plant) == approx(1200 + 250)


def evenings(*kw):
    """1 kW, and each day's peak at 18:00 and, a little lower, at 19:00."""
    return np.ravel([[1] * 18 + [peak, 0.9 * peak] + [1] * 4 for peak in kw])


@pytest.mark.parametrize(
    ("start", "kw", "cost"),
    [
        ("2024-06-03", (3, 9, 2, 6, 12), 9 * 5),
        ("2024-06-03", (12, 9, 6, 3, 2), 9 * 5),
        ("2024-06-03", (4, 8), 6 * 2),  # fewer days than peaks
        ("2024-06-27", (2, 4, 5, 6, 7), 5 * 4 + 7 * 30 / 31),
    ],
)
def test_demand_is_the_mean_of_the_highest_daily_peaks(start, kw, cost):
    peak = DemandCharge(supply="grid", price=30, daily_peaks=3)
    assert bill(site(evenings(*kw), start, peak=peak)) == approx(cost)


@pytest.mark.parametrize(
    ("kw", "paid_kw", "fee"),
    [(0, 0, 60), (2, 0, 60), (2.001, 0, 150), (5, 0, 150), (900, 0, 270), (6, 3, 120), (1, 2, 0)],
)
def test_a_fee_in_steps_holds_up_to_and_including_the_next_step(kw, paid_kw, fee):
    assert bill(site(kw, peak=demand(price=None, steps=STEPS, paid_kw=paid_kw))) == approx(fee)


@pytest.mark.parametrize("price", [0.1, -0.1])
@pytest.mark.parametrize("max_kw", [19, 997])
def test_single_precision_actions_can_sit_on_the_edge_of_a_step(max_kw, price):
    """The ceiling cuts the battery's charging to what 5 kW leave."""
    kw = np.random.default_rng(0).uniform(0.5, 1.5, 72)
    peak = DemandCharge(supply="grid", steps=STEPS, daily_peaks=3)
    store = battery(max_kwh=1000, initial_kwh=0, end="free")
    plant = shop(frame(3, kw=kw), price, "kw", max_kw, UNBROKEN, peak=peak, store=store)
    assert plant.task().action_names == ("grid.ceiling", "store")
    for level_kw, fee in ((5, 150), (5.002, 270)):
        table = play(plant, np.float32([[1 - level_kw / max_kw, 1]] * 72))
        assert table["grid.import_kw"].to_numpy() == approx(level_kw, abs=1e-4)
        assert table.filter(regex=r"peak\..*_cost").sum().sum() == approx(fee * 3 / 30)


def test_the_optimum_shaves_to_a_step_only_if_the_fee_pays_for_it():
    """Down to a mean of 5 kW it takes 3 kWh, which save 120 · 3 / 30 = 12."""
    peak = DemandCharge(supply="grid", steps=STEPS, daily_peaks=3)
    kw = np.ravel([[3] * 23 + [kw] for kw in (4, 6, 8)])
    for price, cost in ((2, 15 + 3 * 2), (5, 27)):
        generator = Supply(carrier="power", price=price, max_kw=4)
        assert optimum(site(kw, peak=peak, generator=generator)) == approx(cost)


def test_by_default_no_load_is_shed_to_reach_a_lower_step():
    peak = DemandCharge(supply="grid", steps=STEPS, daily_peaks=3)
    series = frame(3, kw=evenings(6, 6, 6))
    best = Oracle(
        shop(series, 0.1, "kw", 20, UNBROKEN | {"penalty_price": None}, peak=peak)
    ).solve()
    assert (best.status, best.cost) == ("optimal", approx(0.1 * 3 * (22 + 6 + 5.4) + 27))


def test_an_unbroken_plant_pays_the_months_peak_in_full():
    kw = np.full(30 * 24, 60)
    kw[11 * 24 + 17] = 150
    peak = DemandCharge(supply="grid", price=20)
    store = battery(max_kwh=100, initial_kwh=50, max_charge_kw=50, max_discharge_kw=50)
    plant = shop(
        frame(30, start="2024-06-01", kw=kw), 0, "kw", 200, UNBROKEN, peak=peak, store=store
    )
    assert play(plant)["cost"].sum() == approx(20 * 150)
    assert optimum(plant) == approx(20 * 100)


def test_an_unbroken_plant_pays_only_for_the_peak_that_it_draws():
    """A kW costs 30 · 2 / 30, and spares 48 kWh of the generator at 0.1. No hour pays for it."""
    generator = Supply(carrier="power", price=0.1, max_kw=99)
    peak = DemandCharge(supply="grid", price=30)
    plant = shop(frame(2), 0, 10, fields=UNBROKEN, peak=peak, generator=generator)
    assert plant.task().action_names == ("grid.floor",)
    assert play(plant)["cost"].sum() == approx(48)
    assert play(plant, [[1]] * 48)["cost"].sum() == approx(20)
    assert optimum(plant) == approx(20)


def test_the_bill_of_four_months_with_a_clock_change():
    """2 kW throughout, and in each month's first and last hour and on its 10th, N · (2, 4, 3)."""
    time = pd.date_range("2025-01-01", "2025-05-01", freq="h", tz="Europe/Oslo", inclusive="left")
    times_month = np.select(
        [(time.day == 1) & (time.hour == 0), time.is_month_end & (time.hour == 23)],
        [2, 4],
        3 * ((time.day == 10) & (time.hour == 12)),
    )
    series = pd.DataFrame({"time": time, "kw": np.maximum(times_month * time.month, 2)})
    charges = {
        "standing": FixedCharge(price=7),
        "peak": DemandCharge(supply="grid", price=10),
        "capacity": DemandCharge(supply="grid", steps=STEPS, daily_peaks=3),
        "tiers": energy((1400, 1), period="month", price=0),
    }
    plant = shop(series, 0, "kw", fields=UNBROKEN | {"timezone": "Europe/Oslo"}, **charges)
    kwh = [2 * hours + 9 * month - 6 for month, hours in enumerate([744, 672, 743, 720], start=1)]
    bills = 7 + np.array([40, 80, 120, 160]) + [150, 270, 270, 270] + np.fmax(kwh, 1400) - 1400
    cost = play(plant)["cost"]
    assert cost.groupby(cost.index.month).sum().tolist() == approx(bills)
    assert Oracle(plant).solve(0).cost == approx(bills.sum())
