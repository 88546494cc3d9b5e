"""Ordinary operation: what units, stores and rooms do at an action of 0."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle
from memg_env import (
    Converter,
    DemandCharge,
    Load,
    MicrogridEnv,
    MicrogridVectorEnv,
    Outages,
    Renewable,
    Supply,
)
from memg_env.model.ledger import penalties_by_cause
from plants import battery, frame, known_case, optimum, play, shop
from random_units import cloudy_island, sound_plant
from responses import kiln

PIPE = Supply(carrier="gas", price=0.5, max_kw=999)


def engine(**fields):
    """It makes 20 to 40 kW, at 1 per kWh."""
    size = {"max_kw": {"power": 40}, "min_load_share": 0.5}
    return Converter(input="gas", outputs={"power": 0.5}, **size | fields)


def first(table, column, steps):
    return approx(table[column].tolist()[:steps], abs=1e-6)


def test_rooms_take_the_heat_of_a_running_pump():
    plant = known_case("thermostat-refuses-running-pump")
    table = play(plant)
    assert not table["penalty_kwh"].any()
    assert table["rooms.temperature_c"].between(20 - 1e-9, 23).all()
    assert optimum(plant) == approx(5.2966, abs=1e-4)


def test_an_on_off_pump_starts_for_the_thermostat():
    table = play(known_case("on-off-pump"))
    assert table["rooms.temperature_c"].between(20, 21.2).all()
    assert table["override.rooms.surplus_kw"].max() > 0


def test_a_start_cost_adds_one_start_to_a_gensets_day():
    fuel = 24 * 0.13 * (100 / 0.4 + 40)
    assert play(known_case("genset-and-battery"))["cost"].sum() == approx(fuel + 1)


@pytest.mark.parametrize(
    ("price", "start_cost", "kw"),
    [
        ([2, 2, 0.5, 0.5], 1, [40, 40, 0, 0]),
        ([2, 2, 0.5, 0.5], 300, [40, 40, 20, 20]),  # a day at its minimum loses only 240
        ([2, 2, 2, 2], 950, [40, 40, 40, 40]),
        ([2, 2, 2, 2], 970, [0, 0, 0, 0]),  # a day's running saves only 960
    ],
)
def test_a_unit_switches_if_a_day_at_these_prices_repays_it(price, start_cost, kw):
    plant = shop(frame(price=price), "price", pipe=PIPE, engine=engine(start_cost=start_cost))
    assert first(play(plant), "engine.power_output_kw", 4) == kw


@pytest.mark.parametrize("rules", [{"min_up_hours": 3}, {"ramp_down_kw": {"power": 5}}])
def test_a_cheap_unit_takes_on_no_more_than_the_load_will_bear(rules):
    def table(demand_kw):
        return play(shop(frame(kw=demand_kw), 2, "kw", pipe=PIPE, engine=engine(**rules)))

    assert table([50, 60])["engine.power_output_kw"].min() == approx(40)
    assert not table([50, 5])["penalty_kwh"].any()


def test_a_unit_runs_until_the_store_is_at_80_percent_and_rests_until_20():
    store = battery(max_kwh=75, initial_kwh=20, max_charge_kw=20)
    unit = engine(min_up_hours=2, min_down_hours=5)
    table = play(shop(demand_kw=5, max_kw=0, pipe=PIPE, engine=unit, battery=store))
    levels = [15, 30, 45, 60, 55, 50, 45, 40, 35, 30, 25, 20, 15, 30]
    assert first(table, "battery.energy_kwh", 14) == levels
    assert not table["penalty_kwh"].any()


@pytest.mark.parametrize("due_kwh", [5, 150])
@pytest.mark.parametrize("rules", [{"start_cost": 9}, {"ramp_up_kw": {"power": 5}}])
def test_a_unit_starts_in_time_for_a_level_that_is_due(due_kwh, rules):
    size = {"max_kwh": 250, "initial_kwh": 0, "max_charge_kw": 200}
    tank = battery(**size, end="free", due_kwh={"07:00": due_kwh})
    plant = shop(demand_kw=0, max_kw=0, pipe=PIPE, engine=engine(**rules), tank=tank)
    table = play(plant)
    assert not table["penalty_kwh"].any()
    assert table["tank.energy_kwh"].iloc[6] >= due_kwh - 1e-6
    assert optimum(plant) <= table["cost"].sum() + 1e-6


def sunny(unit, grid_kw=0, demand_kw=30, series=None, fields=None, **devices):
    """The sun covers the load in hours 1, 2 and 4, with a cloud between."""
    series = frame(sun=[0, 50, 50, 0, 50] + [0] * 19) if series is None else series
    pv = Renewable(carrier="power", available_kw="sun")
    return shop(series, 2, demand_kw, grid_kw, fields, pipe=PIPE, pv=pv, engine=unit, **devices)


@pytest.mark.parametrize(
    ("rules", "grid_kw", "kw"),
    [
        ({"start_cost": 1}, 0, [30, 0, 0, 30, 0, 30]),
        ({"min_down_hours": 3}, 0, [30, 20, 20, 30, 20, 30]),
        ({"min_down_hours": 3}, 29, [30, 20, 20, 30, 20, 30]),
        ({"min_down_hours": 3}, 30, [30, 0, 0, 0, 0, 30]),
        ({"max_starts_per_day": 2}, 0, [30, 0, 0, 30, 20, 30]),
        ({"ramp_up_kw": {"power": 6}, "initial_load_share": 1}, 0, [30, 24, 24, 30, 24, 30]),
    ],
)
def test_a_unit_stops_only_if_it_will_not_be_missed(rules, grid_kw, kw):
    table = play(sunny(engine(**rules), grid_kw))
    assert table["engine.power_output_kw"].tolist()[:6] == approx(kw, abs=1e-3)
    assert table["penalty_kwh"].sum() == approx(0, abs=1e-6)


@pytest.mark.parametrize(("kwh", "most_kw", "kw"), [(60, 30, 0), (59, 30, 20), (60, 29, 20)])
def test_a_unit_stops_if_a_store_can_carry_its_down_time(kwh, most_kw, kw):
    store = battery(max_kwh=60, initial_kwh=kwh, max_discharge_kw=most_kw, end="free")
    table = play(sunny(engine(min_down_hours=3), battery=store))
    assert first(table, "engine.power_output_kw", 2) == [30, kw]
    assert not table["penalty_kwh"].any()


def test_a_unit_in_reserve_charges_a_store_and_stops_before_it_is_fined():
    series = frame(sun=[0, 50, 50] + [0] * 21, kw=[30, 10, 10, 0, 0] + [30] * 19)
    store = battery(initial_kwh=25, end="free")
    table = play(sunny(engine(min_down_hours=3), 0, "kw", series, battery=store))
    assert first(table, "engine.power_output_kw", 6) == [30, 20, 0, 0, 0, 20]
    assert first(table, "battery.energy_kwh", 4) == [25, 35, 35, 35]
    assert not table["penalty_kwh"].any()


def test_a_reserve_gives_way_to_requests():
    plant = sunny(engine(min_down_hours=3), battery=battery(max_discharge_kw=20, end="free"))
    assert first(play(plant, [[0, 0], [-1, 0]]), "engine.power_output_kw", 2) == [30, 0]
    assert first(play(plant, [[0, 0], [0, -1]]), "engine.power_output_kw", 2) == [30, 0]


def test_a_backup_unit_stays_on_until_the_grid_is_back():
    series = frame(sun=[0, 50, 0, 50] + [0] * 20, out=[1, 1, 1] + [0] * 21)
    cuts = Outages(supply="grid", column="out")
    table = play(sunny(engine(min_down_hours=3), 1000, 30, series, cuts=cuts))
    assert first(table, "engine.power_output_kw", 4) == [30, 20, 30, 0]


def test_a_genset_stays_on_for_the_load_behind_a_heat_pump():
    pump = Converter(input="power", outputs={"heat": 3}, max_kw={"heat": 99})
    taps = Load(carrier="heat", demand_kw=90)
    table = play(sunny(engine(min_down_hours=3), demand_kw=0, pump=pump, taps=taps))
    assert first(table, "engine.power_output_kw", 4) == [30, 20, 20, 30]


def test_a_reserve_is_not_sized_on_held_out_days():
    def reserves(test_kw):
        series = frame(2, sun=0, kw=[30] * 24 + [test_kw] * 24)
        fields = {"splits": {"test_from": "2024-06-04"}}
        plant = sunny(engine(min_down_hours=3), 20, "kw", series, fields)
        return plant.task().network.actions[0].following.reserve_kw

    assert reserves(5) == reserves(60) != ()


def test_an_earlier_charge_lowers_the_load_that_a_slow_unit_keeps_up():
    """A kWh more in the store spares a kW of the ramp's reserve in the next hour, at 1 each."""
    store = battery(initial_kwh=1, max_charge_kw=4, max_discharge_kw=30, end="free")
    unit = engine(min_load_share=0, ramp_up_kw={"power": 20})
    plant = sunny(unit, series=frame(sun=[50, 50] + [20] * 21 + [0]), battery=store)
    envs = MicrogridVectorEnv(plant, differentiable=True)
    envs.reset(options={"episode": 0})
    for actions in ([0.1, 0.5], [0.0, 0.0]):
        envs.step([actions])
    assert envs.cost_gradient()[0, 0, 1] == approx(-4)


def backed_up(**devices):
    """Two outages of two hours each take 16 of the battery's 20 kWh."""
    series = frame(out=[0, 1, 1] + [0] * 9)
    return shop(series, 1, 8, cuts=Outages(supply="grid", column="out"), **devices)


def test_a_battery_backs_up_each_outage_and_returns_to_its_level():
    table = play(backed_up(battery=battery()))
    assert first(table, "battery.energy_kwh", 18) == [20, 12, 4, 14, *[20] * 9, 12, 4, 14, 20, 20]
    assert first(table, "override.battery.demand_kw", 4) == [0, -8, -8, 0]
    assert first(table, "override.battery.return_kw", 6) == [0, 0, 0, 10, 6, 0]
    assert table["cost"].sum() == approx(24 * 8)


def test_an_agent_that_acts_takes_the_battery_over():
    table = play(backed_up(battery=battery()), [0, 0, -0.3, 0.1])
    assert first(table, "battery.energy_kwh", 6) == [20, 12, 9, 10, 10, 10]
    assert first(table, "power.unserved_kw", 3) == [0, 0, 5]


def test_a_battery_returns_without_raising_the_billed_peak():
    peak = DemandCharge(supply="grid", price=50, period="day", paid_kw=12)
    table = play(backed_up(battery=battery(), peak=peak))
    assert first(table, "battery.charge_kw", 8) == [0, 0, 0, 4, 4, 4, 4, 0]


def test_the_fee_for_moving_a_block_is_no_price_of_energy_for_a_return():
    """Moving the kiln costs 30, so at ten times that a higher peak would look cheap."""
    peak = DemandCharge(supply="grid", price=50, period="day", paid_kw=12)
    table = play(backed_up(battery=battery(), peak=peak, kiln=kiln(price=1)))
    assert first(table, "battery.charge_kw", 8) == [0, 0, 0, 4, 4, 4, 4, 0]


@pytest.mark.parametrize("daily_peaks", [1, 3])
def test_a_battery_returns_without_raising_a_peak_that_is_billed_later(daily_peaks):
    steps = [{"above_kw": 0, "fee": 30}, {"above_kw": 13, "fee": 300}]
    peak = DemandCharge(supply="grid", steps=steps, daily_peaks=daily_peaks, paid_kw=12)
    table = play(backed_up(battery=battery(), peak=peak))
    assert first(table, "battery.charge_kw", 8) == [0, 0, 0, 4, 4, 4, 4, 0]


@pytest.mark.parametrize("rules", [{"min_charge_kw": 2}, {"efficiency_bands": [[0.25, 0.9]]}])
def test_a_battery_with_decisions_of_its_own_returns_too(rules):
    table = play(backed_up(battery=battery(**rules)))
    assert table["battery.energy_kwh"].iloc[[10, -1]].tolist() == approx([20, 20])
    assert not table["penalty_kwh"].any()


def test_a_saved_state_remembers_what_the_battery_lent():
    env = MicrogridEnv(backed_up(battery=battery()))
    env.reset(options={"episode": 0})
    for _ in range(3):
        env.step([0.0])
    saved = env.get_state()
    for _ in range(2):
        assert [env.step([0.0])[1] for _ in range(3)] == approx([-18, -14, -8])
        env.set_state(saved)


def test_the_optimum_can_hold_a_battery_back_from_a_cheap_load():
    series = frame(out=[1, 1] + [0] * 22, dear=[0, 10] + [0] * 22)
    servers = Load(carrier="power", demand_kw="dear", unserved_price=900)
    store = battery(initial_kwh=10, end="free")
    cuts = Outages(supply="grid", column="out")
    plant = shop(series, 1, 10, cuts=cuts, servers=servers, battery=store)
    best = Oracle(plant).solve(0)
    assert (best.cost, best.status) == (approx(2 * 1000 + 220), "optimal")
    assert play(plant, best.actions.astype(np.float32))["cost"].sum() == approx(best.cost)
    assert play(plant)["cost"].iloc[:2].sum() == approx(1000 + 9000)


def test_an_earlier_charge_spares_the_load_that_an_emptied_battery_would_shed():
    plant = backed_up(battery=battery(initial_kwh=4, end="free"))
    envs = MicrogridVectorEnv(plant, differentiable=True)
    envs.reset(options={"episode": 0})
    for action in (0.2, 0.0):
        envs.step([[action]])
    assert envs.cost_gradient()[0, 0, 0] == approx(10 * (1 - 100))


def test_penalties_and_overrides_name_their_causes():
    store = battery(initial_kwh=35, max_charge_kw=10, due_kwh={"03:00": 30}, end_kwh=40)
    series = frame(out=[0, 0, 1] + [0] * 20 + [1])
    plant = shop(series, 1, 10, cuts=Outages(supply="grid", column="out"), battery=store)
    plant = plant.replace(devices=plant.devices | {"battery": store.replace(max_discharge_kw=30)})
    table = play(plant, [1, -1, 1e-9])
    paid = penalties_by_cause(plant.task().network, table)
    assert paid == approx({"unserved": 100 * 10, "end_target": 100 * 20})
    assert first(table, "override.battery.full_kw", 2) == [-5, 0]
    assert first(table, "override.battery.due_level_kw", 2) == [0, 10]
    assert first(table, "override.battery.balance_kw", 2) == [0, 10]


@pytest.mark.parametrize("seed", range(12))
def test_idle_pays_no_penalty_on_a_plant_that_can_serve_its_loads(seed):
    table = play(sound_plant(seed))
    assert table["penalty_kwh"].sum() == approx(0, abs=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_idle_pays_no_penalty_under_clouds_with_units_that_are_slow_to_come_back(seed):
    assert play(cloudy_island(seed))["penalty_kwh"].sum() == approx(0, abs=1e-6)
