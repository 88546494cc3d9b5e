"""One step of a plant with a single store, for each way in which its units can start and stop.

A state is the value of every stock but the store, such as which units are on. A transition is a
choice of the step's binaries. With those put in, what is left of the step is an LP in the flows and
in the store's level before and after. Many transitions differ only in a constant cost, such as that
of a start, and so share their LP. The equations are those of `milp/model.py`.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from memg_baselines.milp.problem import Mask
from memg_env.model.expr import ZERO, Expr
from memg_env.model.network import Network
from memg_env.model.penalties import covered_demand, miss_prices
from memg_env.model.primitives import Equation, Implied, Role, Stock
from memg_env.utils.array_types import Floats

MOST_BINARIES = 12
MOST_MODES = 1000  # of all LPs together; a step's time grows in proportion
AFTER, BELOW_DUE = "\0after", "\0below due"  # two further columns

State = tuple[float, ...]


class TooManyModesError(Exception):
    """The plant has too many on/off decisions to try them all."""


class Transition(NamedTuple):
    binaries: dict[str, float]
    cost: Expr  # of series alone, as are the conditions
    conditions: list[Expr]  # none may be negative
    problem: int  # its place in `StepModel.problems`


@dataclass(frozen=True)
class Problem:
    """What sets one LP apart from the others."""

    next_state: State
    rhs: list[Expr]
    upper: list[Expr | None]  # None for a penalty, which has no limit
    is_open: Mask  # [mode, column]; a mode closes one side of each switch


def single_store(network: Network) -> Stock | None:
    """The plant's one continuous stock, if it has units to commit and nothing else to remember."""
    binaries = {name for name, flow in network.flows.items() if flow.binary}
    stores = [stock for name, stock in network.stocks.items() if name not in network.counts]
    if len(stores) != 1 or not 0 < len(binaries) <= MOST_BINARIES:
        return None
    (store,) = stores
    for name in network.counts:
        count = network.stocks[name]
        is_settled = count.target is not None or count.due or count.end_prices or count.corridor
        if is_settled or not count.update.symbols <= network.counts | binaries:
            return None
    switched = {name for switch in network.switches for name in (switch.first, switch.second)}
    if switched & binaries or store.daily or store.corridor:
        return None
    return store if 0 < store.maximum - store.minimum < np.inf else None


class StepModel:
    def __init__(self, network: Network, store: Stock, first_state: Mapping[str, float]) -> None:
        self._network = network
        self._counts = [stock for name, stock in network.stocks.items() if name != store.name]
        flows = network.flows.values()
        self._binaries = [flow for flow in flows if flow.binary]
        free = [flow for flow in flows if not flow.binary and not flow.fixed]
        self.columns = [store.name, AFTER, BELOW_DUE, *(flow.name for flow in free)]
        fixed: dict[str, Expr] = {}
        for flow in (flow for flow in flows if flow.fixed):
            fixed[flow.name] = _substituted(flow.max_kw, fixed)

        # Each row is a formula, and whether that must be 0 rather than at least 0.
        after = Expr.symbol(AFTER)
        rows = [(balance, True) for balance in (*network.balances.values(), store.update - after)]
        limits = (each for each in network.limits.values() if not isinstance(each, Implied))
        rows += [(limit.margin, isinstance(limit, Equation)) for limit in limits]
        rows += [(flow.max_kw - Expr.symbol(flow.name), False) for flow in self._binaries]
        if store.due:
            rows.append((after + Expr.symbol(BELOW_DUE) - store.due, False))
        self._upper: list[Expr | None] = [Expr.of(store.maximum), Expr.of(store.maximum), store.due]
        for flow in free:
            most = covered_demand(network, flow) if flow.role is Role.UNSERVED else flow.max_kw
            most = _substituted(most, fixed)
            is_row = not most.symbols.isdisjoint(self.columns)
            rows += [(most - Expr.symbol(flow.name), False)] * is_row
            is_unlimited = flow.is_penalty and flow.role is not Role.UNSERVED
            self._upper.append(None if is_unlimited or is_row else most)

        split = [(*_substituted(row, fixed).split(self.columns), is_zero) for row, is_zero in rows]
        self.rows = [shares for shares, _, _ in split if shares]
        self.is_equation = [is_zero for shares, _, is_zero in split if shares]
        self._rests = [rest for shares, rest, _ in split if shares]
        self._conditions = [rest for shares, rest, _ in split if not shares]
        self._conditions += [-rest for shares, rest, is_zero in split if is_zero and not shares]
        cost = _substituted(Expr.sum(network.costs.values()), fixed) * network.step_hours
        cost += miss_prices(network)[store.name] * Expr.symbol(BELOW_DUE) * bool(store.due)
        self.prices, self._cost = cost.split(self.columns)

        self.first_state = tuple(first_state[stock.name] for stock in self._counts)
        self.problems: list[Problem] = []
        self.transitions: dict[State, list[Transition]] = {}
        self._numbers: dict[str, int] = {}  # of the problems
        states = [self.first_state]
        while states:
            if (state := states.pop()) not in self.transitions:
                self.transitions[state] = list(self._transitions_from(state))
                states += [self.problems[t.problem].next_state for t in self.transitions[state]]

    def _transitions_from(self, state: State) -> Iterator[Transition]:
        known = {stock.name: level for stock, level in zip(self._counts, state, strict=True)}
        most = (_substituted(flow.max_kw, known) for flow in self._binaries)
        for choice in product(*((0.0, 1.0) if each else (0.0,) for each in most)):
            binaries = {flow.name: on for flow, on in zip(self._binaries, choice, strict=True)}
            values = known | binaries
            conditions = [_substituted(each, values) for each in self._conditions]
            after = tuple(float(stock.update.evaluate(values)) for stock in self._counts)
            margins = [each.constant for each in conditions if not each.symbols]
            for stock, level in zip(self._counts, after, strict=True):
                margins += [level - stock.minimum, stock.maximum - level]
            if min(margins, default=0) > -1e-9:
                conditions = [each for each in conditions if each.symbols]
                cost = _substituted(self._cost, values)
                yield Transition(binaries, cost, conditions, self._problem(values, after))

    def _problem(self, values: Mapping[str, float], next_state: State) -> int:
        rhs = [-_substituted(rest, values) for rest in self._rests]
        upper = [each and _substituted(each, values) for each in self._upper]
        terms = ([] if each is None else sorted(each.terms.items()) for each in (*rhs, *upper))
        if (key := repr((next_state, *terms))) not in self._numbers:
            self._numbers[key] = len(self.problems)
            self.problems.append(Problem(next_state, rhs, upper, self._modes(rhs)))
            if sum(len(problem.is_open) for problem in self.problems) > MOST_MODES:
                raise TooManyModesError
        return self._numbers[key]

    def _modes(self, rhs: Sequence[Expr]) -> Mask:
        """The smallest sets of columns that have a side of each switch, as what they leave open."""
        idle = (  # flows that add up to 0, such as the points of a unit that is off
            row
            for row, total, is_zero in zip(self.rows, rhs, self.is_equation, strict=True)
            if is_zero and not total and all(not s.symbols and s.constant > 0 for s in row.values())
        )
        closed = [frozenset(name for row in idle for name in row)]
        for switch in self._network.switches:
            grown = (c | {side} for c in closed for side in (switch.first, switch.second))
            closed = list(dict.fromkeys(grown))
            closed = [each for each in closed if not any(other < each for other in closed)]
            if len(closed) > MOST_MODES:
                raise TooManyModesError
        return np.array([[name not in each for name in self.columns] for each in closed])


def evaluated(formulas: Iterable[Expr | None], series: Mapping[str, Floats], steps: int) -> Floats:
    """[step, formula]; 0 for None."""
    formulas = list(formulas)
    values = np.empty((steps, len(formulas)))
    for k, formula in enumerate(formulas):
        values[:, k] = (formula or ZERO).evaluate(series)
    return values


def _substituted(formula: Expr, values: Mapping[str, Any]) -> Expr:
    symbols = {name: values.get(name, Expr.symbol(name)) for name in formula.symbols}
    return Expr.of(formula.evaluate(symbols))
