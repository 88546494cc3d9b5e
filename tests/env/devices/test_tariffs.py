"""Tariffs, demand charges and emissions against arithmetic done by hand."""

import pytest
from pytest import approx  # noqa: PT013

from memg_env import Converter, DemandCharge, Emissions, Load, MicrogridEnv, Splits, Supply
from plants import battery, frame, optimum, play, shop


def test_a_tariff_by_season_weekday_and_critical_day_takes_the_first_table_that_applies():
    price = [
        {"dates": ["2024-06-03"], "00:00": 1, "18:00": 9},
        {"weekdays": ["sat"], "00:00": 2},
        {"months": [6, 7, 8], "00:00": 3},
        {"00:00": 4},
    ]
    plant = shop(frame(4, start="2024-05-31"), price, fields={"episode_days": 4})
    assert play(plant)["series.grid.price"].tolist()[18::24] == [4, 2, 3, 9]
    assert optimum(plant) == approx(50 * (24 * 9 + 18 + 6 * 9))


def test_a_real_time_price_is_forecast_and_not_shown_ahead():
    fields = {"published": [], "splits": Splits(test_from="2024-06-04")}
    env = MicrogridEnv(shop(frame(2, p=[1] * 24 + [2] * 24), "p", fields=fields), split="test")
    assert env.task.decode(env.reset()[0]).outlook["p"][:3] == approx([2, 1, 1])


def test_a_scheduled_tie_line_limit_is_seen_ahead_and_stored_for():
    plant = shop(
        max_kw={"00:00": 99, "22:00": 42}, store=battery(initial_kwh=0, throughput_price=0.1)
    )
    env = MicrogridEnv(plant)
    assert env.task.decode(env.reset()[0]).outlook["grid.max_kw"][21:23] == approx([99, 42])
    assert play(plant)["penalty_kwh"].sum() == approx(16)
    assert optimum(plant) == approx(1200 + 3.2)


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


def test_each_pollutant_is_priced_and_steers_the_dispatch():
    plant = shop(
        green=Supply(carrier="power", price=1.3, max_kw=20),
        co2=Emissions(price=0.25, kg_per_kwh={"grid": 0.8}),
        nox=Emissions(price=100, kg_per_kwh={"grid": 0.002}),
    )
    first = play(plant).iloc[0]
    assert first[["co2.step_kg", "co2.base_cost", "nox.base_cost"]].tolist() == approx([24, 6, 6])
    assert optimum(plant) == approx(24 * (26 + 42))


@pytest.mark.parametrize(
    ("quota_kg", "cost"),
    [(1300, -100), (1150, 50), (950, 50 * 1.5 + 225), (600, 200 * 2 + 100 * 5.5)],
)
def test_the_stepped_carbon_price_follows_equation_26(quota_kg, cost):
    carbon = Emissions(price=1, kg_per_kwh={"grid": 1}, quota_kg=quota_kg, step_kg=100)
    plant = shop(price=0, carbon=carbon)
    assert play(plant)["cost"].sum() == approx(cost)
    assert optimum(plant) == approx(cost)


def test_the_action_caps_emissions_so_that_the_optimum_avoids_a_dear_step():
    """Grid power costs 1.2 for the first 700 kg, and 1.4 after that; green power costs 1.3."""
    carbon = Emissions(price=0.2, kg_per_kwh={"grid": 1}, step_kg=700, step_growth=1)
    plant = shop(max_kw=100, green=Supply(carrier="power", price=1.3, max_kw=99), carbon=carbon)
    assert play(plant, [0.8])["grid.import_kw"].tolist()[:2] == approx([20, 50])
    assert optimum(plant) == approx(700 * 1.2 + 500 * 1.3)


def test_power_to_gas_earns_a_carbon_credit():
    plant = shop(
        carbon=Emissions(price=1, kg_per_kwh={"grid": 0.5, "electrolyser": -0.2}),
        electrolyser=Converter(input="power", outputs={"gas": 0.5}, max_kw={"power": 99}),
        kitchen=Load(carrier="gas", demand_kw=10),
    )
    assert optimum(plant) == approx(24 * (70 + 35 - 4))


@pytest.mark.parametrize(
    ("start", "step_minutes"), [("00:00", 60), ("00:00", 20), ("00:45", 60), ("23:50", 15)]
)
def test_each_price_is_billed_for_the_minutes_that_it_holds(start, step_minutes):
    price = {"00:30": 0.1, "04:30": 0.4, "17:10": 3.0, "17:35": 0.4}
    series = frame(1, step_minutes, f"2024-06-03 {start}")
    plant = shop(series, price, 6, fields={"step_minutes": step_minutes})
    bill = 6 * (4 * 0.1 + 20 * 0.4 + 25 / 60 * 2.6)
    assert (play(plant)["cost"].sum(), optimum(plant)) == approx((bill, bill))


def test_a_step_across_midnight_takes_each_days_table():
    price = [{"weekdays": ["sat"], "00:00": 5}, {"00:00": 1}]
    table = play(shop(frame(start="2024-05-31 00:15"), price))
    assert table["series.grid.price"].tolist() == [1] * 23 + [0.75 * 1 + 0.25 * 5]


def test_a_limit_that_changes_inside_a_step_holds_throughout_it():
    table = play(shop(max_kw={"00:00": 99, "10:45": 30, "11:15": 99}))
    assert table["grid.import_kw"].tolist()[9:13] == [50, 30, 30, 50]
