"""The problem of many days, from a model of three."""

import itertools

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from long_episodes import network_and_series
from memg_baselines import Oracle
from memg_baselines.milp.highs import HighsSolver
from memg_baselines.milp.matrix import Matrix
from memg_baselines.milp.model import build_model, fill_series
from memg_baselines.milp.tiling import TiledDispatch
from memg_env import Renewable
from plants import frame, random_plant, shop


def test_a_cost_with_a_constant_in_each_of_thousands_of_steps():
    sun = Renewable(carrier="power", available_kw="sun", curtailment_price=0.5)
    plant = shop(frame(4, 5, sun=60.0), fields={"episode_days": 4, "step_minutes": 5}, sun=sun)
    assert Oracle(plant).solve().cost == approx(4 * 24 * 0.5 * (60 - 50))


@pytest.mark.parametrize(
    ("seed", "days"), list(zip(range(100, 108), itertools.cycle([5, 2, 4, 3])))
)
def test_repeating_a_day_gives_the_model_that_pyomo_builds_in_full(seed, days):
    network, series = network_and_series(random_plant(seed, episode_days=days, step_minutes=60))
    model = build_model(network, network.episode_steps)
    fill_series(model, series)
    full = Matrix(model).problem()
    tiled = TiledDispatch(network, days * network.day_steps).problem(series, network.initial_levels)
    for ours, theirs in zip(tiled.numbers, full.numbers, strict=True):
        np.testing.assert_allclose(
            np.sort(ours, None), np.sort(theirs, None), rtol=1e-9, atol=1e-12
        )
    assert tiled.integer.sum() == full.integer.sum()
    assert HighsSolver().solve_lp(tiled).cost == approx(HighsSolver().solve_lp(full).cost)
