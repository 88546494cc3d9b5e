"""Blocks of load, against arithmetic done by hand."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import MPC, Oracle, Rule
from memg_env import MicrogridEnv
from memg_experiments import size
from physics import assert_physical
from plants import battery, optimum, play, random_plant, shop
from promises import check_promises
from random_clocks import CHANGING, with_clock_change
from responses import kiln, over_a_clock_change
from slopes import compare

DEAR_THEN_CHEAP = {"00:00": 3.0, "12:00": 1.0}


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


@pytest.mark.parametrize(
    ("actions", "kw"),
    [
        ([], [0, 0, 0, 10, 10, 10, 0, 0, 0]),
        ([1] * 24, [10, 10, 10, 0, 0, 0, 0, 0, 0]),
        ([-1] * 24, [0, 0, 0, 0, 0, 0, 10, 10, 10]),
        ([0] * 5 + [0.4, 0, 0, 0, -1], [4, 0, 0, 10, 0, 10, 0, 0, 6]),
    ],
)
def test_a_divisible_block_takes_its_days_energy_within_its_window(actions, kw):
    table = play(shop(kiln=kiln(divisible=True)), actions)
    assert table["kiln.demand_kw"].tolist() == approx([0] * 5 + kw + [0] * 10)
    assert table["cost"].sum() == approx(1230 + 0.1 * (30 - sum(kw[3:6])))


def test_the_oracle_moves_only_the_part_of_a_divisible_block_that_pays():
    """Two of its three hours fit in after noon."""
    plant = shop(price=DEAR_THEN_CHEAP, fields={"episode_days": 2}, kiln=kiln(divisible=True))
    assert optimum(plant) == approx(2 * (2400 + 10 * 3 + 20 * 1.1))


@pytest.mark.parametrize("start", [SPRING, AUTUMN])
@pytest.mark.parametrize("episode_days", [1, 3])
def test_a_divisible_blocks_window_follows_the_wall_clock(start, episode_days):
    plant = over_a_clock_change(start, episode_days, kiln=kiln(divisible=True))
    assert [hour for _, hour in running(plant, 1)] == [5, 6, 7] * 3
    assert [hour for _, hour in running(plant, -1)] == [11, 12, 13] * 3
