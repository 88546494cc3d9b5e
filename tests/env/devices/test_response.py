"""Demand response against arithmetic done by hand, and combinations that cannot work."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import MPC, Oracle, Rule
from memg_env import (
    Block,
    Converter,
    DemandCharge,
    Elasticity,
    Emissions,
    InputError,
    Interruptible,
    MicrogridEnv,
    PriceLevels,
    Reducible,
    Shift,
    TariffShift,
    Transfer,
    Wind,
)
from memg_experiments import size
from physics import assert_physical
from plants import battery, frame, optimum, play, random_plant, shop, zoned_frame
from promises import check_promises
from random_clocks import CHANGING, with_clock_change
from slopes import compare

DEAR_THEN_CHEAP = {"00:00": 3.0, "12:00": 1.0}
LOAD = {"load": "load", "down_share": 0.2}
TARIFF = {**LOAD, "up_share": 0.2, "tariff": DEAR_THEN_CHEAP, "reference_price": 2}


def test_a_transfer_comes_back_whole_after_its_delay():
    plant = shop(price=DEAR_THEN_CHEAP, later=Transfer(**LOAD, delay_hours=8, price=0.5))
    assert play(plant, [0.5])["grid.import_kw"].tolist()[:10] == approx([45] + [50] * 7 + [55, 50])
    assert optimum(plant) == approx(2400 - 8 * 10 * 1.5)


def kiln(**changes):
    fields = {"carrier": "power", "power_kw": 10, "hours": 3, "window": ("05:00", "14:00")}
    return Block(**fields | {"usual_start": "08:00", "price": 0.1} | changes)


@pytest.mark.parametrize(
    ("actions", "start", "fee"),
    [([], 8, 0), ([1] * 24, 5, 3), ([-1] * 24, 11, 3), ([-1] * 9, 9, 3), ([0.4] * 24, 8, 0)],
)
def test_a_block_runs_once_without_a_break_inside_its_window(actions, start, fee):
    table = play(shop(kiln=kiln()), actions)
    assert np.flatnonzero(table["grid.import_kw"] > 50).tolist() == [start, start + 1, start + 2]
    assert table["cost"].sum() == approx(1230 + fee)


@pytest.mark.parametrize(("price", "cost"), [(0.1, 50 + 3), (2, 90)])
def test_the_oracle_moves_a_block_each_day_only_if_that_pays(price, cost):
    plant = shop(price=DEAR_THEN_CHEAP, fields={"episode_days": 2}, kiln=kiln(price=price))
    assert optimum(plant) == approx(2 * (2400 + cost))


SPRING, AUTUMN = "2025-03-29", "2025-10-25"  # the clocks change in the following night


def over_a_clock_change(start, episode_days=3, minutes=60, price=1.0, **devices):
    fields = {"episode_days": episode_days, "step_minutes": minutes}
    return shop(zoned_frame(start, 3, minutes), price, fields=fields, **devices)


def running(plant, action):
    """The days of the month and the hours in which the kiln runs, over all episodes."""
    actions, episodes = [action] * plant.task().episode_steps, range(len(plant.episodes("train")))
    tables = [play(plant, actions, episode) for episode in episodes]
    times = [time for table in tables for time in table.index[table["kiln.demand_kw"] > 5]]
    return [(time.day, time.hour + time.minute / 60) for time in times]


@pytest.mark.parametrize("start", [SPRING, AUTUMN])
@pytest.mark.parametrize(("episode_days", "minutes"), [(1, 60), (3, 60), (1, 30)])
def test_a_blocks_window_follows_the_wall_clock(start, episode_days, minutes):
    block = kiln(hours=1, window=("05:00", "08:00"), usual_start="06:00")
    price = {"00:00": 1.0, "05:00": 3.0, "07:00": 2.0, "08:00": 1.0}
    plant = over_a_clock_change(start, episode_days, minutes, price, kiln=block)
    for action, hour in ((1, 5), (0, 6), (-1, 7)):
        hours = [*np.arange(hour, hour + 1, minutes / 60)] * 3
        assert [hour for _, hour in running(plant, action)] == hours
    last = len(plant.episodes("train")) - 1
    saving = play(plant, episode=last)["cost"].sum() - Oracle(plant).solve(last, "train").cost
    assert saving == approx(episode_days * (10 * (3 - 2) - 1))
    assert plant.task().observation_names == (
        shop(price=price, fields={"step_minutes": minutes}, kiln=block).task().observation_names
    )


def test_sizing_bills_a_block_on_the_wall_clock():
    block = kiln(hours=1, window=("05:00", "06:00"), usual_start=None)
    devices = {"kiln": block, "battery": battery()}
    plant = over_a_clock_change(SPRING, 1, price={"05:00": 1.0, "06:00": 3.0}, **devices)
    too_dear = {"battery": {"investment": 1e5, "lifetime_years": 1, "max_size": 40}}
    plant = plant.replace(sizing={"discount_rate": 0, "years": 1, "devices": too_dear})
    cost = size(plant, typical_days=None).figures["cost"]
    assert cost == approx(365 * (50 * (23 * 3 + 1) + 10))


@pytest.mark.parametrize("kind", [Rule, MPC])
def test_baselines_know_a_blocks_window_after_a_clock_change(kind):
    block = kiln(hours=1, window=("05:00", "08:00"), usual_start="07:00", price=0)
    plant = over_a_clock_change(AUTUMN, 1, price={"05:00": 1.0, "06:00": 3.0}, kiln=block)
    env = MicrogridEnv(plant)
    controller, (observation, _) = kind(env.task), env.reset(options={"episode": 2})
    for _ in range(24):
        observation = env.step(controller.act(observation))[0]
    assert env.episode_table()["kiln.demand_kw"].idxmax().hour == 5


@pytest.mark.parametrize(
    ("start", "episode_days", "window", "action", "expected"),
    [
        # The last episode runs from 01:00 to 01:00. Its window is cut, unless that is too tight.
        (SPRING, 1, ("00:00", "06:00"), 0, {29: [0, 1], 30: [0, 1], 31: [1, 2]}),
        (SPRING, 3, ("00:00", "06:00"), 0, {29: [0, 1], 30: [0, 1], 31: [0, 1]}),
        (SPRING, 1, ("00:00", "02:00"), -1, {29: [0, 1], 30: [0, 1], 31: [0, 1], 1: [0]}),
        # Here it runs from 23:00 to 23:00.
        (AUTUMN, 1, ("18:00", "24:00"), -1, {25: [22, 23], 26: [21, 22], 27: [21, 22]}),
        (AUTUMN, 3, ("18:00", "24:00"), -1, {25: [22, 23], 26: [22, 23], 27: [21, 22]}),
        (AUTUMN, 1, ("22:00", "24:00"), 1, {25: [22, 23], 26: [22, 23], 27: [22]}),
        # The hour from 02:00 is skipped, or comes twice.
        (SPRING, 1, ("02:00", "04:00"), -1, {29: [2, 3], 30: [3, 4], 31: [2, 3]}),
        (AUTUMN, 1, ("01:00", "03:00"), -1, {25: [1, 2], 26: [2, 2], 27: [1, 2]}),
    ],
)
def test_a_block_at_an_episodes_edge_or_in_the_changed_hour(
    start, episode_days, window, action, expected
):
    block = kiln(hours=2, window=window, usual_start=None)
    plant = over_a_clock_change(start, episode_days, kiln=block)
    assert running(plant, action) == [(day, h) for day, hours in expected.items() for h in hours]


@pytest.mark.parametrize("start", [SPRING, AUTUMN])
def test_the_hours_of_an_elasticity_matrix_follow_the_wall_clock(start):
    matrix = np.zeros((24, 24))
    matrix[18, 18], matrix[21, 18] = -0.1, 0.05
    tariff = TARIFF | {"tariff": {"18:00": 4.0, "19:00": 2.0}}
    plant = over_a_clock_change(start, habit=Elasticity(**tariff, matrix=matrix.tolist()))
    change_kw = play(plant)["habit.change_kw"]
    changes = [(time.hour, kw) for time, kw in change_kw.items() if kw]
    assert changes == [(18, approx(-5)), (21, approx(2.5))] * 3


@pytest.mark.parametrize("seed", range(1, 5))
def test_the_promises_hold_over_a_clock_change(seed):
    check_promises(seed, with_clock_change)


def test_the_optimum_and_the_derivatives_are_right_over_a_clock_change():
    plant = random_plant(CHANGING[1], episode_days=2)
    assert_physical(plant, Oracle(plant).solve(0).table)
    assert min(compare(plant, np.random.default_rng(0), tries=25)) > 0


def test_a_large_block_follows_its_action_too():
    table = play(shop(max_kw=1e6, price={"00:00": 9, "08:00": 1}, kiln=kiln(power_kw=1e5)), [1] * 6)
    assert table["kiln.demand_kw"].iloc[5] == 1e5


def test_a_reducible_load_runs_out_of_calls_and_gets_new_ones_each_day():
    dimmer = Reducible(**LOAD, max_calls=2, price=0.5)
    plant = shop(frame(2, p=np.arange(24)), "p", fields={"episode_days": 2}, dimmer=dimmer)
    cuts = play(plant, [0.1, 0] + [1] * 46)["dimmer.cut_kw"]
    assert {step: kw for step, kw in enumerate(cuts) if kw} == approx({0: 1, 2: 10, 24: 10, 25: 10})
    assert optimum(plant) == approx(2 * (50 * 276 - 10 * (22.5 + 21.5)))


def test_interruption_stops_where_its_marginal_cost_meets_the_price():
    """0.1 · cut² + cut rises by 2.2 per kW from 4 to 8 kW, and by 3 from 8 to 12."""
    contract = Interruptible(
        load="load", down_share=1, max_kw=20, price=1, quadratic_price=0.1, pieces=5
    )
    plant = shop(price=2.6, contract=contract)
    first = play(plant).iloc[0]
    assert (first["contract.cut_kw"], first["contract.cut_cost"]) == approx((8, 6.4 + 8))
    assert optimum(plant) == approx(24 * (42 * 2.6 + 14.4))


def test_in_a_blackout_what_cannot_be_interrupted_goes_unserved():
    plant = shop(max_kw=0, contract=Interruptible(**LOAD, max_kw=99, price=1))
    assert play(plant)["power.unserved_kw"].iloc[0] == approx(40)


def demand(**devices):
    plant = shop(price=DEAR_THEN_CHEAP, **devices)
    assert optimum(plant) <= play(plant)["cost"].sum() + 1e-9
    return play(plant)["grid.import_kw"].tolist()[::12]


def test_load_follows_an_elasticity_matrix():
    """Prices are 50% up, then 50% down; the 23 other hours sum to minus the hour's own change."""
    assert demand(habit=Elasticity(**TARIFF, own=-0.2, cross=0.04)) == approx([44, 56])
    assert demand(habit=Elasticity(**TARIFF, own=-2)) == approx([40, 60])
    matrix = np.zeros((24, 24))
    matrix[12, 0] = 0.1
    assert demand(habit=Elasticity(**TARIFF, matrix=matrix.tolist())) == approx([50, 52.5])


def test_load_takes_the_share_of_the_nearest_price_level():
    levels = [[0.4, 1.08], [0.8, 1.02], [1.2, 0.97], [1.6, 0.9]]
    assert demand(steps=PriceLevels(**TARIFF, levels=levels)) == approx([45, 54])


def test_a_tariff_forces_a_shift_that_the_action_can_deepen():
    timer = TariffShift(**TARIFF, up_elasticity=0.1, down_elasticity=0.2)
    plant = shop(price=DEAR_THEN_CHEAP, timer=timer)
    idle = play(plant, [1])
    assert idle["grid.import_kw"].tolist() == approx([45] * 12 + [52.5] * 8 + [60] * 4)
    assert optimum(plant) == approx(12 * (40 * 3 + 60))


def engine(**fields):
    return Converter(**{"input": "gas", "outputs": {"power": 0.5}, "max_kw": {"power": 9}} | fields)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (
            lambda: shop(it=kiln(hours=10)),
            "devices.it: hours: a block of 10 h is longer than its window",
        ),
        (lambda: shop(it=kiln(usual_start="12:00")), "devices.it: usual_start"),
        (lambda: shop(it=kiln(hours=1.5)), "devices.it: hours: does not fall on a step"),
        (lambda: shop(it=kiln(window=("22:00", "06:00"))), "devices.it: window"),
        (
            lambda: Shift(load="load", up_share=1.1, down_share=0, price=0),
            "up_share: should be less",
        ),
        (
            lambda: shop(
                a=Reducible(**LOAD, max_calls=1, price=0),
                b=Transfer(load="load", down_share=0.9, delay_hours=1, price=0),
            ),
            "down_share of a and b adds up to 1.1",
        ),
        (lambda: engine(start_cost=1), "need a min_load_share"),
        (lambda: engine(min_load_share=0.5, initial_load_share=0.2), "initial_load_share"),
        (lambda: engine(ramp_up_kw={"heat": 1}), "ramp_up_kw: 'heat' is neither"),
        (
            lambda: shop(frame(cop=2), it=engine(outputs={"power": "cop"})),
            "devices.it: max_kw: needs a limit on 'gas'",
        ),
        (
            lambda: engine(outputs={"power": {"series": "t", "points": [[1, 1], [0, 2]]}}),
            "must rise",
        ),
        (lambda: Wind(carrier="a", rated_kw=1, speed="v", cut_in=15), "rated_speed"),
        (
            lambda: shop(it=DemandCharge(supply="grit", price=1)),
            "devices.it: .*did you mean 'grid'",
        ),
        (
            lambda: shop(it=Emissions(price=1, kg_per_kwh={"load": 1})),
            "no supply or converter named 'load'",
        ),
        (
            lambda: shop(price=[{"months": [1], "00:00": 1}]),
            "devices.grid: no table applies on Mon 2024-06-03",
        ),
        (lambda: shop(price=[{"weekday": ["mon"], "00:00": 1}]), "did you mean 'weekdays'"),
        (lambda: shop(price=[{"weekdays": ["Monday"], "00:00": 1}]), "weekdays: should be a list"),
        (lambda: shop(it=battery(min_kwh=20, loss_per_hour=0.6)), "devices.it: max_charge_kw"),
        (lambda: Elasticity(**TARIFF, matrix=[[1]]), "24 rows of 24"),
        (
            lambda: shop(
                frame(p=1),
                fields={"published": []},
                it=Elasticity(**TARIFF | {"tariff": "p"}, cross=0.1),
            ),
            "devices.it: tariff: must be published",
        ),
    ],
)
def test_an_impossible_combination_is_refused_by_name(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
