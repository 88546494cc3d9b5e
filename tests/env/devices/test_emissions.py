"""Emissions, against arithmetic done by hand."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle
from memg_env import Converter, Emissions, InputError, Load, Supply
from physics import assert_physical
from plants import battery, frame, optimum, play, random_plant, shop, wild_actions, zoned_frame
from promises import check_bound_and_replay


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


@pytest.mark.parametrize("step_minutes", [60, 15])
def test_a_factor_may_be_a_column(step_minutes):
    """Idle emits 12 · 50 · (0.1 + 0.3) kg. The battery moves 20 kWh to the clean half."""
    series = frame(1, step_minutes, kg=np.repeat([0.1, 0.3], 720 // step_minutes))
    fields = {"step_minutes": step_minutes}
    co2 = Emissions(price=2, kg_per_kwh={"grid": "kg"})
    for device, idle, saving in ((co2, 480, 8), (co2.replace(step_kg=200), 480 + 20, 8 + 2)):
        plant = shop(series, price=0, fields=fields, battery=battery(), co2=device)
        assert play(plant)["cost"].sum() == approx(idle)
        assert optimum(plant) == approx(idle - saving)
    with pytest.raises(InputError, match="'kg'"):
        shop(series.assign(kg=-1.0), fields=fields, co2=co2)


@pytest.mark.parametrize("seed", [1, 2])
def test_random_plants_keep_their_promises_with_a_factor_in_a_column(seed):
    plant, rng = random_plant(seed), np.random.default_rng(seed)
    co2 = Emissions(price=0.2, kg_per_kwh={"grid": "kg", "pipe": 0.2}, step_kg=[None, 80][seed % 2])
    series = plant.series.assign(kg=rng.uniform(0, 1, len(plant.series)))
    plant = plant.replace(series=series, devices=plant.devices | {"co2": co2})
    best = check_bound_and_replay(plant, seed)
    assert_physical(plant, play(plant, wild_actions(rng, *best.actions.shape)))


def test_an_unbroken_plant_pays_the_surcharge_by_the_day_and_shows_no_larger_total():
    """1,200 kg on one day pass two steps of 500 kg, and 480 kg on the next pass none."""
    carbon = Emissions(price=1, kg_per_kwh={"grid": 1}, step_kg=500, step_growth=1)
    series = frame(4, kw=np.repeat([50, 20], 24))
    plant = shop(series, 0, "kw", fields={"episode_days": None}, carbon=carbon)
    table = play(plant)
    assert table["carbon.emitted_kg"].max() == approx(1200)
    assert [table["cost"].sum(), optimum(plant)] == approx([2 * (1680 + 700 + 200)] * 2)


def test_those_days_follow_the_wall_clock():
    """The second has 25 hours of 50 kg, and the two others 24."""
    carbon = Emissions(price=1, kg_per_kwh={"grid": 1}, step_kg=1200, step_growth=1)
    fields = {"episode_days": None, "timezone": "Europe/Berlin"}
    plant = shop(zoned_frame("2025-10-25", 4).iloc[:73], 0, fields=fields, carbon=carbon)
    assert play(plant, split="test")["carbon.surcharge_cost"].iloc[[23, 48, 72]].tolist() == approx(
        [0, 50, 0]
    )
    assert Oracle(plant).solve(0, "test").cost == approx(73 * 50 + 50)
