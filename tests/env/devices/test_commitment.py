"""Units' operating rules and trips, against arithmetic done by hand and brute force."""

from itertools import product

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_env import Converter, InputError, Outages, Supply
from physics import assert_physical
from plants import battery, frame, known_case, optimum, play, random_plant, shop, wild_actions
from promises import check_bound_and_replay
from random_units import RULED
from slopes import compare

ON, OFF = 1, -1


def engine_plant(price=2, demand_kw=50, gas_kw=999, out=0, devices=None, **fields):
    """The engine makes 20 to 40 kW, at 1 per kWh."""
    fields = {"min_load_share": 0.5} | fields
    engine = Converter(input="gas", outputs={"power": 0.5}, max_kw={"power": 40}, **fields)
    series = frame(price=price, kw=demand_kw, gas=gas_kw, out=out)
    pipe = Supply(carrier="gas", price=0.5, max_kw=gas_kw if np.ndim(gas_kw) == 0 else "gas")
    return shop(series, "price", "kw", **{"pipe": pipe, "engine": engine} | (devices or {}))


def output(table, steps):
    return table["engine.power_output_kw"].tolist()[:steps]


def overridden(table, steps):
    columns = table.filter(like="override.engine.").iloc[:steps]
    return {name.split(".")[2]: approx(kw.tolist()) for name, kw in columns.items() if kw.any()}


def test_stops_and_running_hours_are_paid_for():
    plant = engine_plant(start_cost=3, stop_cost=2, running_cost_per_hour=7)
    costs = play(plant, [ON, ON, OFF, OFF])["cost"].tolist()[:4]
    assert costs == approx([60 + 3 + 7, 60 + 7, 100 + 2, 100])


def test_a_running_cost_alone_leaves_the_unit_to_the_env():
    plant = engine_plant(demand_kw=[6, 8], min_load_share=0, running_cost_per_hour=7)
    assert plant.task().action_names == ()
    assert play(plant)["cost"].tolist()[:2] == approx([12, 15])


def test_starts_are_counted_anew_each_day():
    plant = engine_plant(max_starts_per_day=2)
    plant = plant.replace(series=frame(2, price=2, kw=50), episode_days=2)
    table = play(plant, [ON, OFF] * 24)
    assert np.flatnonzero(table["engine.on"]).tolist() == [0, 2, 24, 26]
    assert overridden(table, 5) == {"max_starts_kw": [0, 0, 0, 0, -80]}


@pytest.mark.parametrize(("hours", "steps"), [(0.2, 3), (1, 3), (1.5, 3), (3, 1), (4, 0), (9, 0)])
@pytest.mark.parametrize("is_on", [True, False])
def test_hours_before_the_run_count_towards_a_minimum_time(hours, steps, is_on):
    fields = {"min_up_hours": 4, "min_down_hours": 4, "initial_load_share": float(is_on)}
    table = play(engine_plant(initial_hours=hours, **fields), [OFF if is_on else ON] * 4)
    assert (table["engine.on"].iloc[:4] == is_on).sum() == steps


def test_the_optimum_is_the_best_of_all_schedules():
    """The unit is out from the tenth hour on, so nine hours hold all its choices."""
    prices = np.array([0.6, 3, 0.2, 0.1, 2, 0.4, 0.3, 4, 0.5])
    fields = {"start_cost": 4, "stop_cost": 3, "running_cost_per_hour": 2, "max_starts_per_day": 1}
    fields |= {"min_up_hours": 3, "min_down_hours": 2, "initial_hours": 1, "initial_load_share": 1}
    works = {"works": Outages(device="engine", column="out")}
    plant = engine_plant([*prices, *[1] * 15], out=[0] * 9 + [1] * 15, devices=works, **fields)

    def cost(on):
        runs = "1" + "".join(map(str, on))
        *ups, _ = runs.split("0")
        *downs, _ = runs.split("1")
        if any(0 < len(run) < 3 for run in ups) or "0" in downs or runs.count("01") > 1:
            return np.inf
        running = np.minimum(20 * (1 - prices), 40 * (1 - prices)) + 2
        return running @ on + 4 * runs.count("01") + 3 * (runs + "0").count("10")

    best = min(map(cost, product([0, 1], repeat=9)))
    assert optimum(plant) == approx(50 * (prices.sum() + 15) + best)


def test_a_chp_without_gas_trips():
    table = play(known_case("chp-without-gas"), [ON])
    assert table["cost"].tolist()[:6] == approx([12.5, 30, 30, 30, 30, 12.5])


@pytest.mark.parametrize("rules", [{"min_up_hours": 4}, {"ramp_down_kw": {"power": 2}}])
@pytest.mark.parametrize(
    "failure",
    [
        {"gas_kw": [999, 39, 999, 999]},
        {"out": [0, 1, 0, 0], "devices": {"cut": Outages(supply="pipe", column="out")}},
        {"out": [0, 1, 0, 0], "devices": {"cut": Outages(device="engine", column="out")}},
    ],
)
def test_a_unit_trips_whatever_its_rules_and_may_start_again_at_once(rules, failure):
    table = play(engine_plant(**rules, **failure), [ON, ON, ON, OFF])
    assert output(table, 4) == approx([40, 0, 40, 20 if "min_up_hours" in rules else 38])
    assert not table["penalty_kwh"].any()


def test_a_unit_trips_when_its_tank_is_empty_and_no_sooner():
    tank = battery(carrier="gas", max_kwh=130, initial_kwh=130, max_discharge_kw=99, end="free")
    plant = engine_plant(gas_kw=0, min_up_hours=6, devices={"tank": tank})
    table = play(plant, [[ON, -1], [OFF, -1], [OFF, -1], [OFF, -1]])
    assert output(table, 4) == approx([40, 25, 0, 0])
    assert not table["penalty_kwh"].any()
    assert optimum(plant) == approx(24 * 100 - 2 * 65)


def test_the_table_says_which_rule_overruled_a_request():
    plant = engine_plant(min_up_hours=2, min_down_hours=2)
    assert overridden(play(plant, [ON, OFF, OFF, ON, 0.1, 0.4]), 6) == {
        "min_up_kw": [0, 40, 0, 0, 0, 0],
        "min_down_kw": [0, 0, 0, -80, 0, 0],
        "min_load_kw": [0, 0, 0, 0, -8, 8],
    }
    ramps = {"ramp_up_kw": {"power": 15}, "ramp_down_kw": {"power": 5}, "min_load_share": 0}
    assert overridden(play(engine_plant(demand_kw=[50, 50, 12], **ramps), [ON, OFF, ON]), 3) == {
        "ramp_up_kw": [-50, 0, 0],
        "ramp_down_kw": [0, 20, 0],
        "balance_kw": [0, 0, -56],
    }


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"stop_cost": 1, "min_load_share": 0}, "stop_cost: needs a min_load_share"),
        ({"max_starts_per_day": 0, "min_load_share": 0}, "max_starts_per_day: needs a min_load"),
        ({"initial_hours": 2}, "initial_hours: has no effect"),
    ],
)
def test_a_rule_that_cannot_apply_is_refused(fields, message):
    with pytest.raises(InputError, match=message):
        engine_plant(**fields)


@pytest.mark.parametrize("seed", [RULED[k] for k in (1, 2, 4, 5)])
def test_the_promises_and_the_derivatives_hold_on_random_plants(seed):
    plant, rng = random_plant(seed), np.random.default_rng(seed)
    shape = plant.task().episode_steps, len(plant.task().action_names)
    for actions in (np.zeros(shape), wild_actions(rng, *shape), rng.choice([-1, 0, 1], shape)):
        assert_physical(plant, play(plant, actions))
    assert_physical(plant, check_bound_and_replay(plant, seed).table)
    assert compare(plant, rng, 30)[1] >= 2
