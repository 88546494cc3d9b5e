"""One optimum of a plant with hubs, whichever of the equally cheap ones a solver has found.

They differ in what each hub pays. So this is a lexicographic optimisation: over the optimal face, a
second LP picks the schedule that moves the least energy, with the hubs ranked by name. The env's
rule then divides each step's trade.
"""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from memg_baselines.milp.decisions import OnOffDecisions, fix_and_dive
from memg_baselines.milp.dispatch import typical_cost
from memg_baselines.milp.highs import HighsSolver, SolverError
from memg_baselines.milp.plan import Plan, cost_tolerance, item_totals, pays_penalty, plan_of
from memg_baselines.milp.problem import Indices, LinearProblem, Result
from memg_baselines.milp.tiling import TiledDispatch
from memg_baselines.oracle.excesses import with_least_excesses
from memg_env.model.hub_order import name_rank
from memg_env.model.network import Network
from memg_env.simulator.hub_shares import HubShares
from memg_env.utils.array_types import Floats

TIED = 1e-9  # of a typical cost, or of the terms that a reduced cost adds up


class HubTies:
    def __init__(self, network: Network) -> None:
        self._tiling = TiledDispatch(network, network.episode_steps)
        self._shares = HubShares(network)
        self._decisions = OnOffDecisions(network)
        self._least_cost = TIED * typical_cost(network)
        self._ranks = np.zeros(self._tiling.first_columns[-1])
        for name, columns in zip(network.flows, self._tiling.named_columns["flow"], strict=True):
            self._ranks[columns] = [1 + name_rank(network, name, t) for t in range(len(columns))]
        self._ranks *= network.typical_price * network.step_hours

    def settle(
        self, network: Network, series: Mapping[str, Floats], time_limit_s: float, plan: Plan
    ) -> Plan:
        """The same plan in all but its flows and stocks. `network` may start at other levels.

        Its on/off decisions stay. A plan that pays a penalty keeps its stocks too, as no actions
        might give an equal one.
        """
        ranked = plan
        is_solved = plan.status == "optimal" and plan.played_actions is None
        if is_solved and not plan.loads_first and not pays_penalty(network, series, plan):
            with suppress(SolverError):  # out of time, or its decisions held only nearly
                ranked = self._ranked(network, series, plan, time.monotonic() + time_limit_s)
        flows = self._shares.divide_flows(network, series, ranked.record)
        return replace(plan, flows=flows, stocks=ranked.stocks)

    def _ranked(
        self, network: Network, series: Mapping[str, Floats], plan: Plan, deadline: float
    ) -> Plan:
        milp = self._tiling.problem(series, network.initial_levels)
        flows, given = plan.flow_array(network), np.zeros(milp.width)
        given[milp.columns["flow"]] = flows
        idle_columns = self._decisions.idle_columns(flows, milp.columns["flow"])
        solver = HighsSolver()

        def solve(lp: LinearProblem) -> Result:
            left_s = deadline - time.monotonic()
            best = solver.solve_lp(lp, warm=True, time_limit_s=left_s)
            face = self._optimal_face(lp, best.values, solver.duals())
            return solver.solve_lp(face, warm=True, time_limit_s=left_s)

        def columns_to_close(_: LinearProblem, result: Result, __: int) -> Indices:
            return idle_columns[self._decisions.complementarity_violations(result["flow"])]

        committed = milp.fixed(milp.integer, given[milp.integer].round()).relaxed()
        ranked = plan_of(network, fix_and_dive(committed, solve, columns_to_close))
        ranked = with_least_excesses(network, series, ranked)
        extra = item_totals(network, series, ranked).sum() - plan.cost
        is_equal = abs(extra) <= cost_tolerance(network, series, plan) / 10
        return ranked if is_equal and not pays_penalty(network, series, ranked) else plan

    def _optimal_face(self, lp: LinearProblem, values: Floats, duals: Floats) -> LinearProblem:
        """The LP over all optima, with the ranks as its costs.

        By complementary slackness, they agree in each column with a reduced cost, and in each row
        with a dual.
        """
        assert lp.sizes is not None
        row, column, numbers = lp.pattern.entry_row, lp.pattern.entry_column, lp.numbers
        terms = np.abs(duals[row] * numbers.entries)
        noise = TIED * np.bincount(column, terms, lp.width)
        is_fixed = np.abs(lp.reduced_costs(duals)) > noise + self._least_cost / lp.sizes
        is_tight = np.bincount(row, terms * lp.sizes[column], lp.height) > self._least_cost
        activity = np.bincount(row, numbers.entries * values[column], lp.height)
        activity = activity.clip(numbers.row_lower, numbers.row_upper)
        return lp.fixed(is_fixed, values[is_fixed]).with_numbers(
            cost=self._ranks,
            row_lower=np.where(is_tight, activity, numbers.row_lower),
            row_upper=np.where(is_tight, activity, numbers.row_upper),
        )
