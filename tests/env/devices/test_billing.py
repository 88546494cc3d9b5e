"""What all charges share: periods and meters, against arithmetic done by hand."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from bills import bill, daily, demand, energy, site
from memg_baselines import Oracle
from memg_env import FixedCharge, InputError
from plants import battery, frame, play, shop

EVENING = {"16:00": 1, "21:00": 0}


@pytest.mark.parametrize(
    ("start", "period", "share"),
    [
        ("2024-02-28", "month", 2 / 29 + 1 / 31),
        ("2023-02-28", "month", 1 / 28 + 2 / 31),
        ("2024-12-31 18:00", "year", 0.25 / 366 + 2.75 / 365),
        ("2024-06-30 12:30", "month", 0.5 / 30 + 2.5 / 31),
        ("2024-06-30 12:00", "day", 3),
    ],
)
def test_each_charge_is_prorated_by_the_share_of_its_period(start, period, share):
    assert bill(site(daily(5, 5, 5), start, fee=FixedCharge(price=7, period=period))) == approx(
        7 * share
    )
    assert bill(site(daily(5, 5, 5), start, peak=demand(period=period))) == approx(50 * share)
    tiered = energy((60, 3), period=period, price=0)
    assert bill(site(daily(5, 5, 5), start, kwh=tiered)) == approx(3 * (360 - 60 * share))


@pytest.mark.parametrize(("first", "hours"), [("2024-03-01", 743), ("2024-10-01", 745)])
def test_a_month_in_which_the_clocks_change_is_one_month(first, hours):
    """32 days hold the month, and the rest of their 768 hours in the next one, of 30 days."""
    time = pd.date_range(first, periods=32 * 48, freq="30min", tz="Europe/Berlin")
    kw = np.where(np.arange(len(time)) == 2 * hours - 1, 9, 5)  # in the month's last step
    charges = {
        "month": FixedCharge(price=30),
        "day": FixedCharge(price=1, period="day"),
        "peak": demand(period="month"),
        "kwh": energy((100, 1), period="month", price=0, tiers_per_day=True),
    }
    fields = {"episode_days": 32, "step_minutes": 30}
    table = play(shop(pd.DataFrame({"time": time, "kw": kw}), 0, "kw", fields=fields, **charges))
    in_month = [table.filter(regex=rf"^{n}\..*_cost")[: 2 * hours].sum().sum() for n in charges]
    assert in_month == approx([30, 31, 90, 5 * hours + 2 - 3100])
    rest_days = (768 - hours) / 24
    assert table["cost"][2 * hours :].sum() == approx(rest_days * (1 + 1 + 50 / 30 + 20))


def test_each_episode_finds_its_own_place_in_the_month():
    series = frame(4, start="2024-06-28", kw=daily(1, 2, 3, 4))
    plant = shop(series, 0, "kw", fields={"episode_days": 2}, peak=demand(period="month"))
    paid = [play(plant, episode=episode)["cost"].sum() for episode in (0, 1)]
    assert paid == approx([20 * 2 / 30, 30 / 30 + 40 / 31])


def test_charges_share_what_they_observe_and_the_hold_on_their_meter():
    month = {"period": "month", "during": EVENING}
    plant = site(
        10,
        peak=demand(**month, ratchet_share=0.5),
        other=demand(**month),
        kwh=energy((9, 2), **month),
        fee=FixedCharge(price=1, period="day"),
    )
    assert list(plant.days.names) == [
        "kw",
        "peak.month_goes_on",
        "peak.month_covered",
        "peak.during",
    ]
    assert plant.task().action_names == ("peak", "grid.ceiling", "other")


def test_an_agent_that_reserves_nothing_pays_the_bill_of_its_flows():
    plant = site(daily(10), kwh=energy((250, 3)), peak=demand(window_minutes=120), store=battery())
    assert plant.task().action_names == ("grid.ceiling", "peak", "store")
    assert play(plant, [[0, 0, 1]])["cost"].sum() == approx(240 + 150)
    assert Oracle(plant).solve(0).cost == approx(240 + 100)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: demand(billing_days=7), "either `period` or `billing_days`"),
        (lambda: demand(period="week"), "period: should be 'day', 'month' or 'year'"),
        (lambda: demand(during={"16:00": 2, "21:00": 0}), "during: should be 1 in the hours"),
        (lambda: demand(window_minutes=7), "should divide a day"),
        (lambda: demand(earlier_peaks_kw=[5]), "needs a ratchet_share"),
        (lambda: demand(tiers=[{"above_kwh": 5, "price": 1}]), "did you mean 'above_kw'"),
        (lambda: energy((9, 1), (9, 2)), "each above_kwh must be higher"),
        (lambda: energy(tiers_per_day=True), "needs `tiers`"),
        (lambda: site(5, peak=demand(ratchet_share=80)), "ratchet_share: should be from 0 to 1"),
        (lambda: site(5, peak=demand(window_minutes=90)), "no whole number of steps"),
        (lambda: site(0.5, peak=demand(during="kw")), "should hold only 0 and 1"),
        (lambda: site(5, kwh=energy(supply="gird")), "did you mean 'grid'"),
    ],
)
def test_a_wrong_charge_is_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()
