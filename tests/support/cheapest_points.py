"""The cheapest p-efficient point by brute force, for tests and scripts/soak_cheapest_point.py."""

import math
from itertools import combinations

import numpy as np
import pytest

from memg_baselines.oracle.planner import Planner
from memg_baselines.p_efficient.chance import cheapest_point
from plants import random_plant


def first_day(plant):
    task = plant.task()
    return task.network, task.network.series(task.training.days.select(task.network.inputs)[0])


def efficient_points(days, signs, confidence):
    """The envelopes of all sets of enough days, less those that another one dominates."""
    signed = np.stack([signs[name] * days[name] for name in days], axis=1)
    sizes = range(math.ceil(confidence * len(signed) - 1e-9), len(signed) + 1)
    kept = (list(each) for size in sizes for each in combinations(range(len(signed)), size))
    envelopes = np.unique([signed[each].min(axis=0) for each in kept], axis=0)
    return [
        {name: signs[name] * row for name, row in zip(days, point, strict=True)}
        for point in envelopes
        if (envelopes >= point).all(axis=(1, 2)).sum() == 1
    ]


def check(plant, days, signs, confidence, levels=None):
    network, series = first_day(plant)
    levels = network.initial_levels | (levels or {})
    found = cheapest_point(network, series, levels, days, signs, confidence, 60)
    if -1 in signs.values():
        network = network.without_corridors()
    planner, points = Planner(network, network.day_steps), efficient_points(days, signs, confidence)
    costs = [planner.solve(series | point, levels).cost for point in points]
    (own,) = (
        cost
        for cost, point in zip(costs, points, strict=True)
        if all(np.array_equal(point[name], found.profiles[name]) for name in days)
    )
    assert found.status == "optimal"
    assert [found.cost, found.bound, own] == pytest.approx([min(costs)] * 3, rel=1e-5)
    return found


def check_random_plant(seed, count=4, **fields):
    rng = np.random.default_rng(seed)
    plant = random_plant(seed, **{"episode_days": 1} | fields)
    _, series = first_day(plant)
    names = [["sun"], ["power", "heat", "cold"], ["sun", "power", "cold"]][seed // 2 % 3]
    days = {n: series[n] * rng.uniform(0.4, 1, (count, len(series[n]))) for n in names}
    check(plant, days, {n: 1 if n == "sun" else -1 for n in names}, rng.choice([0.5, 0.75]))
