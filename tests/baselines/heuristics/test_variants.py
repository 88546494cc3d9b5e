"""Variants that are run side by side, against each one run alone."""

import pickle

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines.heuristics.variants import VariantModel
from memg_env import load_plant
from plants import battery, random_plant, shop

SETTINGS = [-1.0, -0.6, -0.2, 0.0, 0.0, 0.3, 0.7, 1.0]


def on_a_training_day(plant, variants):
    task = plant.task()
    network, day = task.network, slice(task.network.day_steps)
    series = {name: values.to_numpy()[day] for name, values in task.training_series.items()}
    series |= {name: values[day] for name, values in network.timetables.items()}
    model = pickle.loads(pickle.dumps(VariantModel(network, variants)))
    model.load(series, network.initial_levels)
    return model, network


def test_a_variants_cost_bends_where_the_load_is_covered():
    store = battery(max_charge_kw=100.0, max_discharge_kw=100.0)
    model, _ = on_a_training_day(shop(price=2.0, demand_kw=50.0, battery=store), len(SETTINGS))
    varied = model.vary(np.zeros((1, 1)), 0, np.outer(SETTINGS, np.ones(24)))
    assert varied.costs[:, 0] == approx([0, 0, 60, 100, 100, 160, 240, 300])
    assert varied.positive_kw[:, 0] == approx([0, 0, 0, 0, 0, 30, 70, 100])
    assert varied.negative_kw[:, 0] == approx([50, 50, 20, 0, 0, 0, 0, 0])


@pytest.mark.parametrize("name", ["building", "power-to-gas", *range(12)])
def test_variants_cost_what_each_does_alone(name):
    plant = load_plant(name) if isinstance(name, str) else random_plant(name)
    together, network = on_a_training_day(plant, len(SETTINGS))
    alone, _ = on_a_training_day(plant, 2)
    rng, steps = np.random.default_rng(0), network.day_steps
    settings = np.sort(rng.choice(SETTINGS, (len(SETTINGS), steps)), axis=0)
    for index in range(len(network.actions)):
        plan = rng.choice([0.0, 0.0, -0.2, 0.3], (steps, len(network.actions)))
        varied = together.vary(plan, index, settings)
        for setting, costs in zip(settings, varied.costs, strict=True):
            plan[:, index] = setting
            alone.run(plan)
            assert costs == approx(alone.costs[0], rel=1e-6, abs=1e-6 * network.cost_floor)


@pytest.mark.parametrize(("variants", "steps"), [(3, 24), (2, 25)])
def test_more_than_there_is_room_for_is_refused(variants, steps):
    model, _ = on_a_training_day(shop(battery=battery()), 2)
    with pytest.raises(ValueError, match="room for 2 variants of 24 steps"):
        model.vary(np.zeros((steps, 1)), 0, np.zeros((variants, steps)))
