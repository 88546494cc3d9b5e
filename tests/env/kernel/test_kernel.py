"""The kernel's simplex and branching against HiGHS, and its feasibility tolerance."""

from itertools import product

import highspy
import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from memg_env.kernel.branch import new_search, solve_with_switches
from memg_env.kernel.linear_program import new_program
from memg_env.kernel.simplex import start_cold
from plants import battery, frame, play, shop
from promises import check_bills, check_no_limit, check_outages, check_promises


@numba.njit
def solve_in_kernel(lp, search, basis, inverse, cold):
    if cold:
        start_cold(basis, inverse, len(lp.x))
    return solve_with_switches(lp, search, basis, inverse, 0.0, False)


def solve_in_highs(matrix, rhs, cost, lower, upper):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    highs.addVars(len(cost), lower, upper)
    highs.changeColsCost(len(cost), np.arange(len(cost)), cost)
    for row, value in zip(matrix, rhs, strict=True):
        (columns,) = row.nonzero()
        highs.addRow(value, value, len(columns), columns, row[columns])
    highs.run()
    is_optimal = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getInfo().objective_function_value if is_optimal else np.inf


@settings(max_examples=250, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**32), st.integers(1, 7), st.integers(0, 2), st.booleans())
def test_cold_and_warm_solves_match_highs(seed, rows, switch_count, degenerate):
    rng = np.random.default_rng(seed)

    def draw(low, high, size):
        values = rng.uniform(low, high, size)
        return values.round() if degenerate else values

    plain = 4 * rows
    body = draw(-2, 2, (rows, plain)) * (rng.uniform(size=(rows, plain)) < 0.5)
    matrix = np.hstack([body, -np.eye(rows)])
    columns = matrix.shape[1]
    row, column = matrix.nonzero()
    switches = np.arange(2 * switch_count).reshape(-1, 2)
    binaries = np.arange(2 * switch_count, 4)[: seed % 3]
    if switch_count == 2 and seed % 2:  # the four points of a curve
        switches = np.array([[0, 2], [0, 3], [1, 3]])
    pairs = [*switches, *zip(binaries, binaries, strict=True)]
    search = new_search(pairs, np.ones(columns), np.zeros(columns))
    basis, inverse = np.zeros(rows, np.uint32), np.zeros((rows, rows))
    for attempt in range(3):
        rhs, cost, upper = draw(-3, 3, rows), draw(-2, 2, columns), draw(0, 4, columns)
        upper[binaries] = 1
        lower = upper * (rng.uniform(size=columns) < 0.1) * (np.arange(columns) >= 4)
        bounds = lower.copy(), upper.copy()
        lp = new_program(row, column, matrix[row, column], rhs, *bounds, np.zeros(columns), 10.0)
        lp.cost[:] = cost
        expected = np.inf
        for closed, bits in product(product(*switches), product([0, 1], repeat=len(binaries))):
            low, high = lower.copy(), upper * ~np.isin(range(columns), closed)
            low[binaries] = high[binaries] = bits
            expected = min(expected, solve_in_highs(matrix, rhs, cost, low, high))
        assert solve_in_kernel(lp, search, basis, inverse, attempt == 0) == (expected < np.inf)
        assert (lp.upper == upper).all()
        if expected < np.inf:
            assert cost @ lp.x == pytest.approx(expected, abs=1e-7)
            assert matrix @ lp.x == pytest.approx(rhs, abs=1e-7)
            assert ((lower <= lp.x) & (lp.x <= upper)).all()
            assert set(lp.x[binaries]) <= {0, 1}
            assert (lp.x[switches].min(axis=1) <= 1e-9).all()


def test_rounding_takes_no_more_from_a_tiny_store_than_it_holds():
    tiny = battery(max_kwh=4e-3, initial_kwh=1e-4, max_charge_kw=1e-3, max_discharge_kw=1e-3)
    plant = shop(demand_kw=1000.00025, max_kw=1000, tiny=tiny)
    first = play(plant, [[-1, 1]], control="all").iloc[0]
    assert first["tiny.discharge_kw"] == pytest.approx(1e-4)
    assert first["power.unserved_kw"] == pytest.approx(1.5e-4)


def test_a_large_request_that_moves_no_stock_forgives_no_miss():
    """The store gives 1 Wh, which a grid at its limit cannot replace."""
    plant = shop(demand_kw=10_000, max_kw=10_000, store=battery())
    table = play(plant, [[-1e-4, 1 - 1e-7], *[[0, 1]] * 23], control="all")
    assert table["penalty_kwh"].sum() == pytest.approx(1e-3, rel=1e-3)


@pytest.mark.parametrize(("short_kw", "penalty_kwh"), [(5e-4, 0), (0.01, 0.01)])
def test_a_supply_that_is_asked_for_nothing_covers_rounding_alone(short_kw, penalty_kwh):
    plant = shop(frame(load=[short_kw, 1000]), demand_kw="load", max_kw=1000)
    first = play(plant, [[0]], control="all").iloc[0]
    assert first["penalty_kwh"] == pytest.approx(penalty_kwh)
    assert first["grid.import_kw"] == pytest.approx(short_kw - penalty_kwh)


@pytest.mark.parametrize(
    ("check", "seed"),
    [
        (check_promises, 349),  # a tiny shortage was forgiven in some units alone
        (check_promises, 606),  # two requests change places while a third is pinned
        (check_promises, 998),  # two units of nearly equal yield magnify it
        (check_promises, 1967),  # a ramp ends a hair above 0
        (check_promises, 2133),  # a store sinks a hair below its minimum, and its source is off
        (check_outages, 960),  # a corridor forces a flow in a step that is penalised
        (check_bills, 420),
        (check_bills, 1000),
        (check_bills, 1448),  # a forgiven miss spares a penalty
        (check_no_limit, 1804),
    ],
)
def test_rounding_keeps_the_promises_on_the_plants_that_strain_it(check, seed):
    check(seed)
