"""A plan for the days ahead that the plant can really follow, found with a few warm LPs.

A MILP in every step would be too slow, and its relaxation alone pays now for things that only it
can do later, such as importing and exporting at once. So a depth-first branch and bound settles
the present step's on/off decisions, and each leaf is judged by a plan whose later decisions come
from rounding and diving. The plan of the step before competes too, so a good one is kept.
"""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial

import numpy as np

from memg_baselines.milp.decisions import OnOffDecisions
from memg_baselines.milp.highs import SolverError
from memg_baselines.milp.problem import Mask
from memg_baselines.mpc.horizon_lp import HorizonLP, PlanInputs, RelaxedSolution, Shape
from memg_baselines.mpc.stepped_fee import settling_binaries
from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Flow
from memg_env.simulator.rollout_model import RolloutModel
from memg_env.utils.array_types import Floats

FLOW_TOLERANCE = 1e-7  # of a flow's magnitude
MAX_DIVES = 6
MAX_LEAVES = 8  # each counts twice, for its two dives
# A day's first plan is solved as a MILP if rounding leaves this share of its turnover as a gap,
# and a step has no more than so many binaries over all scenarios.
LARGE_GAP = 0.02
FEW_BINARIES = 2


class MpcSolver:
    """Plans on a `HorizonLP` without switches, and on a tighter one if both sides then run."""

    def __init__(self, network: Network, shape: Shape, typical_day: Mapping[str, Floats]) -> None:
        """The series of the `typical_day` only speed up the solver."""
        self._network = network
        self._build = partial(HorizonLP, network, shape)
        self._lp = self._loose = self._build(is_tight=False)
        self._loose.warm_up(typical_day)
        self._tight: HorizonLP | None = None  # it is larger, and most plants never need it
        self._decisions = OnOffDecisions(network, FLOW_TOLERANCE)
        self._pairs = np.column_stack([self._decisions.first, self._decisions.second])
        self._binaries = self._decisions.binaries.tolist()
        self._now = 0
        self._chosen: RelaxedSolution | None = None
        self._solved: list[RelaxedSolution] = []  # all that were solved in this step, of this LP
        flows, self._position = network.flows, {name: k for k, name in enumerate(network.flows)}
        self._rollouts = None
        if self._binaries:
            self._rollouts = RolloutModel(network, network.day_steps, relaxed=True)
        opposed = [_are_opposed(flows[each.first], flows[each.second]) for each in network.switches]
        self._is_opposed = np.array(opposed, bool)
        self._settling = [self._position[flow.name] for flow in settling_binaries(network)]

    def plan(self, inputs: PlanInputs, now: int, stocks: Mapping[str, float]) -> RelaxedSolution:
        """`now` rises until `forget`."""
        earlier = self._chosen if now == self._now + 1 else None
        self._now, self._series = now, inputs.series

        def relax(lp: HorizonLP) -> RelaxedSolution:
            self._lp = lp
            lp.update(inputs, now, self._network.observed(stocks))
            self._solved = [lp.solve(np.full(lp.shape, np.nan))]
            return self._solved[0]

        best = relax(self._loose)
        if self._violations(best).any():
            self._tight = self._tight or self._build(is_tight=True)
            best = self._best(relax(self._tight), earlier)
        elif self._binaries or self._branches(best):
            best = self._best(best, earlier)
        self._chosen = best
        return best

    def forget(self) -> None:
        """The next plan is the same whatever came before."""
        self._chosen = None
        for lp in filter(None, (self._loose, self._tight)):
            lp.is_warm = False

    def _best(self, relaxed: RelaxedSolution, earlier: RelaxedSolution | None) -> RelaxedSolution:
        """Branch and bound over the present step's decisions."""
        found: list[RelaxedSolution] = []
        waiting = [relaxed]
        while waiting and len(found) < MAX_LEAVES:
            solution = waiting.pop()
            if any(solution.cost >= other.cost for other in found):
                continue
            if branches := self._branches(solution):
                waiting += sorted(filter(None, map(self._solve, branches)), key=_cost, reverse=True)
            else:
                found += self._rounded(solution)
        if earlier and not any(solution is relaxed for solution in found):
            cutoff = min(map(_cost, found), default=np.inf)
            found += filter(None, [self._solve(self._commitment_of(earlier), cutoff)])
        best = min(found, key=_cost, default=relaxed)
        if earlier or not 0 < len(self._binaries) * len(best.flows) <= FEW_BINARIES:
            return best
        return min([best, *self._searched(relaxed, best)], key=_cost)

    def _searched(self, relaxed: RelaxedSolution, best: RelaxedSolution) -> list[RelaxedSolution]:
        """Plans with the binaries of the MILP, if the `best` rounding is far from the bound."""
        gap = LARGE_GAP * self._lp.turnover(relaxed)
        if best.cost - relaxed.cost <= gap:
            return []
        fixed = relaxed.fixed.copy()
        with suppress(SolverError):
            whole = self._lp.whole_flows(self._binaries, gap / 2)
            fixed[:, self._binaries, self._now :] = whole[:, self._binaries, self._now :].round()
        found = self._solve(fixed)
        return [each for each in self._rounded(found) if not self._branches(each)] if found else []

    def _solve(self, fixed: Floats, cutoff: float = np.inf) -> RelaxedSolution | None:
        """An earlier solution with only some of these decisions may make the solver needless."""
        is_free = np.isnan(fixed)
        for solution in self._solved:
            if (np.isnan(solution.fixed) | (solution.fixed == fixed)).all():
                if solution.cost >= cutoff:
                    return None
                if (is_free | (solution.flows == fixed)).all():
                    return solution._replace(fixed=fixed)
        try:
            self._solved.append(self._lp.solve(fixed))
        except SolverError:  # these decisions contradict each other
            return None
        return self._solved[-1]

    def _commitment_of(self, solution: RelaxedSolution) -> Floats:
        """What fixes all its on/off decisions from now on."""
        fixed = np.full_like(solution.fixed, np.nan)
        fixed[:, self._binaries] = solution.flows[:, self._binaries].round()
        for first, second in self._pairs[self._is_opposed]:
            is_first = solution.flows[:, first] > solution.flows[:, second]
            fixed[:, second][is_first] = fixed[:, first][~is_first] = 0.0
        fixed[..., : self._now] = np.nan
        return fixed

    def _branches(self, solution: RelaxedSolution) -> list[Floats]:
        """Both ways to settle the first decision that is violated in the present step, if any.

        A bill's tier is not shared out over time, so it is settled wherever its period ends.
        """

        def fixing(flow: int, value: float) -> Floats:
            fixed = solution.fixed.copy()
            fixed[:, flow, self._now] = value
            return fixed

        present = solution.flows[..., self._now, None]
        both_run = self._decisions.complementarity_violations(present).any(axis=(0, 2))
        for first, second in self._pairs[both_run]:
            return [fixing(first, 0.0), fixing(second, 0.0)]
        is_fractional = self._decisions.integrality_violations(present).any(axis=(0, 2))
        for binary in self._decisions.binaries[is_fractional]:
            return [fixing(binary, 0.0), fixing(binary, 1.0)]
        for binary in self._settling:
            reached = solution.flows[:, binary]
            for scenario, step in np.argwhere(np.abs(reached - reached.round()) > FLOW_TOLERANCE):
                return _either(solution, scenario, binary, step)
        return []

    def _violations(self, solution: RelaxedSolution) -> Mask:
        """[scenario, switch, step]: whether both sides run and undo each other, from now on."""
        both_run = self._decisions.complementarity_violations(solution.flows)
        both_run[..., : self._now] = False
        return both_run & self._is_opposed[:, None]

    def _rounded(self, solution: RelaxedSolution) -> list[RelaxedSolution]:
        """With the binaries rounded in two ways, and the better's switches closed in two ways."""
        if self._decisions.integrality_violations(solution.flows[..., self._now :]).any():
            simulated, shared = solution.fixed.copy(), solution.fixed.copy()
            binaries = [self._simulated_binaries(solution, k) for k in range(len(simulated))]
            simulated[:, self._binaries, self._now :] = binaries
            shared[:, self._binaries, self._now :] = self._shared_out(solution, np.array(binaries))
            found = filter(None, map(self._solve, (simulated, shared)))
            solution = min(found, key=_cost, default=solution)
        return [self._dive(solution, take_turns) for take_turns in (False, True)]

    def _shared_out(self, solution: RelaxedSolution, otherwise: Floats) -> Floats:
        """[scenario, binary, step]: sum-up rounding, in which a unit gets its share of steps."""
        network, later = self._network, np.s_[:, :, self._now :]
        flows, stocks = solution.flows[later], solution.stocks[later]
        whole = np.zeros_like(flows)
        whole[:, self._binaries] = otherwise
        for name, flow in network.flows.items():
            if flow.binary and name not in network.stocks_reading:
                share = flows[:, self._position[name]].cumsum(axis=1)
                whole[:, self._position[name]] = np.diff(np.floor(share + 0.5), prepend=0)
        for index, stock in enumerate(network.stocks.values()):
            moves, rest = stock.update.split(network.flows)
            if stock.name in network.counts and rest == Expr.symbol(stock.name):
                on = np.diff(np.floor(stocks[:, index].cumsum(axis=1) + 0.5), prepend=0)
                for name, sign in moves.items():
                    whole[:, self._position[name]] = np.diff(on) * sign.constant > 0
        return whole[:, self._binaries]

    def _dive(self, solution: RelaxedSolution, take_turns: bool) -> RelaxedSolution:
        """Wherever both sides run, close the smaller one and solve again.

        If they `take_turns`, it is sum-up rounding: each side gets its share of the steps so far.
        """
        for _ in range(MAX_DIVES):
            both_run = self._violations(solution)
            if not both_run.any():
                break
            fixed = solution.fixed.copy()
            both_run &= both_run.cumsum(axis=1) == 1  # one a step, as it may settle the others
            first_kw, second_kw = self._decisions.sides(solution.flows)
            shares = both_run * first_kw / np.where(both_run, first_kw + second_kw, 1)
            if take_turns:
                shares = np.diff(shares.cumsum(axis=-1).round(), axis=-1, prepend=0)
            scenario, switch, step = np.nonzero(both_run)
            fixed[scenario, self._pairs[switch, (shares[both_run] > 0.5).astype(int)], step] = 0.0
            found = self._solve(fixed)
            if found is None:
                break
            solution = found
        return solution

    def _simulated_binaries(self, solution: RelaxedSolution, scenario: int) -> Floats:
        """[binary, step]: what the env decides from now on, if the agent follows the solution."""
        network, rollouts = self._network, self._rollouts
        assert rollouts is not None
        values = {name: at if at.ndim == 1 else at[scenario] for name, at in self._series.items()}
        values |= zip(network.flows, solution.flows[scenario], strict=True)
        values |= zip(network.stocks, solution.stocks[scenario, :, :-1], strict=True)
        actions = network.action_following(values, self._lp.shape[2])
        names = [name for name, flow in network.flows.items() if flow.binary]
        decisions = []
        counts: dict[str, float] = {}  # the other stocks follow the solution
        for end in range(network.day_steps, len(actions) + network.day_steps, network.day_steps):
            day = slice(max(end - network.day_steps, self._now), end)
            levels = {name: values[name][day.start] for name in network.stocks} | counts
            rollouts.load({name: values[name][day] for name in network.series_names}, levels)
            rollouts.run(actions[day])
            decisions.append(np.array([rollouts.values(name) for name in names]))
            counts = {name: rollouts.values(name)[-1] for name in network.counts}
        return np.hstack(decisions).round()


def _cost(solution: RelaxedSolution) -> float:
    return solution.cost


def _either(solution: RelaxedSolution, *place: int) -> list[Floats]:
    """What fixes a further binary at 0, and at 1."""
    off, on = solution.fixed.copy(), solution.fixed.copy()
    off[place], on[place] = 0.0, 1.0
    return [off, on]


def _are_opposed(first: Flow, second: Flow) -> bool:
    """Whether two flows undo each other, unlike two modes of a unit or two points of its curve."""
    shared = first.carriers.keys() & second.carriers.keys()
    products = (first.carriers[carrier] * second.carriers[carrier] for carrier in shared)
    return any(min(product.terms.values(), default=0) < 0 for product in products)
