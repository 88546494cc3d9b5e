"""Running copies of a plant through many steps, with no observation."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_env.kernel.arrays import Program, State
from memg_env.kernel.batch import advance_env
from memg_env.kernel.jit import copy_into, entry
from memg_env.kernel.simplex import find_duals, start_cold
from memg_env.utils.array_types import Floats


class RolloutArrays(NamedTuple):
    """What a rollout reads and writes beside its `State`, in which each copy is an env."""

    initial_stocks: Floats  # [copy, stock]
    day_ends: NDArray[np.bool_]  # [step]: daily targets are settled after it
    episode_ends: NDArray[np.bool_]  # [step]: if the day ends too, so are all others
    costs: Floats  # [copy, step]
    penalty_kwh: Floats  # [copy, step]
    duals: Floats  # [copy, step, row of the LP]; it has all steps or none


@entry
def roll_out(
    program: Program,
    state: State,
    arrays: RolloutArrays,
    actions: Floats,
    bounds: Floats,
    copies: tuple[int, int],
    first_step: int,
    restarts: bool,
) -> bool:
    """Run a range of copies. Returns whether each step was solved; if not, its cost is NaN.

    `actions` is [copy, step from `first_step` on, action], and `bounds` is [copy, step, action, 3].
    Either may have a single row, which all copies then share. If it `restarts`, a copy begins at
    its initial stocks and with a cold basis.
    """
    is_solved = True
    for copy in range(copies[0], copies[1]):
        own_actions = actions[min(copy, len(actions) - 1)]
        own_bounds = bounds[min(copy, len(bounds) - 1)]
        basis, inverse = state.basis[copy], state.inverse[copy]
        if restarts:
            copy_into(arrays.initial_stocks[copy], state.stocks[copy])
            start_cold(basis, inverse, len(program.lp.x))
        for step in range(first_step, first_step + len(own_actions)):
            action = own_actions[step - first_step]
            day_ends, episode_ends = arrays.day_ends[step], arrays.episode_ends[step]
            cost, penalty_kwh = advance_env(
                program, state, copy, step, action, own_bounds[step], day_ends, episode_ends
            )
            arrays.costs[copy, step] = cost
            arrays.penalty_kwh[copy, step] = penalty_kwh
            is_solved &= not np.isnan(cost)
            if arrays.duals.shape[1]:
                find_duals(program.lp, basis, inverse, arrays.duals[copy, step])
    return is_solved
