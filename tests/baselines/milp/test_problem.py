"""Problems that are derived from another, against optima worked out by hand."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines.milp.highs import HighsSolver
from memg_baselines.milp.problem import LinearProblem, Numbers, Pattern, Tile


@pytest.fixture
def problem():
    """min 10 + 3 on + x + 4 y, with x + y ≥ 2, and x ≤ 5 on as a switch's row."""
    parts = [3, 1, 4], [0, 0, 0], [1, 9, 9], [2, -np.inf], [np.inf, 0], [1, 1, -5, 1]
    numbers = Numbers(*(np.array(part, float) for part in parts), offset=10.0)
    integer, switch_rows = np.array([True, False, False]), np.array([False, True])
    return LinearProblem(Pattern([2, 2], [1, 2, 0, 1]), numbers, integer, switch_rows=switch_rows)


def optimum(problem):
    return HighsSolver().solve_milp(problem).cost


def test_fixing_leaves_the_original_as_it_is(problem):
    assert optimum(problem.fixed([0], 0.0)) == approx(10 + 4 * 2)
    assert optimum(problem) == approx(10 + 3 + 2)


def test_the_relaxation_has_no_switch(problem):
    assert optimum(problem.relaxed()) == approx(10 + 2)


def test_a_subproblem_counts_the_other_columns_as_zero(problem):
    assert optimum(problem.subproblem(np.array([0]), np.array([0, 2]))) == approx(4 * 2)


def test_tiles_pay_once_for_a_column_that_they_share(problem):
    """Switching on would not pay for the smaller demand alone."""
    smaller = problem.numbers._replace(row_lower=np.array([0.5, -np.inf]))
    tiles = (
        Tile(problem.numbers, np.array([0, 1, 2]), 0.75),
        Tile(smaller, np.array([0, 3, 4]), 0.25),
    )
    assert optimum(problem.tiled(tiles)) == approx(10 + 3 + 0.75 * 2 + 0.25 * 0.5)
