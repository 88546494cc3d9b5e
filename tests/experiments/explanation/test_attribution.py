"""The division of a gap among steps and devices."""

import numpy as np
import pytest

from memg_baselines import Oracle
from memg_env import DemandCharge, MicrogridEnv
from memg_experiments import Explanation, explain
from memg_experiments.explanation.attribution import driven_devices, traced_back
from plants import BILLED, battery, frame, play, random_plant, shop, wild_actions
from random_island import ISLANDED
from random_outages import FAILING
from random_stations import CHARGING
from random_wear import WORN
from random_zone import ZONED

SEEDS = [1, 3, 6, 103, 105, 107, BILLED + 10, WORN[1], CHARGING[1], ZONED[103], FAILING[1]]
SEEDS += [ISLANDED[1]]


def moves(steps=24, **by_step):
    actions = np.zeros(steps)
    for step, share in by_step.items():
        actions[int(step[1:])] = share
    return actions


def trader():
    """The optimum buys 20 kWh at 1 in hours 3 and 4, and uses them at 5 in hours 18 and 19."""
    price = np.full(24, 2.0)
    price[[3, 4, 18, 19]] = 1, 1, 5, 5
    store = {"max_kwh": 20, "initial_kwh": 0, "end": "free", "throughput_price": 0.1}
    return shop(frame(price=price), "price", battery=battery(**store))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_mistake_planted_in_the_optimum_is_traced_to_its_device_and_its_hours(seed):
    plant, rng = random_plant(seed), np.random.default_rng(seed)
    network, best = plant.task().network, Oracle(plant).solve(0)
    optimum, costly = play(plant, best.actions), 0
    for entry in [*rng.permutation(len(network.actions))[:3], -1]:
        first, actions = rng.integers(len(optimum) - 3), best.actions.copy()
        hours = slice(first, first + 2)
        actions[hours, entry] = np.where(actions[hours, entry] > 0.3, -1, 1)
        played = play(plant, actions)
        if (gap := played["cost"].sum() - best.cost) < 1e-3 * abs(best.cost):
            continue
        costly += 1
        found = Explanation(plant, "planted", [played], [optimum])
        (device,) = driven_devices(network, [network.actions[entry]])
        assert sum(found.by_device.values()) == pytest.approx(gap, rel=1e-3)
        assert found.by_device[device] > 0.7 * gap
        assert found.by_step.iloc[hours].sum() > 0.7 * gap
    assert costly


@pytest.mark.parametrize("seed", [103, 105, ZONED[103]])
def test_on_an_lp_no_part_is_negative_and_the_terms_add_up_unaided(seed, monkeypatch):
    monkeypatch.setattr("memg_experiments.explanation.attribution._adding_up", lambda own, _: own)
    monkeypatch.setattr("memg_experiments.explanation.attribution._netted", lambda own, _: own)
    plant = random_plant(seed)
    network = plant.task().network
    shape = network.episode_steps, len(network.actions)
    found = explain(plant, play(plant, wild_actions(np.random.default_rng(seed), *shape)))
    assert found.by_step.sum() == pytest.approx(found.gap, rel=1e-5)
    assert found.losses.min(axis=None) > -1e-5 * found.gap
    assert not found.warnings


@pytest.mark.parametrize(
    ("actions", "losses"),
    [
        # It is empty at the peak because of hours 10 and 11, in which 10 kWh earn 2 and not 5.
        (moves(t3=1, t4=1, t10=-1, t11=-1), {10: 30, 11: 30}),
        # It misses a cheap hour, and makes up for that at 2.
        (moves(t3=1, t9=1, t18=-1, t19=-1), {4: 10}),
        # It sits out a dear hour, and uses that energy at 2.
        (moves(t3=1, t4=1, t18=-1, t22=-1), {19: 30}),
    ],
)
def test_a_loss_is_booked_to_the_step_of_its_cause(actions, losses):
    found = explain(trader(), play(trader(), actions))
    assert found.by_device == pytest.approx({"battery": sum(losses.values())})
    assert found.by_step.tolist() == pytest.approx([losses.get(t, 0) for t in range(24)], abs=1e-6)


def test_a_months_peak_is_booked_to_the_device_and_the_step_that_set_it():
    devices = {
        "peak": DemandCharge(supply="grid", price=9),
        "battery": battery(initial_kwh=0, end="free"),
        "spare": battery(initial_kwh=0, end="free"),
    }
    plant = shop(frame(30, start="2024-06-01"), fields={"episode_days": None}, **devices)
    actions = np.zeros((720, 3))
    actions[[100, 300], 2] = 1, -1
    found = explain(plant, play(plant, actions, split="test"))
    assert found.by_device == pytest.approx({"spare": 90, "battery": 0, "grid.floor": 0}, abs=1e-4)
    assert found.by_step.iloc[100] == pytest.approx(90)


def test_a_fee_on_daily_peaks_is_booked_to_the_hours_of_those_peaks():
    """The optimum shaves the mean of three peaks from 60 kW to the step at 55. Idle does not."""
    load = np.full(720, 40.0)
    load[[24 * day + 18 for day in (4, 11, 20)]] = 60
    steps = [{"above_kw": 55, "fee": 300}]
    plant = shop(
        frame(30, start="2024-06-01", load=load),
        demand_kw="load",
        fields={"episode_days": None},
        fee=DemandCharge(supply="grid", daily_peaks=3, steps=steps),
        battery=battery(initial_kwh=40, end="priced", end_price=1, throughput_price=0.01),
    )
    found = explain(plant, play(plant, split="test"))
    assert found.by_device == pytest.approx({"battery": 300, "grid.ceiling": 0}, abs=1)
    assert found.to_dict()["by_hour"][18] == pytest.approx(300, abs=1)


def test_a_table_is_held_against_the_optimum_from_its_own_levels():
    env = MicrogridEnv(trader(), initial_stocks={"battery.energy_kwh": 20})
    env.reset(options={"episode": 0})
    for _ in range(24):
        env.step([0])
    found = explain(trader(), env.episode_table())
    # The optimum uses the 20 kWh at 2, buys them back at 1, and uses them at 5.
    assert found.by_device == pytest.approx({"battery": 20 * (2 - 1 + 5 - 3 * 0.1)})


def test_a_loss_goes_back_to_the_steps_that_made_the_error():
    after = np.array([1.0, 4.0, 2.0, 2.0, 0.0])
    before, nothing = np.append(0, after[:-1]), np.zeros(5)
    at_level, at_power = np.array([0, 0, 0, 8.0, 0]), np.array([0, 0, 0, 5.0, 12.0])
    assert traced_back(before, after, nothing, at_level, before != 0) == pytest.approx(
        [2, 6, 0, 0, 0]
    )
    assert traced_back(before, after, at_power, nothing, before != 0) == pytest.approx(
        [3, 9, 0, 5, 0]
    )
