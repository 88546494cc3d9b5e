"""A large LP, swept day by day."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from long_episodes import DAYS, network_and_series
from memg_baselines import Oracle
from memg_baselines.milp.tiling import TiledDispatch
from memg_baselines.oracle import branch_and_bound, relaxation
from memg_baselines.oracle.relaxation import Relaxation, sweep
from memg_env import DemandCharge
from plants import battery, frame, play, random_plant, shop


@pytest.fixture
def swept(monkeypatch):
    """Every LP counts as large. Returns a way to stop the forward sweep after some days."""
    monkeypatch.setattr(branch_and_bound, "LARGE_LP_COLUMNS", 0)

    def stop_after(days):
        ticks = itertools.count()
        monkeypatch.setattr(relaxation, "time", SimpleNamespace(monotonic=lambda: next(ticks)))
        deadline = (days + 0.5) / relaxation.FORWARD_SHARE
        monkeypatch.setattr(branch_and_bound, "sweep", lambda lp, _: sweep(lp, deadline))

    return stop_after


def with_a_peak():
    """The battery can take 10 kW off each noon's 80, and earns 40 a day from the prices."""
    series = frame(DAYS, kw=np.tile(50 + 30 * (np.arange(24) == 12), DAYS))
    peak = DemandCharge(supply="grid", price=7, billing_days=DAYS)
    price, fields = {"00:00": 1.0, "12:00": 3.0}, {"episode_days": DAYS}
    return shop(series, price, "kw", fields=fields, store=battery(), peak=peak)


@pytest.mark.parametrize("days", [0, 2, DAYS])
def test_a_large_lp_out_of_time_gives_a_played_schedule_and_a_bound(days, swept):
    plant = with_a_peak()
    idle = DAYS * (2400 + 90) + 7 * 80
    optimum = idle - 7 * 10 - 2 * (20 + 40 * (DAYS - 1))
    swept(days)
    best = Oracle(plant, time_limit_s=0).solve()
    assert best.status == "time_limit"
    assert play(plant, best.actions)["cost"].sum() == approx(best.cost)
    assert best.cost == approx(idle - 40 * days - 70 * (days == DAYS))
    assert -math.inf < best.bound <= optimum + 1e-6
    assert days < DAYS or best.bound > 0.95 * optimum
    assert Oracle(plant, time_limit_s=math.inf).solve().cost == approx(optimum)


@pytest.mark.parametrize("seed", [1, 4, 101, 106, 113])
def test_the_sweeps_bound_the_lp_and_lead_to_its_optimum(seed):
    network, series = network_and_series(random_plant(seed, episode_days=4))
    tiling = TiledDispatch(network, 4 * network.day_steps)
    cold, warm = (Relaxation(network, tiling, series, network.initial_levels) for _ in range(2))
    optimum, found = cold.solve()[0].cost, sweep(warm, math.inf)
    assert -math.inf < found.bound <= optimum + 1e-6 * abs(optimum)
    warm.set_basis(*found.basis)
    assert warm.solve()[0].cost == approx(optimum)
