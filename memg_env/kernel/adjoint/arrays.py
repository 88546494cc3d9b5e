"""The arrays of a step that is run backwards."""

from typing import NamedTuple

import numpy as np

from memg_env.kernel.linear_program import Indices, Records
from memg_env.utils.array_types import Floats

# What holds a column where it is. BOTH: its bounds meet. HELD: nothing that has a derivative.
# EXHAUSTED: a store that has stepped in unasked is full or empty.
FREE, LOWER, UPPER, SOFT_TERMINAL, EXHAUSTED, BOTH, HELD = range(7)

COLUMN = np.dtype(
    [
        ("widest", "f8"),  # its upper bound before the requests,
        ("requested", "f8"),  # and before the caps
        ("holder", "u2"),
        ("is_capped", "u2"),
        ("is_basic", "u2"),
        ("is_wanted", "u2"),  # in the basis
    ]
)


class Taken(NamedTuple):
    """All that is kept of one step of a batch; each array's first axis is the env."""

    inputs: Floats
    viable_bounds: Floats
    start: Floats  # the stocks when the episode began
    stocks: Floats  # before the step
    actions: Floats
    record: Floats  # the flows, then the stocks
    basis: Indices


class Slopes(NamedTuple):
    """`work` has the slope of each slot of the program's `work`, and the same views."""

    work: Floats
    stocks: Floats
    flows: Floats
    prices: Floats
    next_stocks: Floats
    lower: Floats
    upper: Floats
    rhs: Floats
    entries: Floats
    # Working space.
    columns: Records
    basis: Indices
    inverse: Floats
