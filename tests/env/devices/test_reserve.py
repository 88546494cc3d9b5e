"""Spinning reserve, against arithmetic done by hand."""

import pytest
from pytest import approx  # noqa: PT013

from memg_env import (
    Converter,
    InputError,
    Link,
    Load,
    Plant,
    Renewable,
    Reserve,
    SharedLimit,
    Supply,
)
from memg_env.model.ledger import penalties_by_cause
from plants import battery, frame, optimum, play


def genset(kw, **fields):
    """It costs 1 a kWh, and a tenth of its rating for each hour that it runs."""
    fields = {"no_load_kw": kw / 5, "min_load_share": 0.1} | fields
    return Converter(input="oil", outputs={"power": 0.5}, max_kw={"power": kw}, **fields)


def island(demand_kw, reserve, penalty_price=1000, step_minutes=60, **devices):
    devices = {
        "tank": Supply(carrier="oil", price=0.5, max_kw=999),
        "large": genset(100),
        "small": genset(50),
        "town": Load(carrier="power", demand_kw="kw"),
        "spinning": Reserve(carrier="power", **reserve),
    } | devices
    series = frame(step_minutes=step_minutes, kw=demand_kw)
    return Plant(series=series, devices=devices, penalty_price=penalty_price, episode_days=1)


def running_kw(table, steps):
    return (100 * table["large.on"] + 50 * table["small.on"]).tolist()[:steps]


def test_the_cheapest_units_that_hold_a_share_of_the_load_run():
    plant = island([40, 41, 80, 81], {"load_share": 0.25})
    assert running_kw(play(plant), 4) == approx([50, 100, 100, 150])
    assert optimum(plant) == approx(6 * (242 + 5 + 10 + 10 + 15))


def test_idle_starts_the_agents_units_for_the_reserve():
    units = {"large": genset(100, start_cost=3), "small": genset(50, start_cost=1)}
    plant = island(90, {"min_kw": 20}, **units)
    table = play(plant)
    assert (running_kw(table, 24), table["penalty_kwh"].sum()) == (approx([150] * 24), 0)
    assert optimum(plant) == approx(24 * (90 + 15) + 4)


@pytest.mark.parametrize("carrier", ["power", "dc"])
def test_the_sun_needs_a_unit_beside_it(carrier):
    """The small unit gives its 5 kW, and its other 45 cover half of the sun's 85."""
    sun = {"pv": Renewable(carrier=carrier, available_kw=200)}
    sun |= {"inverter": Link(carriers=("dc", "power"), max_kw=200)} if carrier == "dc" else {}
    first = play(island(90, {"renewable_share": 0.5}, **sun)).iloc[0]
    assert (first["pv.output_kw"], first["spinning.required_kw"]) == approx((85, 42.5))
    assert first["cost"] == approx(5 + 5)


def test_the_others_stand_in_for_the_largest_unit():
    plant = island([45, 60], {"largest_unit": True})
    table = play(plant)
    assert running_kw(table, 2) == approx([150, 150])
    assert table["spinning.reserve_shortfall_kw"].tolist()[:2] == approx([0, 10])
    assert optimum(plant) == approx(12 * (105 + 30 + 10 * 100))


@pytest.mark.parametrize("step_minutes", [60, 15])
@pytest.mark.parametrize(("hours", "short_kw"), [(0.25, 0), (0.5, 1), (1, 11), (2, 16)])
def test_a_stores_headroom_is_bounded_by_its_energy(hours, short_kw, step_minutes):
    """It can deliver (25 − 5) / 2 = 10 kWh."""
    store = battery(min_kwh=5, initial_kwh=25, max_discharge_kw=30, discharge_efficiency=0.5)
    reserve = {"min_kw": 21, "duration_hours": hours, "providers": ["store"]}
    store = store.replace(max_kwh=99, max_charge_kw=0)
    table = play(island(40, reserve, step_minutes=step_minutes, store=store))
    assert table["spinning.reserve_shortfall_kw"].tolist() == approx([short_kw] * len(table))


def test_a_store_does_not_give_away_the_reserve_and_its_charging_is_headroom():
    store = battery(max_discharge_kw=30)
    reserve = {"min_kw": 12, "providers": ["store"]}
    table = play(island(40, reserve, store=store), [-1, -1, 1])
    assert table["store.energy_kwh"].tolist()[:3] == approx([12, 12, 22])
    empty = island(40, reserve, store=store.replace(initial_kwh=0))
    assert play(empty, [1])["spinning.reserve_shortfall_kw"].iloc[0] == approx(2)


def test_an_inverter_bounds_the_headroom_behind_it():
    """The sun takes 15 of its 20 kW, and gives way by 3 for the store's 8 kW of reserve."""
    devices = {
        "store": battery(),
        "pv": Renewable(carrier="power", available_kw=15),
        "hybrid": SharedLimit(carrier="power", members=["pv", "store"], max_out_kw=20),
    }
    table = play(island(40, {"min_kw": 8, "providers": ["store"]}, **devices))
    assert (table["pv.output_kw"].iloc[0], table["penalty_kwh"].sum()) == approx((12, 0))


def test_what_cannot_be_held_has_its_own_cause_and_sheds_no_load():
    town = Load(carrier="power", demand_kw="kw", unserved_price=50)
    plant = island([100, 140], {"min_kw": 25}, town=town)
    table = play(plant)
    assert table["town.unserved_kw"].sum() == 0
    assert penalties_by_cause(plant.task().network, table) == approx({"reserve_shortfall": 900})


def test_the_default_penalty_makes_the_optimum_hold_even_a_small_reserve():
    plant = island(91, {"min_kw": 10}, penalty_price=None)
    assert optimum(plant) == approx(24 * (91 + 15))


@pytest.mark.parametrize(
    ("demand_kw", "reserve", "message"),
    [
        (0, {"min_kw": 151}, "devices.spinning: min_kw: the plant can never hold"),
        ([100, 120], {"min_kw": 51}, "min_kw: the plant can never hold"),
        ([100, 120], {"load_share": 0.6}, "load_share: the plant can never hold"),
        (10, {"largest_unit": True, "providers": ["large"]}, "largest_unit: it takes a second"),
        (10, {"min_kw": 1, "providers": ["larg"]}, "providers: no converter or store 'larg'"),
        (10, {"load_share": 10}, "load_share: should be less than or equal to 1"),
        (10, {}, "needs a load_share"),
    ],
)
def test_an_impossible_reserve_is_refused_with_its_field(demand_kw, reserve, message):
    with pytest.raises(InputError, match=message):
        island(demand_kw, reserve).task()
