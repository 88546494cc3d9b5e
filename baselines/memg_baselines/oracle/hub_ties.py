"""One optimum of a plant with hubs, whichever of the equally cheap ones a solver has found.

They differ in what each hub pays. So a second LP picks among them the schedule that moves the least
energy, with the hubs ranked by name. The env's rule then divides each step's trade.
"""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from memg_baselines.milp.highs import Highs, SolverError
from memg_baselines.milp.matrix import Numbers, Pattern
from memg_baselines.milp.plan import (
    NEGLIGIBLE,
    Plan,
    item_totals,
    plan_of,
    rounding_of,
    with_least_excesses,
)
from memg_baselines.milp.tiling import TiledMatrix
from memg_env.model.hub_order import name_rank
from memg_env.model.ledger import penalised_kwh
from memg_env.model.network import Network
from memg_env.simulator.hub_shares import HubShares
from memg_env.utils.array_types import Floats

TIED = 1e-9  # of a typical cost, or of the terms that a reduced cost adds up


class HubTies:
    def __init__(self, network: Network) -> None:
        matrix = self._matrix = TiledMatrix(network, network.episode_days)
        self._shares = HubShares(network)
        self._has_row = ~matrix.is_switch_row
        self._has_entry = self._has_row[matrix.entry_row]
        row_start = np.append(0, np.diff(matrix.row_start)[self._has_row].cumsum())
        self._pattern = Pattern(row_start.astype(np.int32), matrix.entry_column[self._has_entry])
        self._typical_cost = network.typical_price * network.typical_kw * network.step_hours
        self._highs = Highs(self._pattern, sizes=matrix.sizes, typical_cost=self._typical_cost)

        columns = dict(zip(network.flows, matrix.flow_columns, strict=True))
        self._sides = np.array(
            [
                [columns[s.first] for s in network.switches],
                [columns[s.second] for s in network.switches],
            ],
            int,
        )
        self._weights = np.zeros(len(matrix.sizes))
        for name, own in columns.items():
            self._weights[own] = [1 + name_rank(network, name, step) for step in range(len(own))]
        self._weights *= network.typical_price * network.step_hours

    def settle(
        self, network: Network, series: Mapping[str, Floats], plan: Plan, deadline: float
    ) -> Plan:
        """`network` may start at other levels. The on/off decisions stay those of `plan`.

        A plan that pays a penalty keeps its stocks too, as no actions might give an equal one.
        """
        ranked, is_solved = plan, plan.status == "optimal" and plan.played_actions is None
        if is_solved and not plan.loads_first and not _is_penalised(network, series, plan):
            with suppress(SolverError):  # out of time, or its decisions held only nearly
                ranked = self._ranked(network, series, plan, deadline)
        flows = self._shares.divide_flows(network, series, ranked.record)
        return replace(plan, flows=flows, stocks=ranked.stocks)

    def _ranked(
        self, network: Network, series: Mapping[str, Floats], plan: Plan, deadline: float
    ) -> Plan:
        matrix, numbers = self._matrix, self._matrix.numbers(series)
        numbers = numbers._replace(
            row_lower=numbers.row_lower[self._has_row],
            row_upper=numbers.row_upper[self._has_row],
            entries=numbers.entries[self._has_entry],
        )
        given = np.zeros(len(matrix.sizes))
        given[matrix.flow_columns] = [plan.flows[name] for name in network.flows]
        given[matrix.initial_columns] = list(network.initial_levels.values())
        given[matrix.integer] = given[matrix.integer].round()
        for fixed in (matrix.initial_columns, matrix.integer):
            numbers.column_lower[fixed] = numbers.column_upper[fixed] = given[fixed]

        first, second = self._sides
        idle_side = np.where(given[first] >= given[second], second, first)
        least_kw = NEGLIGIBLE * matrix.sizes[self._sides].min(axis=0)
        none, is_warm = np.zeros_like(matrix.integer), False
        while True:
            limit_s = max(deadline - time.monotonic(), 0.0)
            best = self._highs.solve(numbers, none, warm=is_warm, lp_limit_s=limit_s)
            face = self._optimal_face(numbers, best.values)
            result = self._highs.solve(face, none, warm=True, lp_limit_s=limit_s)
            runs_both_ways = result.values[self._sides].min(axis=0) > least_kw
            if not numbers.column_upper[idle_side[runs_both_ways]].any():
                break
            numbers.column_upper[idle_side[runs_both_ways]], is_warm = 0.0, True
        ranked = plan_of(network, result, matrix.flow_columns, matrix.stock_columns)
        ranked = with_least_excesses(network, series, ranked)
        extra = item_totals(network, series, ranked).sum() - plan.cost
        is_equal = abs(extra) <= rounding_of(network, series, plan) / 10
        return ranked if is_equal and not _is_penalised(network, series, ranked) else plan

    def _optimal_face(self, numbers: Numbers, values: Floats) -> Numbers:
        """The LP over all optima, by complementary slackness, with the ranks as its costs."""
        row, column, sizes = self._pattern.entry_row, self._pattern.entry_column, self._matrix.sizes
        duals, least = self._highs.duals(), TIED * self._typical_cost
        terms = duals[row] * numbers.entries
        reduced = numbers.cost - np.bincount(column, terms, len(values))
        noise = TIED * np.bincount(column, np.abs(terms), len(values))
        is_fixed = np.abs(reduced) > noise + least / sizes
        is_tight = np.bincount(row, np.abs(terms) * sizes[column], len(duals)) > least
        activity = np.bincount(row, numbers.entries * values[column], len(duals))
        activity = activity.clip(numbers.row_lower, numbers.row_upper)
        return numbers._replace(
            cost=self._weights,
            column_lower=np.where(is_fixed, values, numbers.column_lower),
            column_upper=np.where(is_fixed, values, numbers.column_upper),
            row_lower=np.where(is_tight, activity, numbers.row_lower),
            row_upper=np.where(is_tight, activity, numbers.row_upper),
        )


def _is_penalised(network: Network, series: Mapping[str, Floats], plan: Plan) -> bool:
    return bool(penalised_kwh(network, series, plan.record).any())
