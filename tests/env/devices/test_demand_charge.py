"""Demand charges, against arithmetic done by hand."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from bills import bill, daily, demand, site
from memg_env import DemandCharge, Supply
from plants import battery, frame, optimum, play, shop

EVENING = {"16:00": 1, "21:00": 0}
GENERATOR = Supply(carrier="power", price=2, max_kw=99)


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
