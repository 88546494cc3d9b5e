"""Checks of the promises on one drawn plant, for the tests and for scripts/soak_promises.py."""

from functools import lru_cache, partial

import numpy as np
import pandas as pd
import pytest

import other_plants
from memg_baselines import MPC, Oracle, Rule, Solution
from memg_env import InputError, MicrogridEnv, MicrogridVectorEnv, Storage
from memg_env.model.penalties import own_unserved
from other_plants import drawn_units, lifted, rescaled
from physics import assert_physical
from plants import BILLED, play, random_plant, wild_actions
from random_island import with_island_equipment
from random_outages import with_outages
from random_stations import with_stations
from random_stores import with_store_rules
from random_units import with_unit_rules
from random_wear import with_wear
from random_zone import with_zone

TIME_LIMIT_S = 0.5
ZONE = "Europe/Berlin"

drawn_plant = lru_cache(2)(other_plants.drawn_plant)  # a seed's checks share it


def total_costs(plant, actions, **options):
    """`actions` is [sequence, step, action]."""
    envs = MicrogridVectorEnv(plant, len(actions), **options)
    envs.reset(options={"episode": 0})
    return -sum(envs.step(step)[1] for step in actions.swapaxes(0, 1))


def assert_in_proportion(plant, other, power, price, actions, control):
    """Each step's cost. Returns whether a tie between cheapest dispatches parted their stocks."""
    both = [MicrogridVectorEnv(each, len(actions), control=control) for each in (plant, other)]
    network = both[0].task.network
    factors = [1 if n in network.counts or n.endswith("_k") else power for n in network.stocks]
    factors *= np.array([price if n.endswith((".bill", ".credit")) else 1 for n in network.stocks])
    together = np.ones(len(actions), bool)
    for envs in both:
        envs.reset(options={"episode": 0})
    for step, now in enumerate(actions.swapaxes(0, 1), start=1):
        info, other_info = (envs.step(now)[4] for envs in both)
        levels, other_levels = (envs.simulators[0].state.stocks for envs in both)
        parted = np.abs(other_levels / factors - levels).max(axis=1) > 1e-9
        extra = other_info["cost"] / power / price - info["cost"]
        if step % network.day_steps == 0:  # stocks that have parted pay for it at once
            missed_kwh = other_info["penalty_kwh"] / power - info["penalty_kwh"]
            extra -= plant.penalty_price * missed_kwh
            parted |= np.abs(missed_kwh) > 1e-9
            if own_unserved(network):  # a miss may have any of the loads' prices
                extra *= np.abs(missed_kwh) <= 1e-9
        assert (np.abs(extra) <= 1e-6 * np.abs(info["cost"]) + 1e-5)[together].all(), "env"
        together &= ~parted
    return not together.all()


def solve(plant, start=None, **options):
    return Oracle(plant, time_limit_s=TIME_LIMIT_S, **options).solve(0, initial_stocks=start)


def turnover(best):
    """All the money that changes hands, since a cost may be near zero."""
    return max(sum(map(abs, best.costs.values())), best._network.cost_floor)


def is_only_bounded(best):
    """The MILP pays a penalty on purpose, so its optimum is a bound that no actions reach."""
    return best._plan.out_of_reach is not None


def check_bound_and_replay(plant, seed, start=None):
    """Returns the optimum."""
    best, rng = solve(plant, start), np.random.default_rng(seed)
    costs_of = partial(total_costs, plant, initial_stocks=start)
    assert best.status != "unproven" or is_only_bounded(best), best.warnings
    shape, size = best.actions.shape, turnover(best)
    # Small departures from the optimum come closest to beating it.
    near = [
        best.actions + rng.normal(0, spread, shape) * (rng.uniform(size=shape) < 0.03)
        for spread in np.geomspace(1e-7, 1, 40)
    ]
    tried = np.array([np.zeros(shape), *near, *(wild_actions(rng, *shape) for _ in range(8))])
    every_cost = costs_of(np.concatenate([tried, best.actions[None].astype(np.float32)]))
    costs, replayed = every_cost[:-1], every_cost[-1]
    assert costs.min() >= best.bound - 1e-6 * size, "an action beats the bound"
    assert best.cost <= costs[0] + 1e-6 * size, "the oracle is dearer than idle"
    assert sum(best.costs.values()) == pytest.approx(best.cost, abs=1e-6 * size)
    assert replayed == pytest.approx(best.cost, abs=1e-5 * size), "replay"
    assert bool(best.warnings) == (best.status != "optimal")
    if not best.penalty_kwh:
        network = plant.task("all").network.starting_at(start or {})
        driven = Solution(network, best._inputs, best._plan)  # not solved again
        (replayed,) = costs_of(driven.actions[None].astype(np.float32), control="all")
        assert replayed == pytest.approx(driven.cost, abs=1e-5 * size), "replay with all driven"
    return best


def check_promises(seed, extended=lambda plant, seed: plant):
    """In any units, and with or without limits, actions are safe and bound and replay hold."""
    plant, (power, price) = drawn_plant(seed), drawn_units(seed)
    rng, notes = np.random.default_rng(seed), []
    if seed % 5 < 2:
        try:
            plant = lifted(plant, seed, np.inf)
        except InputError as error:  # `check_no_limit` makes sure of that
            assert "unbounded" in str(error)  # noqa: PT017
    plant = extended(plant, seed)
    other = rescaled(plant, power, price)
    for control in (None, "all"):
        shape = plant.task().episode_steps, len(plant.task(control).action_names)
        actions = np.array([np.zeros(shape), *(wild_actions(rng, *shape) for _ in range(4))])
        if not plant.hubs:
            waived_kwh = 1e-5 * plant.task(control).network.largest_request_kw
            assert_physical(plant, play(plant, actions[1], control=control), waived_kwh=waived_kwh)
        if assert_in_proportion(plant, other, power, price, actions, control):
            notes.append(f"with a tie under control={control}")
    best = check_bound_and_replay(other, seed)
    notes += ["with a bound out of reach"] * is_only_bounded(best)
    notes += ["at the time limit"] * (best.status == "time_limit")
    return ", ".join([*notes, "paying a penalty" if best.penalty_kwh else "replayed"])


def check_bills(seed):
    return check_promises(BILLED + seed)


def check_wear(seed):
    return check_promises(seed + BILLED * (seed % 4 == 3), with_wear)


def check_stations(seed):
    return check_promises(seed + BILLED * (seed % 4 == 3), with_stations)


def check_stores(seed):
    def extended(plant, seed):
        return with_store_rules(with_stations(plant, seed) if seed % 2 else plant, seed)

    return check_promises(seed + BILLED * (seed % 4 == 3), extended)


def check_zone(seed):
    return check_promises(seed + BILLED * (seed % 4 == 3), with_zone)


def check_outages(seed):
    return check_promises(seed + BILLED * (seed % 4 == 3), with_outages)


def check_island_equipment(seed):
    return check_promises(seed + BILLED * (seed % 4 == 3), with_island_equipment)


def check_unit_rules(seed):
    return check_promises(seed + BILLED * (seed % 4 == 3), with_unit_rules)


def check_starts(seed):
    """From a drawn start, idle is penalised no more than usual, and bound and replay hold."""
    extended = (with_zone, with_wear, with_outages, with_stations)[seed % 4]
    plant = extended(drawn_plant(seed + BILLED * (seed % 5 == 3)), seed)
    plant = rescaled(plant, *drawn_units(seed))
    env = MicrogridEnv(plant)
    env.reset()
    if not env.initial_stocks:
        return "with nothing to draw"
    env.reset(seed=seed, options={"episode": 0, "initial_stocks": "random"})
    for _ in range(env.task.episode_steps):
        env.step(np.zeros(env.action_space.shape))
    drawn, usual = (table["penalty_kwh"].sum() for table in (env.episode_table(), play(plant)))
    if plant.episode_days == 1:  # a draw is tried on the mean training day, which is then this one
        assert drawn <= usual * (1 + 1e-6), "idle pays for the draw"
    best = check_bound_and_replay(plant, seed, env.initial_stocks)
    return "paying a penalty" if best.penalty_kwh else "replayed"


def unbroken_plant(seed, first_day="2025-03-29", days=3, **fields):
    """A drawn plant with priced ends, whose one run crosses a clock change and a month's end."""
    extended = (with_zone, with_wear, with_outages, with_stations)[seed % 4]
    base = 100 + seed + BILLED * (seed % 3 == 0)
    plant = random_plant(base, days=days + 1, episode_days=None, step_minutes=60)
    start = pd.Timestamp(first_day)
    first, end = (day.tz_localize(ZONE) for day in (start, start + pd.Timedelta(days=days)))
    time = pd.date_range(first, end, freq="h", inclusive="left")
    series = plant.series.iloc[: len(time)].assign(time=time.tz_localize(None))

    def priced(_, device):
        if getattr(device, "window_minutes", 1) > 60:  # which no clock change allows
            return device.replace(window_minutes=60)
        return device.replace(end="priced", end_kwh=None) if isinstance(device, Storage) else device

    return extended(plant.map_devices(priced, series=series, timezone=ZONE, **fields), seed)


def check_runs(seed):
    """Bound and replay hold on an unbroken run of 95 or 97 hours."""
    plant = unbroken_plant(seed, ("2025-03-29", "2024-10-26")[seed % 8 >= 3], days=4)
    assert plant.task().episode_steps in (95, 97)
    best = check_bound_and_replay(plant, seed)
    return "paying a penalty" if best.penalty_kwh else "replayed"


def check_oracle_units(seed):
    plant, (power, price) = drawn_plant(seed), drawn_units(seed)
    best, scaled = solve(plant), solve(rescaled(plant, power, price))
    rounding = 1e-6 * turnover(best)
    assert scaled.cost / power / price >= best.bound - rounding
    assert scaled.bound / power / price <= best.cost + rounding


def check_no_limit(seed):
    """1e9 and inf give what an idle limit gives, or else the plant truly has no lowest cost."""
    plant, (power, _) = drawn_plant(seed), drawn_units(seed)
    plant, idle_kw = rescaled(plant, min(power, 100)), 2e4 * min(power, 100)
    expected = solve(lifted(plant, seed, idle_kw))
    try:
        unlimited = lifted(plant, seed, [1e9, np.inf][seed % 2])
    except InputError as error:
        assert "unbounded" in str(error)  # noqa: PT017
        unlimited = None
    best = unlimited and check_bound_and_replay(unlimited, seed)
    rounding = 1e-6 * turnover(expected)
    if best and best.cost >= expected.bound - rounding:
        assert best.bound <= expected.cost + rounding, "it has a hidden cap"
        return "idle"
    doubled = solve(lifted(plant, seed, 2 * idle_kw))
    assert doubled.bound < expected.cost - rounding, "the limit was idle"
    return "binding"


def played_cost(plant, kind):
    env = MicrogridEnv(plant, split="test")
    controller, (observation, _) = kind(env.task), env.reset(options={"episode": 0})
    for _ in range(env.task.episode_steps):
        observation = env.step(controller.act(observation))[0]
    costs = env.episode_table().filter(regex="_cost$").sum()
    return costs.sum(), costs.abs().sum()


def check_baselines(seed):
    """`rule` and `mpc` cost the same in proportion, on a held-out day."""
    splits = {"test_from": "2024-06-11", "validation_weeks": 0}
    plant, (power, price) = (
        other_plants.drawn_plant(seed, days=10, splits=splits),
        drawn_units(seed),
    )
    both = plant, rescaled(plant, power, price)
    for kind in (Rule, MPC):
        (cost, size), (scaled, _) = (played_cost(each, kind) for each in both)
        assert scaled / power / price == pytest.approx(cost, abs=1e-5 * size), kind.__name__
