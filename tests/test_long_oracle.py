"""The oracle on long episodes, and HiGHS when it stumbles."""

import numpy as np
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle
from memg_baselines.optimize.highs import Highs
from memg_baselines.optimize.matrix import Numbers, Pattern
from memg_env import Renewable
from plants import frame, shop


def test_an_lp_on_which_the_simplex_gives_up_is_solved_another_way():
    """The cheapest x + y with x + 2y ≥ 4 and 3x + y ≥ 7 is at (2, 1)."""
    pattern = Pattern(np.array([0, 2, 4], np.int32), np.array([0, 1, 0, 1], np.int32))
    parts = [1, 1], [0, 0], [9, 9], [4, 7], [np.inf] * 2, [1, 2, 3, 1], [0]
    numbers = Numbers(*(np.array(part, float) for part in parts))
    highs = Highs(pattern, simplex_iteration_limit=0)
    for warm in (False, True):
        assert highs.solve(numbers, np.zeros(2, bool), warm=warm).values == approx([2, 1])


def test_a_cost_with_a_constant_in_each_of_a_thousand_steps():
    sun = Renewable(carrier="power", available_kw="sun", curtailment_price=0.5)
    plant = shop(frame(45, sun=60.0), fields={"episode_days": 45}, sun=sun)
    assert Oracle(plant).solve().cost == approx(45 * 24 * 0.5 * (60 - 50))
