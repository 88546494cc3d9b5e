"""Bills by the period, against arithmetic done by hand."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle, solve_two_level
from memg_env import (
    Converter,
    DemandCharge,
    EnergyCharge,
    FixedCharge,
    InputError,
    Load,
    Plant,
    Renewable,
    Supply,
)
from memg_experiments import flexibility
from plants import battery, frame, optimum, play, shop

EVENING = {"16:00": 1, "21:00": 0}
GENERATOR = Supply(carrier="power", price=2, max_kw=99)


def site(kw, start="2024-06-03", price=0, step_minutes=60, days=None, **devices):
    """One episode, as long as `kw` is."""
    days = days or max(np.size(kw) * step_minutes // 1440, 1)
    fields = {"episode_days": days, "step_minutes": step_minutes, "penalty_price": 1e4}
    return shop(frame(days, step_minutes, start, kw=kw), price, "kw", fields=fields, **devices)


def daily(*kw):
    return np.repeat(kw, 24)


def bill(plant):
    """Of a plant that has no choice."""
    paid = play(plant)["cost"].sum()
    assert optimum(plant) == approx(paid)
    return paid


def demand(**fields):
    return DemandCharge(**{"supply": "grid", "period": "day", "price": 10} | fields)


def energy(*tiers, **fields):
    tiers = [{"above_kwh": kwh, "price": price} for kwh, price in tiers]
    return EnergyCharge(**{"supply": "grid", "period": "day", "price": 1, "tiers": tiers} | fields)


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


@pytest.mark.parametrize(
    ("tiers", "cost"),
    [
        ([(100, 2), (200, 5)], 100 + 200 + 200),
        ([(100, 0.5), (200, 0.1)], 100 + 50 + 4),
        ([(100, 0.5), (200, 5)], 100 + 50 + 200),
        ([(100, 5), (300, 0.1)], 100 + 700),
    ],
)
def test_energy_in_tiers_starts_anew_in_each_period(tiers, cost):
    assert bill(site(daily(10, 2), price=0.5, kwh=energy(*tiers))) == approx(cost + 48 + 144)


def test_energy_counts_only_in_its_hours_even_within_a_step():
    charge = energy((30, 2), during={"16:00": 1, "20:30": 0})
    assert bill(site(10, kwh=charge)) == approx(30 + 2 * 15)


def test_idle_turns_to_the_generator_once_the_dear_tier_begins():
    plant = site(10, kwh=energy((100, 3)), generator=GENERATOR)
    assert play(plant)["grid.import_kw"].tolist() == approx([10] * 10 + [0] * 14)
    assert optimum(plant) == approx(100 + 280)


def test_the_optimum_keeps_the_cheap_tier_for_the_hours_without_a_generator():
    generator = GENERATOR.replace(max_kw={"00:00": 99, "14:00": 0})
    plant = site(10, kwh=energy((100, 3)), generator=generator)
    assert plant.task().action_names == ("grid.ceiling",)
    assert (play(plant)["cost"].sum(), optimum(plant)) == approx((100 + 80 + 300, 280 + 100))


@pytest.mark.parametrize(("above_kwh", "cost"), [(50, 150 + 190), (130, 480)])
def test_the_optimum_buys_through_a_dear_tier_if_the_cheap_one_repays_it(above_kwh, cost):
    plant = site(10, kwh=energy((above_kwh, 1), price=3), generator=GENERATOR)
    assert plant.task().action_names == ("grid.floor",)
    assert (play(plant)["cost"].sum(), optimum(plant)) == approx((480, cost))


def solar(sun_kw, **charge):
    """It starts with its sun, so that the first thing it has is a surplus."""
    grid = Supply(carrier="power", price=0, max_kw=np.inf, max_export_kw=np.inf)
    pv = Renewable(carrier="power", available_kw={"00:00": sun_kw, "06:00": 0})
    return site(10, grid=grid, pv=pv, kwh=energy((50, 2), **charge))


@pytest.mark.parametrize(
    ("sun_kw", "surplus_price", "cost"),
    [
        (20, None, 50 + 260),
        (20, 0, 50 + 140),
        (35, 0, 30),
        (50, 0, 0),
        (50, 0.25, -15),
        (50, 4, -240),
    ],
)
def test_net_metering_offsets_a_periods_imports_and_pays_for_the_rest(sun_kw, surplus_price, cost):
    assert bill(solar(sun_kw, surplus_price=surplus_price)) == approx(cost)


def test_a_year_is_netted_across_its_months():
    grid = Supply(carrier="power", price=0, max_kw=99, max_export_kw=99)
    pv = Renewable(carrier="power", available_kw=[{"months": [6], "00:00": 14}, {"00:00": 0}])
    for period, cost in (("year", 240 - 96), ("month", 240 - 9.6)):
        charge = energy(period=period, surplus_price=0.1)
        assert bill(site(daily(10, 10), "2024-06-30", grid=grid, pv=pv, kwh=charge)) == approx(cost)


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


def test_only_a_periods_last_step_has_a_binary_to_decide():
    network = (plant := site(daily(1, 1, 1), kwh=energy((9, 0.5)))).task().network
    (binary,) = (flow for flow in network.flows.values() if flow.binary)
    assert binary.max_kw.evaluate(plant.episodes("test")[0]).sum() == 3


def test_a_hub_plans_against_its_own_tiers_under_two_level_dispatch():
    """Its first 100 kWh cost 1.5, and later ones 3.5; its generator makes them for 2."""
    works = {
        "grid": Supply(carrier="power", price=0.5, max_kw=50, seller="operator"),
        "load": Load(carrier="power", demand_kw=10),
        "generator": GENERATOR,
        "kwh": energy((100, 3)),
        "fee": FixedCharge(price=30),
    }
    mains = {"mains": Supply(carrier="power", price=0.2, max_kw=np.inf)}
    hubs = {"operator": {"devices": mains}, "works": {"devices": works}}
    result = solve_two_level(Plant(series=frame(), penalty_price=100, hubs=hubs))
    assert result.accounts["cost"].tolist() == approx([20 - 50, 150 + 280 + 1])


def test_flexibility_under_a_cost_cap_counts_the_tiers():
    """The optimum buys 100 kWh for 380 in all. Each one more or less adds 1."""
    engine = Converter(input="gas", outputs={"power": 1}, max_kw={"power": 99})
    pipe = Supply(carrier="gas", price=2, max_kw=99)
    plant = site(10, kwh=energy((100, 3)), engine=engine, pipe=pipe)
    study = flexibility(
        plant, carriers=("power", "gas"), cost_cap=1.1, hours=[23], boundary_hours=[]
    )
    totals = study.tables["envelope"].loc[23, ["power_lowest_total_kwh", "power_highest_total_kwh"]]
    assert totals.tolist() == approx([62, 138], abs=0.01)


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
