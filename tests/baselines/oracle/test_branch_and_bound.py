"""The oracle on episodes of many days."""

import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from long_episodes import DAYS, generator_optimum, with_generator
from memg_baselines import Oracle
from memg_baselines.milp.highs import HighsSolver
from memg_env import EnergyCharge, Supply
from plants import frame, play, random_plant, shop


@pytest.mark.parametrize(("power", "price"), [(1, 1), (1e-3, 1e4), (1e6, 1e-3)])
def test_the_search_finds_the_optimum_of_dynamic_programming(power, price):
    plant = with_generator()
    best = Oracle(with_generator(DAYS, power, price), time_limit_s=math.inf).solve()
    assert (best.status, best.warnings) == ("optimal", [])
    for found in (best.cost, best.bound, best.replayed_cost):
        assert found / power / price == approx(generator_optimum(plant))


@pytest.mark.parametrize("seed", [105, 111])
def test_the_search_agrees_with_the_plain_milp(seed):
    plant = random_plant(seed, episode_days=5, step_minutes=60)
    best, plain = (Oracle(plant, solver=s, time_limit_s=1).solve() for s in (None, "highs"))
    rounding = 1e-6 * sum(map(abs, best.costs.values()))
    assert best.bound - rounding <= plain.cost
    assert plain.bound - rounding <= best.cost


def test_a_long_solve_without_any_time_can_be_played_and_states_its_gap():
    plant = with_generator(30)
    best = Oracle(plant, time_limit_s=0).solve()
    assert best.status == "time_limit"
    assert best.bound < generator_optimum(plant) <= best.cost <= play(plant)["cost"].sum()
    assert play(plant, best.actions)["cost"].sum() == approx(best.cost)
    assert f"The gap is {100 * (1 - best.bound / best.cost):.2g}%." in best.warnings[0]


@pytest.mark.parametrize("above_kwh", [20_000, 28_500, 37_000])
def test_a_cheaper_tier_is_reached_only_where_that_pays(above_kwh):
    """The 50 kW come from the grid, at 1 and then 0.1, or at 0.8 from a diesel; never from both."""
    tiers = [{"above_kwh": above_kwh, "price": 0.1}]
    energy = EnergyCharge(supply="grid", price=1, tiers=tiers)
    diesel, series = Supply(carrier="power", price=0.8, max_kw=99), frame(61, start="2024-06-01")
    plant = shop(series, 0, fields={"episode_days": 61}, energy=energy, diesel=diesel)
    bills = (min(0.8 * kwh, kwh - 0.9 * max(kwh - above_kwh, 0)) for kwh in (50 * 720, 50 * 744))
    best = Oracle(plant).solve()
    assert (best.status, best.cost, best.bound) == ("optimal", *[approx(sum(bills))] * 2)
    assert best.reachable


def test_each_month_takes_the_cheaper_of_the_generator_and_the_falling_tiers():
    """The episode has 1 of May's 31 days, all of June, and 2 of July's 31."""
    days, kw, share = np.array([1, 30, 2]), np.array([9, 3, 12]), np.array([1 / 31, 1, 2 / 31])
    plant = shop(
        frame(33, start="2024-05-31", kw=kw.repeat(24 * days)),
        0,
        "kw",
        fields={"episode_days": 33},
        generator=Supply(carrier="power", price=2, max_kw=99),
        kwh=EnergyCharge(supply="grid", price=3, tiers=[{"above_kwh": 1500, "price": 1}]),
    )
    best, kwh = Oracle(plant).solve(0), 24 * days * kw
    expected = np.minimum(2 * kwh, 3000 * share + kwh).sum()
    assert best.status == "optimal"
    assert (best.cost, best.bound, best.replayed_cost) == approx((expected,) * 3)


def test_the_gap_is_closed_as_far_as_the_schedule_needs_and_not_the_relaxation(monkeypatch):
    """The LP buys and sells 50 MW at once, so its turnover is a thousand times any schedule's."""
    solve = HighsSolver.solve_milp

    def stopping_at_the_gap(self, problem, *, gap, **options):
        result = solve(self, problem, **options)
        return replace(result, bound=result.cost - 0.99 * gap)

    monkeypatch.setattr(HighsSolver, "solve_milp", stopping_at_the_gap)
    grid = Supply(carrier="power", price=1, max_kw=5e4, export_price=1.1, max_export_kw=5e4)
    dear = Supply(carrier="power", price=2, max_kw=5e4, export_price=0.1, max_export_kw=5e4)
    best = Oracle(shop(frame(2), fields={"episode_days": 2}, grid=grid, dear=dear)).solve()
    assert (best.status, best.cost) == ("optimal", approx(2 * 1200))
