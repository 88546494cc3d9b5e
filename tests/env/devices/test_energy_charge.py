"""Energy charges and net metering, against arithmetic done by hand."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from bills import bill, daily, energy, site
from memg_baselines import solve_two_level
from memg_env import Converter, FixedCharge, Load, Plant, Renewable, Supply
from memg_experiments import flexibility
from plants import frame, optimum, play

GENERATOR = Supply(carrier="power", price=2, max_kw=99)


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
