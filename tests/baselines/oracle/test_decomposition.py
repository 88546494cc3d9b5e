"""Bounds and schedules from windows of a long episode."""

import math

import numpy as np
from pytest import approx  # noqa: PT013

from long_episodes import generator_optimum, network_and_series, with_generator
from memg_baselines import Oracle
from memg_baselines.milp.highs import HighsSolver
from memg_baselines.milp.tiling import TiledDispatch
from memg_baselines.oracle.decomposition import (
    Decomposition,
    LagrangianWindows,
    WindowProblem,
    daily_cuts,
)
from memg_baselines.oracle.relaxation import Relaxation
from memg_env import Supply
from plants import battery, frame, play, shop


def test_windows_alone_close_most_of_the_gap(monkeypatch):
    plant = with_generator()
    optimum, hasty = generator_optimum(plant), Oracle(plant, time_limit_s=0).solve()
    monkeypatch.setattr(LagrangianWindows, "_search_whole", lambda _: None)
    best = Oracle(plant, time_limit_s=math.inf).solve()
    assert best.bound <= optimum * (1 + 1e-9) <= best.cost * (1 + 2e-9)
    assert best.cost - best.bound < (hasty.cost - hasty.bound) / 5


def test_a_search_ends_within_the_gap_that_is_asked_for():
    plant = with_generator(days=8)
    optimum, best = generator_optimum(plant), Oracle(plant, saving_gap=1e-3).solve()
    saving = play(plant)["cost"].sum() - optimum
    assert best.status in ("within_gap", "optimal")
    assert best.bound <= optimum * (1 + 1e-9) <= best.cost * (1 + 2e-9)
    assert best.cost - best.bound <= min(1.2e-3 * saving, 1e-4 * optimum)
    assert best.replayed_cost <= best.cost * (1 + 1e-6)


def test_windows_give_a_true_bound_at_any_prices():
    grid = Supply(carrier="power", price="price", max_kw=99, export_price=0.5, max_export_kw=99)
    series = frame(3, price=[0.1] * 3 + [1] * 20 + [0.1])
    plant = shop(series, demand_kw=4, fields={"episode_days": 3}, grid=grid, store=battery())
    network, series = network_and_series(plant)
    model = Relaxation(network, TiledDispatch(network, 72), series, network.initial_levels)
    best = HighsSolver().solve_milp(model.milp)
    duals = np.random.default_rng(0).normal(0, 0.3, model.milp.height)
    whole = Decomposition(model, duals)
    shares = whole.step_costs(best.values)
    assert shares.sum() == approx(best.cost)
    for steps in (slice(0, 17), slice(17, 48), slice(48, 72)):
        window, share = WindowProblem(whole, steps), shares[steps].sum()
        assert window.solve(best.values, 0, math.inf).bound <= share + 1e-6
        assert window.solve(best.values, 0, math.inf, pinned=True).cost == approx(share)


def test_windows_are_cut_away_from_violated_steps():
    is_violated = np.isin(np.arange(96), [20, 21, 22, 23, 24, 43, 44])
    assert [(cut.start, cut.stop) for cut in daily_cuts(is_violated, 24)] == [
        (0, 34),
        (34, 57),
        (57, 72),
        (72, 96),
    ]
