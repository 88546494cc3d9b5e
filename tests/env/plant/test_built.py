"""Held-out days change nothing that a controller is given."""

import math
import re

import numpy as np
import pandas as pd
import pytest

from bills import energy
from commuting import commuters
from memg_baselines import Oracle
from memg_env import (
    Converter,
    DemandCharge,
    Load,
    MicrogridEnv,
    MicrogridVectorEnv,
    Splits,
    Supply,
    load_plant,
)
from plants import BILLED, EXTENDED, battery, frame, play, random_plant, shop


def with_other_held_out_days(plant):
    """All their values are shuffled, and powers and prices are also made far larger."""
    series = plant.series
    series = series.copy() if isinstance(series, pd.DataFrame) else pd.read_csv(series)
    plant = plant.replace(series=series)
    sources = plant.sources()
    clock = sources.steady_clock
    rows = np.setdiff1d(sources.day_rows, sources.training_rows)
    if len(clock) > len(series):  # rows were added to fill gaps
        written = pd.to_datetime(series["time"], utc=True).dt.tz_localize(None)
        rows = np.flatnonzero(written.isin(clock[rows]))
    rows = rows[series.iloc[rows].notna().all(axis=1)]
    order = np.random.default_rng(0).permutation(rows)
    for name in series.columns.drop("time"):
        values = series[name].to_numpy(float, copy=True)
        values[rows] = values[order] * (30 if re.search("kw$|price|sun|load", name) else 1)
        series[name] = values
    return plant, plant.replace(series=series)


def trained_on(plant):
    """All that a controller is told, and what it sees and earns in training."""
    envs = MicrogridVectorEnv(plant, 4)
    seen = [envs.reset(seed=0)[0]]
    for action in np.random.default_rng(0).uniform(-1, 1, (30, *envs.action_space.shape)):
        seen += envs.step(action)[:2]
    task = envs.task
    arrays = [*seen, task.training_series.to_numpy(), task.layout.scales]
    return task.network.fingerprint, task.interface, [each.tobytes() for each in arrays]


@pytest.mark.parametrize("name", ["building", "home", "workplace", "hubs"])
def test_held_out_days_change_nothing_of_a_bundled_task(name):
    plant, other = with_other_held_out_days(load_plant(name))
    assert not np.array_equal(plant.episodes("test").values, other.episodes("test").values)
    assert trained_on(plant) == trained_on(other)


@pytest.mark.parametrize("seed", [1, 2, 100, 101, 103, 112, BILLED, *(s[101] for s in EXTENDED)])
def test_held_out_days_change_nothing_of_a_random_task(seed):
    splits = Splits(train_weeks=1, validation_weeks=0, test_weeks=1)
    plant, other = with_other_held_out_days(random_plant(seed, 16, splits=splits))
    assert trained_on(plant) == trained_on(other)


def spiking(test_day_kw, **devices):
    """20 kW without a limit on the grid, but for one hour of the test day."""
    load = np.full(72, 20.0)
    load[60] = test_day_kw
    fields = {"splits": Splits(test_from="2024-06-05", validation_weeks=0)}
    return shop(frame(3, load=load), 0.1, "load", math.inf, fields, **devices)


@pytest.mark.parametrize("kw", [200, 2e5])
def test_a_test_day_far_beyond_training_sets_no_limit_and_meets_none(kw):
    peak = DemandCharge(supply="grid", price=3)
    plant = spiking(kw, peak=peak)
    assert trained_on(plant) == trained_on(spiking(20, peak=peak))
    for split in ("train", "test"):
        assert play(plant, [1.0], split=split)["peak.reserved_kw"].iloc[0] == 2 * 20
    assert MicrogridEnv(plant, split="test").task is plant.task()
    cost = 0.1 * (23 * 20 + kw) + 3 * kw / 30
    best = Oracle(plant).solve(0, "test")
    assert best.cost == pytest.approx(cost)
    assert play(plant, best.actions, split="test")["cost"].sum() == pytest.approx(cost)


@pytest.mark.parametrize(("split", "kw"), [("train", 20), ("test", 200)])
def test_a_ceiling_on_the_import_is_replayed_on_either_side_of_the_split(split, kw):
    peak = DemandCharge(supply="grid", price=3, window_minutes=120)
    plant = spiking(200, peak=peak)
    best = Oracle(plant).solve(0, split)
    played = play(plant, best.actions, split=split)
    assert played["grid.ceiling_kw"].iloc[0] == pytest.approx(2 * 20 - 20, rel=0.01)
    assert best.cost == pytest.approx(0.1 * (23 * 20 + kw) + 3 * (20 + kw) / 2 / 30)
    assert played["cost"].sum() == pytest.approx(best.cost)


@pytest.mark.parametrize("episode_days", [None, 3])
@pytest.mark.parametrize("splits", [None, Splits(test_from="2024-06-06", validation_weeks=0)])
def test_without_a_limit_a_later_load_changes_no_earlier_reward(splits, episode_days):
    devices = {
        "peak": DemandCharge(supply="grid", price=3, period="day"),
        "tiers": energy((100, 2), (200, 0.5)),
        "pump": Converter(input="power", outputs={"heat": 3}, max_kw={"heat": math.inf}),
        "rooms": Load(carrier="heat", demand_kw="load"),
        "generator": Supply(carrier="power", price=1.5, max_kw=30),
        "store": battery(max_charge_kw=math.inf),
    }
    costs, fields = [], {"splits": splits, "episode_days": episode_days}
    for kw in (20, 900):
        load = np.append(np.full(143, 20.0), kw)
        plant = shop(frame(6, load=load), 0.1, "load", math.inf, fields, **devices)
        last, size = len(plant.episodes("test")) - 1, len(plant.task().action_names)
        actions = np.random.default_rng(0).uniform(-1, 1, (144, size))
        costs.append(play(plant, actions, last, split="test")["cost"].to_numpy())
    assert costs[0][:-1] == pytest.approx(costs[1][:-1], abs=1e-6)
    assert costs[0][-1] < costs[1][-1]


def test_a_station_of_the_test_days_alone_adds_no_action_and_its_car_is_charged():
    plant = commuters(("New", "2025-02-03 07:00", "2025-02-03 09:00", 12))
    assert trained_on(plant) == trained_on(commuters())
    assert play(plant, split="test")["cars.charging_kw"].sum() == pytest.approx(12)
