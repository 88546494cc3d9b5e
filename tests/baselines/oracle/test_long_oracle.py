"""The oracle on long episodes, and HiGHS when it stumbles."""

import _thread
import itertools
import math
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle
from memg_baselines.milp.highs import Highs
from memg_baselines.milp.matrix import Matrix, Numbers, Pattern
from memg_baselines.milp.model import build_model, fill_series
from memg_baselines.milp.tiling import TiledMatrix
from memg_baselines.oracle import long_search
from memg_baselines.oracle import relaxation as sweeps
from memg_baselines.oracle.decomposition import Decomposition, Rounds, Window, daily_cuts
from memg_baselines.oracle.relaxation import Relaxation
from memg_env import Converter, DemandCharge, EnergyCharge, Renewable, Supply
from plants import battery, frame, play, random_plant, shop

DAYS = 6


def network_and_series(plant):
    network = plant.task().network
    return network, network.series(plant.episodes("test")[0].to_numpy())


def with_generator(days=DAYS, power=1, price=1):
    """The LP dodges its minimum load and much of its start cost."""
    draw, steps = np.random.default_rng(0).uniform, 24 * days
    series = frame(days, price=price * draw(0.2, 1.6, steps), kw=power * draw(20, 60, steps))
    limits = {"max_kw": {"power": 80 * power}, "min_load_share": 0.25}
    unit = Converter(input="gas", outputs={"power": 1}, start_cost=20 * power * price, **limits)
    gas = Supply(carrier="gas", price=0.8 * price, max_kw=math.inf)
    fields = {"episode_days": days, "penalty_price": 100 * price}
    return shop(series, "price", "kw", math.inf, fields, unit=unit, gas=gas)


def generator_optimum(plant):
    """By dynamic programming over on and off."""
    inputs, off, on = plant.episodes("test")[0], 0.0, math.inf
    for price, kw in zip(inputs["price"], inputs["kw"], strict=True):
        running = min(0.8 * kw, 0.8 * 20 + price * (kw - 20))
        off, on = min(off, on) + price * kw, min(off + 20, on) + running
    return min(off, on)


def test_an_lp_on_which_the_simplex_gives_up_is_solved_another_way():
    """The cheapest x + y with x + 2y ≥ 4 and 3x + y ≥ 7 is at (2, 1)."""
    pattern = Pattern(np.array([0, 2, 4], np.int32), np.array([0, 1, 0, 1], np.int32))
    parts = [1, 1], [0, 0], [9, 9], [4, 7], [np.inf] * 2, [1, 2, 3, 1], [0]
    numbers = Numbers(*(np.array(part, float) for part in parts))
    highs = Highs(pattern, simplex_iteration_limit=0)
    for warm in (False, True):
        assert highs.solve(numbers, np.zeros(2, bool), warm=warm).values == approx([2, 1])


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
    full, tiled = Matrix(model), TiledMatrix(network, days)
    expected, found = full.numbers(np.empty(0)), tiled.numbers(series)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(np.sort(ours), np.sort(theirs), rtol=1e-9, atol=1e-12)
    assert tiled.integer.sum() == full.integer.sum()
    none = np.zeros_like(full.integer)
    assert Highs(tiled).solve(found, none).cost == approx(Highs(full).solve(expected, none).cost)


@pytest.mark.parametrize(("power", "price"), [(1, 1), (1e-3, 1e4), (1e6, 1e-3)])
def test_the_search_finds_the_optimum_of_dynamic_programming(power, price):
    plant = with_generator()
    best = Oracle(with_generator(DAYS, power, price), time_limit_s=math.inf).solve()
    assert (best.status, best.warnings) == ("optimal", [])
    for found in (best.cost, best.bound, best.replayed_cost):
        assert found / power / price == approx(generator_optimum(plant))


def test_windows_alone_close_most_of_the_gap(monkeypatch):
    plant = with_generator()
    optimum, hasty = generator_optimum(plant), Oracle(plant, time_limit_s=0).solve()
    monkeypatch.setattr(Rounds, "_search_whole", lambda _: None)
    best = Oracle(plant, time_limit_s=math.inf).solve()
    assert best.bound <= optimum * (1 + 1e-9) <= best.cost * (1 + 2e-9)
    assert best.cost - best.bound < (hasty.cost - hasty.bound) / 5


def test_windows_give_a_true_bound_at_any_prices():
    grid = Supply(carrier="power", price="price", max_kw=99, export_price=0.5, max_export_kw=99)
    series = frame(3, price=[0.1] * 3 + [1] * 20 + [0.1])
    plant = shop(series, demand_kw=4, fields={"episode_days": 3}, grid=grid, store=battery())
    network, series = network_and_series(plant)
    matrix = TiledMatrix(network, 3)
    model = Relaxation(network, matrix, series, network.initial_levels)
    numbers = model.numbers
    best = Highs(matrix).solve(numbers, matrix.integer)
    duals = np.random.default_rng(0).normal(0, 0.3, len(numbers.row_lower))
    whole = Decomposition(model, duals)
    shares = whole.step_costs(best.values)
    assert shares.sum() == approx(best.cost)
    for steps in (slice(0, 17), slice(17, 48), slice(48, 72)):
        window, share = Window(whole, steps), shares[steps].sum()
        assert window.solve(best.values, 0, math.inf).bound <= share + 1e-6
        assert window.solve(best.values, 0, math.inf, pinned=True).cost == approx(share)


def test_windows_are_cut_away_from_broken_steps():
    is_broken = np.isin(np.arange(96), [20, 21, 22, 23, 24, 43, 44])
    assert [(cut.start, cut.stop) for cut in daily_cuts(is_broken, 24)] == [
        (0, 34),
        (34, 57),
        (57, 72),
        (72, 96),
    ]


@pytest.mark.parametrize("seed", [105, 111])
def test_the_search_agrees_with_the_plain_milp(seed):
    plant = random_plant(seed, episode_days=5, step_minutes=60)
    best, plain = (Oracle(plant, solver=s, time_limit_s=1).solve() for s in (None, "highs"))
    rounding = 1e-6 * sum(map(abs, best.costs.values()))
    assert best.bound - rounding <= plain.cost
    assert plain.bound - rounding <= best.cost


@pytest.fixture
def swept(monkeypatch):
    """Every LP counts as large. Returns a way to stop the forward sweep after some days."""
    monkeypatch.setattr(long_search, "LARGE_LP_COLUMNS", 0)

    def stop_after(days):
        ticks = itertools.count()
        monkeypatch.setattr(sweeps, "time", SimpleNamespace(monotonic=lambda: next(ticks)))
        deadline = (days + 0.5) / sweeps.FORWARD_SHARE
        monkeypatch.setattr(long_search, "sweep", lambda lp, _: sweeps.sweep(lp, deadline))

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
    matrix = TiledMatrix(network, 4)
    cold, warm = (Relaxation(network, matrix, series, network.initial_levels) for _ in range(2))
    optimum, found = cold.solve()[0].cost, sweeps.sweep(warm, math.inf)
    assert -math.inf < found.bound <= optimum + 1e-6 * abs(optimum)
    warm.start_from(found.is_basic)
    assert warm.solve()[0].cost == approx(optimum)


def test_ctrl_c_ends_a_solve_that_has_no_time_limit():
    """A market split problem, which would take HiGHS hours."""
    rows, columns = 6, 50
    weights = np.random.default_rng(0).integers(100, size=(rows, columns)).astype(float)
    starts, places = np.arange(rows + 1) * columns, np.tile(np.arange(columns), rows)
    highs = Highs(Pattern(starts.astype(np.int32), places.astype(np.int32)))
    zeros, ones, halves = np.zeros(columns), np.ones(columns), weights.sum(axis=1) // 2
    numbers = Numbers(ones, zeros, ones, halves, halves, weights.ravel(), np.zeros(1))
    threading.Timer(0.2, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        highs.solve(numbers, ones > 0)
    for thread in threading.enumerate():
        if thread.name == "HiGHS":
            thread.join()
    assert highs.solve(numbers._replace(row_lower=0 * halves), ones > 0).cost == 0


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
