"""Battery wear. Expected values are by hand, or by counting cycles."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx  # noqa: PT013

from memg_baselines import MPC, Oracle
from memg_env import DemandCharge, InputError, Wear
from memg_env.plant.sizing import Sizing
from memg_experiments import size
from physics import assert_physical
from plants import battery, frame, optimum, play, shop, wild_actions
from promises import check_wear, played_cost
from random_wear import counted_depths

# On 40 kWh, cycles of 10, 20 and 40 kWh cost 2, 8 and 32. So a kWh costs 0.2, then 0.6, then 1.2.
LIFE = [[0.25, 8000], [0.5, 2000], [1, 500]]
WEAR = Wear(storage="battery", cell_price=400, cycle_life=LIFE)


def worn(step_minutes=60, prices=(1,), wear=WEAR, days=1, more=None, **changes):
    """50 kW of load. `prices` are hourly, and repeated."""
    series = frame(days, step_minutes, price=np.repeat(prices, 60 // step_minutes))
    store = battery(**{"initial_kwh": 40, "end": "free"} | changes)
    fields = {"step_minutes": step_minutes, "episode_days": days}
    return shop(series, "price", fields=fields, battery=store, wear=wear, **more or {})


def hourly_wear(plant, actions):
    per_hour = 60 // plant.step_minutes
    table = play(plant, np.repeat(actions, per_hour))
    assert_physical(plant, table)
    return table["wear.cycling_cost"].to_numpy().reshape(24, -1).sum(axis=1)[: len(actions)]


@pytest.mark.parametrize("step_minutes", [60, 15])
@pytest.mark.parametrize(
    ("fields", "actions", "costs"),
    [
        ({}, [-1, -1, -1, -1, -1], [2, 6, 12, 12, 0]),
        ({}, [-1, 1, -1, 1, -1], [2, 0, 2, 0, 2]),
        ({}, [-1, 0, 0, -1], [2, 0, 0, 6]),  # a rest does not end a cycle
        ({}, [-1, -1, 0.5, -1, -1], [2, 6, 0, 1 + 6, 12]),  # a cycle of 5 within one of 35
        ({"initial_kwh": 20}, [-1, -1, 1, 1, 1, -1], [2, 6, 0, 0, 0, 2]),
        ({"initial_kwh": 0}, [1, 1, -1, -1], [0, 0, 2, 6]),
        ({"min_kwh": 25}, [-1, -1], [2, 3]),
        ({"discharge_efficiency": 0.8}, [-1, -1], [2 + 1.5, 4.5 + 6]),
        ({"charge_efficiency": 0.5}, [-1, 1, -1], [2, 0, 1 + 3]),
        ({"loss_per_hour": 0.1}, [0, 0, -1], [0, 0, 2]),  # a standing loss is no cycle
    ],
)
def test_the_env_books_each_kwh_at_its_depth(fields, actions, costs, step_minutes):
    assert hourly_wear(worn(step_minutes, **fields), actions) == approx(costs, abs=1e-9)


@pytest.mark.parametrize(
    ("points", "costs"), [(LIFE[:1], [2, 2, 2]), (LIFE[:2], [2, 6, 6]), (LIFE[1:], [4, 4, 12])]
)
def test_the_first_and_last_prices_go_on_beyond_the_data_sheet(points, costs):
    assert hourly_wear(worn(wear=WEAR.replace(cycle_life=points)), [-1] * 3) == approx(costs)


@pytest.mark.parametrize("step_minutes", [60, 15])
@pytest.mark.parametrize(
    ("spread", "saved"), [(0.1, 0), (0.5, 5 - 2), (0.6, 6 - 2), (1, 20 - 8), (2, 80 - 32)]
)
def test_the_optimum_cycles_as_deeply_as_the_spread_pays_for(spread, saved, step_minutes):
    plant = worn(step_minutes, [1] * 6 + [1 + spread] * 6, initial_kwh=0, end="exact")
    assert optimum(plant) == approx(50 * (24 + 12 * spread) - 2 * saved)


def test_mpc_cycles_as_deeply_as_the_optimum():
    plant = worn(60, [1] * 12 + [2] * 12, days=3, initial_kwh=0, end="exact")
    assert played_cost(plant, MPC)[0] == approx(3 * (50 * 36 - (20 - 8)))


def test_counting_gives_the_cycles_of_the_standards_example():
    """ASTM E1049's loads: one cycle of 4, and the falls among its half cycles."""
    assert sorted(counted_depths([-2, 1, -3, 5, -1, 3, -4, 4, -2])) == [4, 4, 6, 9]


@pytest.mark.parametrize("cell_price", [0.1, 400, 4e6])
@pytest.mark.parametrize("more", [{}, {"peak": DemandCharge(supply="grid", price=300)}])
def test_wear_changes_nothing_that_a_request_does(cell_price, more):
    fields = {"more": more, "min_kwh": 3, "loss_per_hour": 0.01, "charge_efficiency": 0.9}
    dear, free = (worn(wear=WEAR.replace(cell_price=p), **fields) for p in (cell_price, 0))
    rng = np.random.default_rng(0)
    for _ in range(3):
        actions = wild_actions(rng, 24, 1 + len(more)) * [1, 0][: 1 + len(more)]
        table, plain = play(dear, actions), play(free, actions)
        assert_physical(dear, table)
        powers = plain.filter(regex="_kwh?$").columns
        assert_allclose(table[powers], plain[powers], atol=1e-9)


@pytest.mark.parametrize("seed", [1, 3, 4])
def test_the_promises_hold_on_random_plants(seed):
    check_wear(seed)


def test_depths_that_cannot_matter_are_left_out():
    def depths(**changes):
        return len(worn(**changes).task().network.stocks) - 1

    straight = WEAR.replace(cycle_life=[[0.1, 30000], [0.3, 10000], [1, 3000]])
    assert [depths(), depths(min_kwh=20), depths(wear=straight)] == [2, 1, 0]


def test_a_long_episode_is_solved_and_replayed():
    plant = worn(60, [1] * 12 + [2] * 12, days=30, initial_kwh=0, end="exact")
    best = Oracle(plant).solve()
    assert [best.cost, best.replayed_cost] == approx([30 * (50 * 36 - (20 - 8))] * 2)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[80, 5000]], "cycle_life.0.0: should be less than or equal to 1"),
        ([[0.5, 0]], "cycle_life.0.1: should be greater than 0"),
        ([], "cycle_life"),
        (LIFE[::-1], r"depths must rise and the cycles fall, but \[0.5, 2000\] follows"),
        ([[0.3, 1500], [0.5, 600], [1, 260]], "leave out the point at 0.5"),
    ],
)
def test_a_curve_that_cannot_be_priced_is_refused(points, message):
    with pytest.raises(InputError, match=message):
        WEAR.replace(cycle_life=points)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"wear": WEAR.replace(storage="batery")}, "devices.wear: there is no storage.*'battery'"),
        ({"max_kwh": np.inf}, "devices.wear: a depth is a share of max_kwh"),
        ({"more": {"again": WEAR}}, "another wear names the storage"),
    ],
)
def test_wear_needs_one_store_of_a_known_size(changes, message):
    with pytest.raises(InputError, match=message):
        worn(**changes)


@pytest.mark.parametrize(("daily_price", "kwh"), [(0.05, 200), (0.2, 100), (0.9, 50), (1.3, 0)])
def test_the_depths_grow_with_a_store_that_is_sized(daily_price, kwh):
    """Each day, 50 kWh can be moved at a gain of 2 each, less 0.2, 0.6 or 1.2 for wear.

    A further kWh of store gains 1.2 while all of it is used. From 50 kWh on it spares wear:
    0.25 · 0.4 + 0.5 · 0.6 up to 100 kWh, 0.25 · 0.4 up to 200, and then nothing.
    """
    pytest.importorskip("tsam")
    item = {"investment": 365 * daily_price, "lifetime_years": 1, "max_size": 1000}
    plant = shop(
        frame(price=[1] * 14 + [3] * 10, load=[0] * 14 + [5] * 10),
        "price",
        "load",
        fields={"sizing": Sizing(discount_rate=0, years=1, devices={"battery": item})},
        battery=battery(initial_kwh=0),
        wear=WEAR,
    )
    assert size(plant).tables["sizes"]["size"]["battery"] == approx(kwh, abs=1e-3)


@pytest.mark.parametrize(("is_paid", "cost"), [(False, 1200 - 10 + 2), (True, 1200 - 10 + 2 + 3)])
def test_wear_replaces_the_stores_throughput_price(is_paid, cost):
    plant = worn(wear=WEAR.replace(with_throughput_price=is_paid), throughput_price=0.3)
    assert play(plant, [-1])["cost"].sum() == approx(cost)
    assert any("replaces the throughput_price" in note for note in plant.notes) != is_paid
