"""The arrays that the kernel reads and writes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_env.kernel.branch import Search
from memg_env.kernel.linear_program import Indices, LinearProgram, Records
from memg_env.utils.array_types import Floats, Singles

# One term of a formula: work[slot] = keep · (the terms before it) + scale · work[a] · work[b].
TERM = np.dtype([("slot", "u4"), ("a", "u4"), ("b", "u4"), ("keep", "u4"), ("scale", "f8")])

# An action's two columns, and the stock that they fill and drain (none if both gains are 0).
ACTION = np.dtype(
    [
        ("positive", "u4"),
        ("negative", "u4"),
        ("two_sided", "u1"),
        ("binary", "u1"),
        ("has_corridor", "u2"),  # its stock's viable bounds are then hard limits
        ("stock", "u4"),
        ("retention", "f8"),
        ("fill_gain", "f8"),
        ("drain_gain", "f8"),
        ("typical_kw", "f8"),  # of the flows whose rounding can reach it
        ("overdraft", "f8"),  # by which rounding may take its stock beyond its viable bounds
        ("may_open", "u8"),  # whether rounding may raise its positive flow from 0
        ("idle", "u8"),  # where `work` holds its idle request's two bounds; 0 if it has none
        ("miss_price", "f8"),  # of its soft terminal constraint, or 0; see `second_solve.py`
        ("unprojected_kw", "f8"),  # this step's signed request, within its stock's own limits
        ("forced_kw", "f8"),  # this step's signed flow that keeps its stock within its corridor
        ("least", "u4"),  # where `work` holds its two flows' minimum powers; 0 if it has none
        ("is_raised", "u4"),  # to one of them, in this step
        # Ordinary operation; see `idle.py`.
        ("is_idle", "u1"),  # in this step
        ("stands_by", "u1"),  # a store
        ("positive_takes", "u1"),  # whether that flow may take more than it asks for
        ("negative_takes", "u1"),
        ("overrun", "u4"),  # the columns of a unit that follows demand; `start` may be `stop`
        ("start", "u4"),
        ("stop", "u4"),
        ("first_limit", "u4"),  # where `work` holds the limits of the load that it follows
        ("load_limits", "u4"),  # how many; 0 if it is no such unit
        ("load_share", "f8"),  # its columns' `bonus_shares`, while it is not idle
        ("overrun_share", "f8"),
        ("start_change", "f8"),  # of those columns' costs, while it is idle
        ("stop_change", "f8"),
        ("reserves", "u8"),  # how many follow those limits in `work`
        ("min_load_kw", "f8"),
        ("reserve_kw", "f8"),  # the load that it keeps up in this step
        ("standby_share", "f8"),  # about 1; the lowest goes first
        ("return_price", "f8"),  # the most that its store pays for a kWh, to return to its level
        ("lead_steps", "i8"),  # before a level is due, from which its idle store charges
        ("idle_floor", "f8"),  # the level that it asks for in this step
    ]
)

# A requested column, and where `work` holds its cap and its laxity (0 if it has none).
CAP = np.dtype([("column", "u4"), ("cap", "u4"), ("laxity", "u4")])

STOCK = np.dtype(
    [
        ("minimum", "f8"),
        ("maximum", "f8"),
        ("target", "f8"),
        ("negligible", "f8"),  # of a distance from the target
        ("surcharge", "f8"),  # on a kWh that it misses, above the program's `penalty_price`
        ("due_scale", "f8"),  # times the input `due_input`; 0 if no level is ever due
        ("due_input", "u4"),
        ("shortfall_input", "u4"),  # the inputs that hold its end prices
        ("surplus_input", "u4"),
        ("has_end_prices", "u1"),
        ("has_target", "u1"),
        ("may_exceed", "u1"),
        ("daily", "u1"),
    ]
)


class Program(NamedTuple):
    """One plant's equations. The float arrays here and in `lp` are views of `work`."""

    work: Floats  # begins with 1, the inputs and the stocks
    inputs: Floats
    stocks: Floats
    flows: Floats  # the LP's columns, then the fixed flows
    prices: Floats  # of the flows, then the cost per hour that depends on none
    next_stocks: Floats
    before: Records  # formulas of the limits, prices and balances
    unserved_caps: Records
    updates: Records  # formulas of the next stocks
    excesses: Records  # formulas of the flows that follow from the others
    actions: Records
    caps: Records
    stock_rules: Records
    bonus_shares: Floats  # [column]: 1 for a request, -1 for an overrun, a little less if reluctant
    priced: Indices  # the flows whose price may differ from 0
    rescaled: Indices  # the columns whose unit is not 1
    remembered: Indices  # the requests and overruns that move a stock of their own device
    near_miss_kw: float  # as much as the rounding of all requests can take from one
    earlier_solve: Floats  # [lower, upper and value, column], kept during a second solve
    lp: LinearProgram
    search: Search
    plain_columns: int  # the penalised columns come after these,
    penalty_end: int  # and from here on, the slack of each limit
    constant_matrix: bool
    has_inertia: bool  # units with a minimum load or ramps, or stores with a lead time
    penalty_price: float  # the lowest, if loads have their own
    step_hours: float


class SplitArrays(NamedTuple):
    """The measured episodes of one split."""

    inputs: Floats  # [episode, step, input]; the timetables follow, then the plant's own forecasts
    viable_bounds: Floats  # [episode, step, action, 3]: the lowest and highest level, and the drift
    weeks: Indices  # [episode, day]: the week of the year
    clock: Singles  # [episode, step + 1, entry]
    expected: Singles  # [episode, input, step]: scaled published values or means, then a day of 0
    spread: Singles  # likewise, standard deviations
    issued_until: Indices  # [episode, step, issued input]: the first step that is not out yet


class Observer(NamedTuple):
    """The constants of the observation."""

    stock_scales: Floats
    input_scales: Floats
    published: Indices  # which inputs are known ahead
    issued: Indices  # those of them that have a time of issue
    measured: Indices  # [series]: which inputs are forecast
    min_spread: Floats  # [series], scaled
    floor: Singles  # [series], scaled
    ceiling: float  # of the default forecast, scaled
    gains: Singles  # [period of the year, hour, series, feature, lead]
    day_steps: int
    writes_default: bool = True  # False if another forecast replaces the default


class Draws(NamedTuple):
    """How episodes are drawn; see `scenarios/sampler.py`."""

    sampled_share: float
    sampled: Indices  # [series]: which inputs are redrawn
    neighbours: Indices
    scores: Singles
    quantiles: Singles
    # [outage, 4]: its input, the steps in an hour, and the hourly chances to start and to end.
    outages: Floats = np.zeros((0, 4))


class State(NamedTuple):
    """What differs between the envs of a batch; each array's first axis is the env."""

    random: NDArray[np.uint64]
    episode: NDArray[np.int64]
    sampled: NDArray[np.bool_]
    inputs: Floats  # [env, step, input]
    start: Floats  # [env, stock]: the levels at which the episode began
    stocks: Floats
    # [env, action]: the kWh that an idle store gave unasked, less those that it took. A last entry
    # is 0 if all are.
    lent: Floats
    anomaly_sums: Floats  # [env, series], over today so far
    basis: Indices
    inverse: Floats
    actions: Floats
    outcome: Floats  # [2, env]: the last step's cost, and its penalised energy
    record: Floats  # [env, step, flows, stocks and perhaps actions]: all steps, the latest, or none
