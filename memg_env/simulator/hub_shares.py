"""Dividing among hubs what the plant's cost leaves open, such as who gets a scarce surplus.

The kernel ends a step on one corner of the set of cheapest dispatches. That settles the plant's
cost and its stocks, but would favour one hub. So before a step's flows are shown, those that no
action requests and no stock remembers move to the one point of that set with

1. the least trade,
2. then the least Σ trade², which gives equal shares as far as each hub can use them,
3. then the least Σ flow² / limit, which loads equal units in proportion to their limits.

That point is unique, and continuous in the actions. A batch that shows no flows never computes it.
"""

import threading
from collections.abc import Mapping
from functools import partial

import numpy as np
from numpy.typing import NDArray

from memg_env.kernel.arrays import Program
from memg_env.kernel.dispatch import PRIORITY, evaluate, open_penalties, set_plain_costs
from memg_env.kernel.jit import copy_into, entry, specialise
from memg_env.kernel.linear_program import SMALLEST_PIVOT, Indices
from memg_env.kernel.simplex import find_reduced_costs, solve, start_cold
from memg_env.model.ledger import symbol_values
from memg_env.model.network import Network
from memg_env.simulator.least_squares import least_squares_within
from memg_env.simulator.program import build_program, recorded_names, reluctance
from memg_env.utils.array_types import Floats

Mask = NDArray[np.bool_]

TIED = 1e-9  # of the dearest price: a smaller reduced cost is none
AFTER_TRADE = 1e-4  # the factor on all other flows in the sum of squares, which so come second


def shared_flows(network: Network) -> set[str]:
    """The flows that the rule may change."""
    held = {name for action in network.actions for name in (*action.flows, action.overrun)}
    held |= network.stocks_reading.keys() | network.excesses.keys()
    held |= {symbol for formula in network.excesses.values() for symbol in formula.symbols}
    free = (name for name, flow in network.flows.items() if not flow.fixed and not flow.binary)
    return {name for name in free if name not in held} if network.hubs else set()


class HubShares:
    def __init__(self, network: Network) -> None:
        self._network, self._lock = network, threading.Lock()
        program = self._program = build_program(network)
        lp, names = program.lp, recorded_names(network)[: len(program.lp.x)]
        flows = [network.flows.get(name) for name in names]  # None for a limit's slack
        shared = shared_flows(network)
        self._is_held = np.array([name in network.flows and name not in shared for name in names])
        self._is_held[program.rescaled] = True
        hubs = [{c.partition(".")[0] for c in flow.carriers} if flow else () for flow in flows]
        self._is_trade = np.array([len(each) > 1 for each in hubs])
        self._is_flow = np.array([flow is not None for flow in flows])
        self._units = program.search.columns["unit"].copy()
        program.bonus_shares[:] = -reluctance(network, names)
        self._basis = np.zeros(len(lp.rhs), np.uint32)
        self._inverse = np.zeros((len(lp.rhs), len(lp.rhs)))
        self._bounds = np.zeros((2, len(lp.x)))
        own = program, self._basis, self._inverse, self._bounds, self._is_held
        example = program.inputs, program.stocks, lp.x, self._is_held
        self._solve = partial(specialise(_solve_around_held, *own, *example), *own)

    def divide(self, inputs: Floats, opening: Floats, record: Floats) -> Floats:
        """A copy of `record` with the rule applied. Each row of the three arrays is one step."""
        divided, series = record.copy(), len(self._program.inputs)
        with self._lock:
            for row, now, stocks in zip(
                divided[:, : len(self._units)], inputs, opening, strict=True
            ):
                flows = self._divide_step(now[:series].copy(), stocks.copy(), row * self._units)
                row[~self._is_held] = flows[~self._is_held]
        return divided

    def divide_episode(self, started: Network, inputs: Floats, record: Floats) -> Floats:
        """Likewise for the first steps of an episode, which begins at the levels of `started`."""
        named = dict(zip(recorded_names(self._network), record.T, strict=False))
        values = symbol_values(started, {}, named)
        opening = np.array([values[name] for name in self._network.stocks])
        return self.divide(inputs, opening.reshape(len(opening), len(record)).T, record)

    def divide_flows(
        self, started: Network, series: Mapping[str, Floats], schedule: Mapping[str, Floats]
    ) -> dict[str, Floats]:
        """Likewise for a schedule of flows and stocks by name. Returns its flows."""
        names, no_slack = recorded_names(self._network), np.zeros(started.episode_steps)
        record = np.column_stack([schedule.get(name, no_slack) for name in names])
        inputs = np.reshape([series[name] for name in started.series_names], (-1, len(record))).T
        divided = dict(zip(names, self.divide_episode(started, inputs, record).T, strict=True))
        return {name: divided[name] for name in started.flows}

    def _divide_step(self, inputs: Floats, stocks: Floats, flows: Floats) -> Floats:
        program, is_closed = self._program, np.zeros(len(flows), bool)
        pairs = program.search.switches
        first, second = pairs[pairs[:, 0] != pairs[:, 1]].T
        while dearest := self._solve(inputs, stocks, flows, is_closed):
            is_tied = np.abs(program.lp.reduced) <= TIED * dearest
            is_tied &= self._bounds[0] < self._bounds[1]
            is_tied[self._basis] = False
            even = self._evenest(is_tied) if is_tied.any() else program.lp.x.copy()
            runs_both_ways = np.minimum(even[first], even[second]) > 0
            if not runs_both_ways.any():
                # The kernel may have taken a near tie for one, or left a residual.
                prices = program.prices[: len(flows)]
                is_as_dear = abs(prices @ (even - flows)) <= 1e-9 * (np.abs(prices) @ flows)
                return even if is_as_dear else flows
            idle_side = np.where(flows[first] >= flows[second], second, first)[runs_both_ways]
            if is_closed[idle_side].all():
                break
            is_closed[idle_side] = True
        return flows

    def _evenest(self, is_tied: Mask) -> Floats:
        """Move the tied columns, and the basic ones that make up for them."""
        lp, (lower, upper), largest_kw = self._program.lp, self._bounds, self._network.largest_kw
        matrix = np.zeros((len(lp.rhs), len(lp.x)))
        matrix[lp.entry_row, lp.entry_column] = lp.entry_value
        moves = np.zeros((len(lp.x), is_tied.sum()))
        moves[is_tied] = np.eye(moves.shape[1])
        moves[self._basis] = -self._inverse.T @ matrix[:, is_tied]
        moves[np.abs(moves) < SMALLEST_PIVOT] = 0.0
        moved = moves.any(axis=1)

        limits = upper.clip(1e-6 * largest_kw, largest_kw) / largest_kw
        weights = np.where(self._is_trade, 1.0, AFTER_TRADE * self._is_flow / np.sqrt(limits))
        even = lp.x.copy()
        even[moved] = least_squares_within(
            even[moved], moves[moved], weights[moved], lower[moved], upper[moved], lp.tolerance_kw
        )
        even[moved & (even <= 2 * lp.tolerance_kw)] = 0.0
        return even

    def __reduce__(self) -> tuple[type["HubShares"], tuple[Network]]:
        return HubShares, (self._network,)  # machine code is not pickled


@entry
def _solve_around_held(
    program: Program,
    basis: Indices,
    inverse: Floats,
    bounds: Floats,
    is_held: Mask,
    inputs: Floats,
    stocks: Floats,
    flows: Floats,
    is_closed: Mask,
) -> float:
    """Solve a step's LP again without its switches, with the held columns at `flows`.

    It leaves the solution and its reduced costs in the LP, and the bounds that applied in `bounds`.
    Returns the dearest price, or 0 if there is no solution.
    """
    lp, saved = program.lp, program.earlier_solve
    copy_into(inputs, program.inputs)
    copy_into(stocks, program.stocks)
    evaluate(program.before, program.work)
    bonus = set_plain_costs(program)
    copy_into(lp.lower, saved[0])
    copy_into(lp.upper, saved[1])
    for j in range(len(flows)):
        if is_held[j]:
            lp.lower[j] = lp.upper[j] = flows[j]
    for j in range(program.plain_columns, program.penalty_end):
        if flows[j] > 0.0:
            open_penalties(program, bonus)
            break
    for k in range(len(lp.rows)):  # the kernel's residuals stay
        lp.rows[k]["residual"] = -lp.rhs[k]
    for e in range(len(lp.entry_value)):
        lp.rows[lp.entry_row[e]]["residual"] += lp.entry_value[e] * flows[lp.entry_column[e]]
    for j in range(program.penalty_end, len(flows)):  # a solver's schedule has no slacks
        row = lp.rows[j - len(flows) + len(lp.rows)]
        flows[j], row["residual"] = flows[j] + max(row["residual"], 0.0), min(row["residual"], 0.0)
    for j in range(len(flows)):
        lp.upper[j] = max(0.0 if is_closed[j] else lp.upper[j], flows[j])

    start_cold(basis, inverse, len(flows))
    is_solved = solve(lp, basis, inverse)
    find_reduced_costs(lp, basis, inverse)
    copy_into(lp.lower, bounds[0])
    copy_into(lp.upper, bounds[1])
    copy_into(saved[0], lp.lower)
    copy_into(saved[1], lp.upper)
    return bonus / PRIORITY if is_solved else 0.0
