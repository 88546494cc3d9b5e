"""Outages and loads' own prices, against hand arithmetic."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle
from memg_env import (
    Converter,
    Hub,
    InputError,
    Interruptible,
    Link,
    Load,
    Multimode,
    Outages,
    Plant,
    Renewable,
    Shift,
    Supply,
    Trading,
)
from memg_env.simulator.config import EnvConfig
from memg_env.simulator.hub_costs import HubCosts
from memg_env.simulator.simulator import Simulator
from memg_experiments import flexibility
from memg_experiments.sites.plant_check import inspect_plant
from plants import battery, frame, optimum, play, shop

STEPS = pytest.mark.parametrize("minutes", [60, 15])


def hours(minutes, *marked):
    return np.isin(np.arange(24), marked).repeat(60 // minutes).astype(float)


def devices_of_clinic():
    return {
        "grid": Supply(carrier="power", price=1, max_kw=100, export_price=0.5, max_export_kw=50),
        "cuts": Outages(supply="grid", column="out"),
        "ward": Load(carrier="power", demand_kw=4, unserved_price=50),
        "office": Load(carrier="power", demand_kw=6, unserved_price=5),
    }


def clinic(out, minutes=60, columns=None, **devices):
    """10 kW at a price of 1: 4 kW that are worth 50, and 6 kW that are worth 5."""
    series = frame(1, minutes, out=hours(minutes, *out), **columns or {})
    devices = devices_of_clinic() | devices
    return Plant(series=series, step_minutes=minutes, penalty_price=20, devices=devices)


def reached(plant):
    """The optimum, which its actions must reach in single precision."""
    best = Oracle(plant).solve(0)
    assert (best.status, best.warnings) == ("optimal", [])
    assert play(plant, best.actions.astype(np.float32))["cost"].sum() == approx(best.cost, abs=2e-3)
    return best


@STEPS
def test_each_load_pays_its_own_price_and_the_dearest_is_served_first(minutes):
    plant = clinic(
        [10, 11],
        minutes,
        pv=Renewable(carrier="power", available_kw=5),
        lift=Load(carrier="power", demand_kw=2),
    )
    # The 5 kW of PV serve the ward and half the lift, which is worth the penalty price.
    for table in (play(plant), reached(plant).table):
        kwh = table.sum() * minutes / 60
        assert kwh[
            ["ward.unserved_kw", "power.unserved_kw", "office.unserved_kw"]
        ].tolist() == approx([0, 2, 12])
        assert table["office.unserved_cost"].sum() == approx(60)
        assert table["penalty_kwh"].sum() == approx(14)
        assert table["cost"].sum() == approx(22 * 7 + 2 * 20 + 12 * 5)
        assert table["grid.out"].tolist() == hours(minutes, 10, 11).tolist()


def test_an_outage_stops_exports_too():
    table = play(clinic([3], pv=Renewable(carrier="power", available_kw=30)))
    assert table["grid.export_kw"].tolist() == approx(20 * (1 - hours(60, 3)))


@STEPS
def test_a_battery_is_held_back_for_the_critical_load(minutes):
    plant = clinic([10, 11, 12, 13], minutes, store=battery(max_kwh=20, initial_kwh=0))
    # Of its 20 kWh the ward gets all the 16 that it needs, and the office 4 of its 24.
    assert reached(plant).cost == approx(200 + 20 + 20 * 5)
    assert play(plant)["cost"].sum() == approx(200 + 16 * 50 + 24 * 5)


@STEPS
def test_the_end_target_gives_way_to_a_dearer_load_alone(minutes):
    plant = clinic([22, 23], minutes, store=battery(max_kwh=20))
    # The ward's 8 kWh are missed at the end, at 20 each. The office's are cheaper left unserved.
    expected = 220 + 8 * 20 + 12 * 5
    assert reached(plant).cost == approx(expected)
    # The guard does not know that the outage will last, so it lets 10 kWh go in the first hour.
    cost = 220 + (10 + 4) * 20 + 6 * 5
    assert play(plant, -hours(minutes, 22, 23))["cost"].sum() == approx(cost)


@pytest.mark.parametrize(("minutes", "lossy"), [(15, False), (60, True)])
def test_the_optimum_does_not_charge_while_load_is_unserved(minutes, lossy):
    store = battery(initial_kwh=10, min_kwh=10, max_kwh=20, end="free", loss_per_hour=0.01 * lossy)
    sun = {"sun": 10 * hours(minutes, 0)}
    plant = clinic(
        [0, 1], minutes, sun, pv=Renewable(carrier="power", available_kw="sun"), store=store
    )
    # Keeping 4 kWh of the sun from the office would serve the ward, but no action does that.
    # A top-up of 0.1 kWh an hour comes from the office, then from nowhere at 500, then the grid.
    top_up_kwh = lossy * 10 * (1 - 0.99 ** (minutes / 60)) * 60 / minutes
    assert reached(plant).cost == approx(
        220 + 4 * 50 + 6 * 5 + top_up_kwh * (5 + 500 + 22), rel=1e-6
    )


def test_where_no_action_reaches_the_optimum_the_warning_names_the_load():
    plant = clinic(
        [0, 1],
        columns={"sun": 10 * hours(60, 0), "cold": 12 * hours(60, 1)},
        pv=Renewable(carrier="power", available_kw="sun"),
        chiller=Converter(input="power", outputs={"cold": 3}, max_kw={"power": 10}),
        ice=battery(carrier="cold", initial_kwh=0, max_charge_kw=20, max_discharge_kw=20),
        freezer=Load(carrier="cold", demand_kw="cold"),
    )
    best = Oracle(plant).solve(0)
    # It takes 4 kWh from the office for 12 kWh of ice; in the env the freezer goes without.
    assert (best.bound, best.cost) == approx((450 + 4 * 5, 450 + 12 * 20))
    assert "4 kWh of office unserved to spare a dearer cost" in best.warnings[0]


def test_a_load_that_is_cheaper_than_its_energy_is_warned_of():
    plant = clinic(
        [], office=Load(carrier="power", demand_kw=6, unserved_price=0.5), store=battery()
    )
    (warning,) = Oracle(plant).solve(0).warnings
    assert "144 kWh of office" in warning
    assert "Raise its unserved_price to 2 or more" in warning
    assert [w for w in inspect_plant(plant)["warnings"] if "unserved_price of office is 0.5" in w]
    assert not [w for w in inspect_plant(clinic([]))["warnings"] if "on purpose" in w]


def test_check_tells_outages_from_shortages():
    grid = Supply(carrier="power", price=1, max_kw="limit")
    found = inspect_plant(clinic([2, 3, 9], columns={"limit": 10 - 7 * hours(60, 5)}, grid=grid))
    assert found["shortages"] == [{"time": "2024-06-03 05:00", "carrier": "power", "kw": approx(7)}]
    assert "2 outages, of 3 h in all" in found["notes"][-1]


def test_a_very_cheap_load_still_comes_before_a_request():
    plant = clinic(
        [0],
        pv=Renewable(carrier="power", available_kw=10),
        office=Load(carrier="power", demand_kw=6, unserved_price=1e-4),
        store=battery(),
    )
    assert play(plant, [1])["office.unserved_kw"].iloc[0] == approx(0)


@STEPS
def test_demand_response_lowers_what_its_own_load_leaves_unserved(minutes):
    plant = clinic(
        [5],
        minutes,
        later=Shift(load="ward", up_share=0.5, down_share=0.5, price=0),
        dim=Interruptible(load="office", down_share=0.5, max_kw=3, price=2),
    )
    best = reached(plant)
    assert best.cost == approx(230 + 2 + 2 * 50 + 3 * 2 + 3 * 5)
    assert best.costs["ward.unserved"] == approx(100)


def test_shifted_load_that_is_never_made_up_costs_its_own_price():
    plant = clinic([23], later=Shift(load="ward", up_share=0.5, down_share=0.5, price=0))
    table = play(plant, -hours(60, 22))
    assert table["later.advanced_target_cost"].sum() == approx(2 * 50)
    assert reached(plant).cost == approx(230 + 2 + 2 * 50 + 6 * 5)


def test_hubs_share_an_outage_and_the_critical_load_gets_the_neighbours_power():
    own = devices_of_clinic()
    shop = {name: own[name] for name in ("grid", "cuts", "office")}
    shop["pv"] = Renewable(carrier="power", available_kw=6)
    own["later"] = Shift(load="ward", up_share=0.5, down_share=0.5, price=0)
    del own["office"]
    plant = Plant(
        series=frame(out=hours(60, 23)),
        penalty_price=20,
        hubs={"clinic": Hub(devices=own), "shop": Hub(devices=shop)},
        trading=Trading(carrier="power", price=1, max_kw=10),
    )
    assert list(plant.task().network.outages) == ["clinic.cuts.out"]
    last = play(plant).iloc[-1]
    assert last[["clinic.ward.unserved_kw", "shop.office.unserved_kw"]].tolist() == approx([0, 4])
    simulator = Simulator(plant, EnvConfig(split="test"))
    simulator.reset({"episode": 0})
    for action in -hours(60, 22):
        simulator.step([action])
    # The clinic buys 4 kWh and misses 2 at 50; the shop sells them, and leaves 4 unserved at 5.
    assert HubCosts(plant.task().network).of_last_step(simulator) == approx([104, 16])
    assert simulator.state.outcome[0, 0] == approx(120)


def test_a_column_may_say_true_and_false():
    plant = clinic([]).replace(
        series=frame(1).assign(out=np.where(hours(60, 2, 3), "TRUE", "False"))
    )
    assert plant.days[0]["cuts.out"].tolist() == hours(60, 2, 3).tolist()


def test_two_kinds_of_outage_add_up_on_a_supply_without_a_limit():
    plant = clinic(
        [1, 2],
        columns={"works": hours(60, 2, 3)},
        grid=Supply(carrier="power", price=1, max_kw=np.inf, max_export_kw=np.inf),
        works=Outages(supply="grid", column="works", announced=True),
    )
    assert play(plant)["grid.out"].tolist() == hours(60, 1, 2, 3).tolist()
    assert reached(plant).cost == approx(210 + 3 * 230)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({}, "either a `column`, or both"),
        ({"per_year": 3}, "either a `column`, or both"),
        ({"column": "out", "seed": 1}, "seed: has no effect"),
        ({"per_year": 3, "mean_hours": 0.5}, "mean_hours: should be greater than or equal to 1"),
        ({"per_year": 900, "mean_hours": 9}, "room for 876 outages"),
        ({"column": "half"}, r"03 04:00\), column 'half': should be 1 in an outage"),
        ({"column": "out", "supply": "ward"}, "no supply named 'ward'"),
    ],
)
def test_bad_outages_are_refused(fields, message):
    with pytest.raises(InputError, match=message):
        clinic([], columns={"half": hours(60, 4) / 2}, cuts=Outages(**{"supply": "grid"} | fields))


def test_flexibility_sheds_no_load_in_place_of_a_cheaper_one():
    plant = clinic(
        [10],
        gas=Supply(carrier="gas", price=0.1, max_kw=2),
        engine=Converter(input="gas", outputs={"power": 0.5}, max_kw={"gas": 2}),
        stove=Load(carrier="gas", demand_kw=2, unserved_price=10),
    )
    # The engine gives the ward 1 kW. 1 kW of gas for the stove would serve as many kWh.
    study = flexibility(plant, carriers=("power", "gas"), hours=[10], points=2)
    assert study.tables["envelope"].loc[10, "gas_lowest_kw"] == approx(2, abs=1e-4)


def maintained(name, device, **others):
    """It is out in every second hour, by one of two columns."""
    series = frame(one=[0, 1, 0, 0], other=[0, 0, 0, 1])
    works = {column: Outages(device=name, column=column) for column in ("one", "other")}
    return shop(series, **{name: device}, **works, **others)


HEAT = {
    "tap": Load(carrier="heat", demand_kw=9),
    "town": Supply(carrier="heat", price=5, max_kw=9),
}
MODES = {"warm": {"heat": 3}, "cool": {"cold": 3}}


@pytest.mark.parametrize(
    ("device", "others", "costs"),
    [
        (Renewable(carrier="power", available_kw=60, curtailment_price=2), {}, (20, 50)),
        (Converter(input="power", outputs={"heat": 3}, max_kw={"heat": 9}), HEAT, (53, 95)),
        (Multimode(input="power", modes=MODES, max_kw={"power": 3}), HEAT, (53, 95)),
        (Link(carriers=("power", "heat"), max_kw=9), HEAT, (59, 95)),
    ],
)
def test_any_unit_can_be_out(device, others, costs):
    plant = maintained("unit", device, **others)
    table = play(plant)
    assert table["cost"].tolist() == pytest.approx(list(costs) * 12)
    assert table["unit.out"].tolist() == [0, 1] * 12
    assert optimum(plant) == pytest.approx(12 * sum(costs))


def test_a_store_that_is_out_follows_no_request():
    table = play(maintained("battery", battery(end="free")), [-0.5, -0.5, 1, 1])
    assert table["battery.energy_kwh"].tolist()[:4] == pytest.approx([15, 15, 25, 25])
    assert table["override.battery.outage_kw"].tolist()[:4] == pytest.approx([0, 5, 0, -10])


def test_a_store_is_charged_ahead_of_announced_works():
    works = Outages(device="car", column="works", announced=True)
    car = battery(due_kwh={"04:00": 40})
    table = play(shop(frame(works=[0, 0, 1, 1] + [0] * 20), car=car, works=works))
    assert table["car.charge_kw"].tolist()[:4] == pytest.approx([10, 10, 0, 0])


def test_like_units_trip_independently():
    stores = {name: battery() for name in ("one", "two")}
    trips = {f"{name}_trips": Outages(device=name, per_year=900, mean_hours=2) for name in stores}
    table = play(shop(frame(7), **stores, **trips, fields={"episode_days": 7}))
    assert 0 < (table["one.out"] * table["two.out"]).sum() < table["one.out"].sum() / 2


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({}, "either the `supply` or the `device`"),
        ({"device": "gird"}, "no device named 'gird'; did you mean 'grid'"),
        ({"device": "load"}, "'load' is no supply, unit, link or store"),
    ],
)
def test_an_outage_needs_a_device_that_can_fail(fields, message):
    with pytest.raises(InputError, match=message):
        shop(frame(out=0), cuts=Outages(column="out", **fields)).task()
