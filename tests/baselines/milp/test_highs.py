"""HiGHS when it stumbles, refuses or is interrupted."""

import _thread
import signal
import threading

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import SolverError
from memg_baselines.milp.highs import HighsSolver
from memg_baselines.milp.problem import LinearProblem, Numbers, Pattern


def dense_problem(cost, rows, row_lower, row_upper=np.inf, upper=9, integer=False):
    rows = np.array(rows, float)
    height, width = rows.shape
    pattern = Pattern([width] * height, np.tile(np.arange(width), height))
    by_column = (np.zeros(width) + each for each in (cost, 0, upper))
    by_row = (np.zeros(height) + each for each in (row_lower, row_upper))
    numbers = Numbers(*by_column, *by_row, rows.ravel())
    return LinearProblem(pattern, numbers, np.full(width, integer))


def test_an_lp_on_which_the_simplex_gives_up_is_solved_another_way():
    """The cheapest x + y with x + 2y ≥ 4 and 3x + y ≥ 7 is at (2, 1)."""
    lp, solver = dense_problem(1, [[1, 2], [3, 1]], [4, 7]), HighsSolver(simplex_iteration_limit=0)
    for warm in (False, True):
        assert solver.solve_lp(lp, warm=warm).values == approx([2, 1])


def test_only_a_milp_solve_keeps_to_whole_numbers():
    problem, solver = dense_problem(1, [[2]], 3, integer=True), HighsSolver()
    assert (solver.solve_lp(problem).cost, solver.solve_milp(problem).cost) == approx((1.5, 2))


def test_a_model_that_highs_refuses_is_an_error_and_not_the_last_answer():
    good, solver = dense_problem(1, [[1]], 2, 9), HighsSolver()
    assert solver.solve_lp(good).cost == approx(2)
    with pytest.raises(SolverError, match="refused"):
        solver.solve_lp(good.with_numbers(column_lower=np.array([np.inf])))
    with pytest.raises(SolverError, match="NaN"):
        solver.solve_lp(good.with_numbers(cost=np.array([np.nan])))


def test_ctrl_c_ends_a_solve_that_has_no_time_limit():
    """A market split problem, which would take HiGHS hours."""
    weights = np.random.default_rng(0).integers(100, size=(6, 50))
    halves = weights.sum(axis=1) // 2
    problem, solver = dense_problem(1, weights, halves, halves, 1, integer=True), HighsSolver()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    threading.Timer(0.2, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        solver.solve_milp(problem)
    for thread in threading.enumerate():
        if thread.name == "HiGHS":
            thread.join()
    assert solver.solve_milp(problem.with_numbers(row_lower=np.zeros(6))).cost == 0
