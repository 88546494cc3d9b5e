"""What is left at an episode's end, against arithmetic done by hand."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from car_parks import car_park
from folders import FAULTS
from memg_baselines import MPC, Oracle
from memg_env import (
    Converter,
    EnergyCharge,
    Hub,
    Load,
    MicrogridEnv,
    Outages,
    Plant,
    Renewable,
    Storage,
    Supply,
    Trading,
    load_plant,
)
from memg_experiments import benchmark
from other_plants import drawn_plant
from plants import battery, frame, optimum, play, shop
from promises import check_bound_and_replay
from random_stations import with_stations
from random_stores import with_priced_ends

CHEAP_NIGHT = {"00:00": 1.0, "06:00": 3.0}


def store(**fields):
    return battery(end="priced", **fields)


def prices(plant, name="store"):
    """Of a kWh short, and of a kWh over."""
    network = plant.task().network
    series = network.series(plant.episodes("test")[0])
    return [series[each][-1] for each in network.stocks[f"{name}.energy_kwh"].end_prices]


def heated(**devices):
    gas = Supply(carrier="gas", price=0.4, max_kw=1000)
    boiler = Converter(input="gas", outputs={"heat": 0.8}, max_kw={"heat": 100})
    rooms = Load(carrier="heat", demand_kw=10)
    return shop(gas=gas, boiler=boiler, rooms=rooms, store=store(carrier="heat"), **devices)


def pump(max_kw):
    return Converter(input="power", outputs={"heat": 4}, max_kw={"heat": max_kw})


def off_grid(**devices):
    own = {"sun": Renewable(carrier="power", available_kw=80), "store": store()}
    own |= {"load": Load(carrier="power", demand_kw=50)}
    return Plant(series=frame(), devices=own | devices)


HYDROGEN = {
    "electrolyser": Converter(input="power", outputs={"h2": 0.5}, max_kw={"power": 50}),
    "fuel_cell": Converter(input="h2", outputs={"power": 0.4}, max_kw={"power": 50}),
    "store": store(carrier="h2"),
}
LOSSES = {"charge_efficiency": 0.8, "discharge_efficiency": 0.9, "throughput_price": 0.1}
TIERS = EnergyCharge(supply="grid", price=0.2, tiers=[{"above_kwh": 100, "price": 0.7}])
CHP = Converter(input="gas", outputs={"power": 0.3, "heat": 0.5}, max_kw={"heat": 5})
SALE = Supply(carrier="power", price=0, max_kw=0, export_price=0.3, max_export_kw=50)


@pytest.mark.parametrize(
    ("plant", "expected"),
    [
        (lambda: shop(price=CHEAP_NIGHT, store=store(**LOSSES)), [1.1 / 0.8, 0.9 * 0.9]),
        (lambda: shop(price=CHEAP_NIGHT, store=store(max_charge_kw=2)), [(6 + 4 * 3) / 10, 1]),
        (lambda: shop(price=-1, store=store()), [0, 0]),
        (lambda: shop(store=store(), tiers=TIERS), [1.7, 1.2]),
        (lambda: heated(), [0.5, 0.5]),
        (lambda: heated(pump=pump(20)), [0.25, 0.25]),
        (lambda: heated(pump=pump(8)), [0.5, 0.25]),  # the rooms take all of it
        (lambda: heated(chp=CHP), [0.5, (0.4 - 0.3) / 0.5]),
        (lambda: shop(**HYDROGEN), [2, 0.4]),
        (lambda: off_grid(), [0, 0]),
        (lambda: off_grid(**HYDROGEN), [0, 0]),
        (lambda: off_grid(buyer=SALE), [0.3, 0.3]),
        (lambda: off_grid(**HYDROGEN, buyer=SALE), [0.3 / 0.5, 0.3 * 0.4]),
    ],
)  # fmt: skip
def test_the_prices_follow_from_the_plant(plant, expected):
    assert prices(plant()) == approx(expected)


def test_a_hub_without_a_supply_makes_up_its_store_from_its_neighbour():
    hubs = {"a": Hub(devices=shop().devices), "b": Hub(devices=off_grid().devices)}
    trading = Trading(carrier="power", price=5, max_kw=100, efficiency=0.8)
    plant = Plant(series=frame(), hubs=hubs, trading=trading)
    assert prices(plant, "b.store") == approx([1 / 0.8**2] * 2)  # a kWh passes two connections


def test_an_outage_on_the_last_day_makes_no_price_a_penalty():
    cut = Outages(supply="grid", column="out")
    assert prices(shop(frame(out=[1] * 24), store=store(), cut=cut)) == approx([1, 1])


def test_the_price_is_that_of_the_runs_own_last_day_and_shows_no_earlier():
    def played(last_price):
        series = frame(3, price=np.repeat([1, 1, last_price], 24))
        env = MicrogridEnv(shop(series, "price", fields={"episode_days": None}, store=store()))
        env.reset(options={"episode": 0})
        steps = [env.step(-np.ones(1)) for _ in range(72)]
        return np.array([[*step[0], step[1]] for step in steps]), env.episode_table()

    (usual, _), (dear, table) = played(1), played(7)
    assert np.array_equal(usual[:24], dear[:24])
    assert np.array_equal(usual[:48, -1], dear[:48, -1])
    assert table["store.end_cost"].tolist() == approx([0] * 71 + [20 * 7])


def test_neither_emptying_nor_hoarding_pays():
    for plant in (shop(store=store(**LOSSES)), shop(**HYDROGEN)):
        best = Oracle(plant).solve(0)
        assert best.cost == approx(24 * 50)
        assert best.table["store.energy_kwh"].iloc[-1] == approx(20)


def test_the_change_is_measured_from_the_real_start():
    env = MicrogridEnv(shop(store=store(**LOSSES)), info_columns=["store.end_cost"])
    for action, cost in ((-1, 30 * 1.1 / 0.8), (0, 0), (1, -10 * 0.81)):
        env.reset(options={"initial_stocks": {"store.energy_kwh": 30}})
        *_, (*_, info) = (env.step([action]) for _ in range(24))
        table = env.episode_table()
        assert [info["store.end_cost"], table["store.end_cost"].sum()] == approx([cost, cost])
        assert info["cost"] == approx(table["cost"].iloc[-1])


def test_heat_that_is_left_over_costs_no_more_than_making_it_did():
    tank = store(carrier="heat", max_kwh=1000, max_charge_kw=69)
    plant = heated().replace(devices=heated().devices | {"store": tank})
    table = play(plant, [1] * 5)
    assert table["store.end_cost"].sum() == approx(-345 * 0.5)
    assert table["cost"].sum() == approx(play(plant)["cost"].sum())


def test_a_stated_level_or_price_needs_no_end():
    fields = {name: value for name, value in battery().fields.items() if name != "end"}
    assert (Storage(**fields).end, Storage(**fields, end_kwh=5).end) == ("priced", "exact")
    assert optimum(shop(store=Storage(**fields, end_price=4))) == approx(1200 + 20 * (1 - 4))
    assert shop(store=store()).fingerprint != shop(store=battery()).fingerprint


@pytest.mark.parametrize("episode_days", [None, 1])
def test_a_night_timer_that_fills_the_overnight_car_is_optimal(episode_days):
    plant = load_plant(FAULTS / "overnight-car/plant.toml").replace(episode_days=episode_days)
    timer = np.tile([0] * 5 + [-1] * 19, 4)
    count = len(plant.episodes("test"))
    assert sum(Oracle(plant).solve(k).cost for k in range(count)) == approx(4.2)
    assert sum(play(plant, timer, k)["cost"].sum() for k in range(count)) == approx(4.2)


@pytest.mark.parametrize(("leaves", "price"), [("07:00", 1), ("03:00", (3 + 1) / 2), ("02:00", 3)])
def test_a_car_is_made_up_in_the_cheapest_hours_before_it_leaves(leaves, price):
    times = {"arrival": ["2025-01-06 18:00"], "departure": [f"2025-01-07 {leaves}"]}
    log = pd.DataFrame({"station": "A", "energy_kwh": 20, **times})
    plant = car_park(log, days=2, price={"02:00": 1.0, "06:00": 3.0}, end="priced")
    table = play(plant, [-1] * 24)
    assert table["cost"].sum() == table["cars.end_cost"].sum() == approx(20 * price)


def test_a_start_cost_does_not_change_what_self_consumption_scores():
    plant = load_plant(FAULTS / "genset-and-battery/plant.toml")
    genset = plant.devices["genset"].replace(start_cost=0)
    both = plant, plant.replace(devices=plant.devices | {"genset": genset})
    scores = [benchmark(each, ["self-consumption"]).summary["score"] for each in both]
    assert scores[0]["self-consumption"] == approx(scores[1]["self-consumption"], abs=0.05)
    assert abs(scores[0]["self-consumption"]) < 0.5


def test_mpc_trades_up_to_the_end():
    plant = shop(frame(3), CHEAP_NIGHT, fields={"episode_days": None}, store=store(**LOSSES))
    env = MicrogridEnv(plant, split="test")
    controller, (observation, _) = MPC(env.task), env.reset(options={"episode": 0})
    for _ in range(72):
        observation = env.step(controller.act(observation))[0]
    idle = play(plant)["cost"].sum()
    assert (idle - env.episode_table()["cost"].sum()) / (idle - optimum(plant)) > 0.75


@pytest.mark.parametrize("seed", [1, 6, 8])
def test_bound_and_replay_hold_on_random_plants(seed):
    check_bound_and_replay(with_priced_ends(with_stations(drawn_plant(seed), seed)), seed)
