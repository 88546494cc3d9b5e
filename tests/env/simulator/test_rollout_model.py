"""The rollout model, against hand arithmetic."""

import pickle

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_env.simulator.rollout_model import RolloutModel
from plants import battery, shop

ENERGY = "battery.energy_kwh"
DRAINING = np.full((24, 1), -1.0)


def loaded(**options):
    """A load of 50 kW at a price of 2. The 10 kW battery starts at its target of 20 kWh."""
    plant = shop(price=2.0, demand_kw=50.0, battery=battery())
    network = plant.task().network
    model = RolloutModel(network, 24, **options)
    model.load(network.series(plant.episodes("train").values[0]), network.initial_levels)
    return model


def test_a_store_is_kept_within_its_limits_and_brought_back_to_its_target():
    model = loaded()
    assert model.cost(DRAINING) == approx(24 * 50 * 2)
    assert model.values(ENERGY) == approx([10] + [0] * 21 + [10, 20])
    assert model.duals("power") == approx([2] * 24)


def test_a_relaxed_store_never_runs_empty_and_owes_no_target():
    model = loaded(relaxed=True)
    assert model.cost(DRAINING) == approx(24 * 40 * 2)
    assert not model.penalty_kwh.any()


def test_each_copy_has_its_own_stocks_and_can_run_alone():
    model = loaded(copies=3)
    model.initial_stocks[:, 0] = 20, 30, 5
    model.run(DRAINING[:2])
    assert model.costs == approx(np.array([[80, 80], [80, 80], [90, 100]]))
    model.run(-DRAINING[:2], slice(1, 2))
    assert model.costs == approx(np.array([[80, 80], [120, 100], [90, 100]]))


def test_a_pickled_model_goes_on_from_where_it_was():
    model = loaded(copies=2)
    model.reset()
    model.step(0, np.array([[-1.0], [1.0]]))
    copy = pickle.loads(pickle.dumps(model))
    assert copy.step(1, np.array([[-1.0], [0.5]])) == approx([80, 110])
    assert copy.stocks[:, 0] == approx([0, 35])
    assert model.stocks[:, 0] == approx([10, 30])
    assert copy.cost(DRAINING) == approx(24 * 50 * 2)


def test_steps_beyond_its_end_are_refused():
    model = loaded()
    with pytest.raises(ValueError, match="room for 24 steps"):
        model.run(np.zeros((25, 1)))
    with pytest.raises(ValueError, match="room for 24 steps"):
        model.step(24, np.zeros((1, 1)))
