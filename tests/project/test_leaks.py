"""Nothing that an env or a baseline shows depends on what has not happened or been published."""

from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from memg_baselines import MPC, PEfficient, Rule, StochasticMPC
from memg_env import DemandCharge, Device, MicrogridEnv, Stations, load_plant
from memg_env.plant.file import BUNDLED
from plants import BILLED, battery, frame, held_out_plant, play, random_plant, shop, wild_actions
from promises import unbroken_plant
from random_island import ISLANDED
from random_outages import FAILING
from random_stations import CHARGING
from random_wear import WORN
from random_zone import ZONED

SEEDS = [*range(4), *range(100, 116), BILLED + 1, CHARGING[1], WORN[1], ZONED[101], FAILING[1]]
SEEDS += [ISLANDED[2]]
CHANGES = [lambda values: 1.5 * values + 1, lambda values: 0.1 * values]


def with_other_future(plant, step, change):
    """Changes all that is unknown until `step` of the first test episode, and all after it."""
    series = pd.read_csv(plant.series) if isinstance(plant.series, Path) else plant.series.copy()
    moment = plant.episodes("test")[0].index[step]
    times = wall_clock(series["time"])
    row = np.argmax(times >= moment)
    # The task is fitted on the training days, which in some plants lie between the test days.
    is_kept = times.isin(plant.task().training_series.index if plant.splits else [])
    published = {name for name, each in plant.task().network.inputs.items() if each.published}
    for name in series.columns.drop("time"):
        first = row + 1440 // plant.step_minutes * (name in published)
        series[name] = series[name].where(is_kept | (series.index < first), change(series[name]))

    def with_other_cars(_, device):
        if not isinstance(device, Stations):
            return device
        log = pd.read_csv(BytesIO(device.sessions.to_csv()))
        is_later = wall_clock(log["arrival"]) >= moment
        log.loc[is_later, "energy_kwh"] = change(log.loc[is_later, "energy_kwh"])
        return device.replace(sessions=log)

    return plant.map_devices(with_other_cars, series=series)


def wall_clock(times):
    return pd.to_datetime(times.astype(str).str[:16])


def shown(plant, act, steps):
    """The observations up to `steps`, and all else that the env tells before that one."""
    env = MicrogridEnv(plant, split="test")
    observation, info = env.reset(seed=0, options={"episode": 0})
    observations, told = [observation], [info]
    for step in range(steps):
        observation, *rest = env.step(act(step, observation))
        observations.append(observation)
        told.append(rest)
    return np.array(observations), told, env.episode_table()


def assert_no_leak(plant, seed):
    rng, task = np.random.default_rng(seed), plant.task()
    size = len(task.action_names)
    for change in CHANGES:
        step = int(rng.integers(10, 22)) * 60 // plant.step_minutes
        other = with_other_future(plant, step, change)
        extremes = [np.full((step, size), sign) for sign in (1.0, -1.0)]
        for actions in (*extremes, wild_actions(rng, step, size)):
            ours, theirs = (shown(p, lambda t, _, a=actions: a[t], step) for p in (plant, other))
            assert_array_equal(ours[0][:-1], theirs[0][:-1])
            assert (ours[0][-1] != theirs[0][-1]).any()
            np.testing.assert_equal(ours[1], theirs[1])
            pd.testing.assert_frame_equal(ours[2], theirs[2], check_exact=True)


@pytest.mark.parametrize("name", BUNDLED)
def test_a_bundled_plant_shows_nothing_of_the_future(name):
    assert_no_leak(load_plant(name), 0)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_plant_shows_nothing_of_the_future(seed):
    assert_no_leak(held_out_plant(seed), seed)


@pytest.mark.parametrize("seed", [1, 3, 103, 107, 111, CHARGING[1], ZONED[101], FAILING[1]])
def test_a_plant_without_splits_shows_nothing_of_the_future(seed):
    """But for rounding, since the solver's tolerances follow the size of all days."""
    plant = random_plant(seed, days=4, episode_days=2, step_minutes=60)
    actions = wild_actions(np.random.default_rng(seed), 34, len(plant.task().action_names))
    for step in (10, 34):
        other = with_other_future(plant, step, CHANGES[0])
        ours, theirs = (shown(p, lambda t, _: actions[t], step)[0] for p in (plant, other))
        assert_allclose(ours[:-1], theirs[:-1], atol=2e-6)
        assert not np.allclose(ours[-1], theirs[-1], atol=1e-3)


@pytest.mark.parametrize("kind", [Rule, MPC, StochasticMPC])
def test_without_splits_baselines_learn_only_from_earlier_days(kind):
    """The load keeps its range, by which the solver breaks ties."""
    series = frame(5, load=[20, 60, *np.random.default_rng(0).uniform(20, 60, 118)])
    tariff = {"00:00": 0.1, "07:00": 0.3}
    devices = {"battery": battery(), "peak": DemandCharge(supply="grid", price=9)}
    plant, seen = shop(series, tariff, "load", 200, {"episode_days": 5}, **devices), []
    for each in (plant, with_other_future(plant, 34, lambda kw: 80 - kw)):
        controller = kind(each.task())
        seen.append(shown(each, lambda _, o, c=controller: c.act(o), 33)[0])
    assert_array_equal(*seen)


def test_a_frame_shows_nothing_of_the_future():
    frames = []
    for evening_kw in (10, 90):
        series = frame(load=[10] * 20 + [evening_kw] * 4)
        env = MicrogridEnv(shop(series, demand_kw="load"), render_mode="rgb_array")
        env.reset()
        env.step([])
        frames.append(env.render())
    assert_array_equal(*frames)


class Pond(Device):
    """A user's store, whose pump follows a metered column."""

    type = "leak_test_pond"

    def lower(self, site):
        limit_kw = site.power("kw")
        fill = site.flow("fill", {"power": -1}, max_kw=limit_kw)
        drain = site.flow("drain", {"power": 1}, max_kw=limit_kw)
        level = site.stock("energy_kwh", size=100, target=0.0)
        site.update(level, level + fill - drain)
        site.action(fill, drain)


def test_the_guard_of_a_users_device_reads_only_what_is_published():
    def levels(evening_kw, published):
        series = frame(kw=[5] * 18 + [evening_kw] * 6)
        plant = shop(series, fields={"published": published}, pond=Pond())
        return play(plant, [1] * 24)["pond.energy_kwh"].iloc[:18].tolist()

    assert levels(5, ()) == levels(1, ())
    assert (max(levels(5, ("kw",))), max(levels(1, ("kw",)))) == (60, 46)


@pytest.mark.parametrize("kind", [Rule, PEfficient, MPC, StochasticMPC])
def test_baselines_do_not_depend_on_the_future(kind):
    plant, seen = held_out_plant(1), []
    for each in (plant, with_other_future(plant, 10, CHANGES[0])):
        controller = kind(each.task())
        seen.append(shown(each, lambda _, o, c=controller: c.act(o), 9)[0])
    assert_array_equal(*seen)


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 7])
def test_an_unbroken_run_shows_nothing_of_the_future(seed):
    splits = {"test_from": "2025-03-01", "validation_weeks": 0}
    assert_no_leak(unbroken_plant(seed, "2025-02-19", days=41, splits=splits), seed)
