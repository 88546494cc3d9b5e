"""Unit commitment around one store, by dynamic programming over the store's level.

A MILP solver is slow on such a plant, as the store lets countless schedules cost nearly the same.
But all that one step hands to the next is the store's level and which units run. For each such
state, the least cost of the remaining steps is a piecewise-linear function of the level. These are
found backwards, with no grid, in a time that grows in proportion to the episode. A pass forwards
then reads off the on/off decisions.

Every row of a step's LP may be missed at a price above any penalty. That keeps the functions finite
and continuous, and as a relaxation it keeps their value a bound.
"""

import time
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from memg_baselines.milp.dispatch import typical_cost
from memg_baselines.oracle import value_functions
from memg_baselines.oracle.step_model import (
    Problem,
    State,
    StepModel,
    TooManyModesError,
    Transition,
    evaluated,
    single_store,
)
from memg_env.kernel.linear_program import new_program
from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.penalties import miss_prices
from memg_env.model.primitives import Stock
from memg_env.utils.array_types import Floats

TOLERANCE = 1e-8  # of a typical flow's cost in a step: what each approximation may be off by
ROUNDING = 1e-15  # of the largest value, which sets a floor to that
APPROXIMATIONS = 4  # in a step: two envelopes, each of which is then simplified
ELASTIC = 10.0  # the price of missing a row, as a multiple of the highest price
MOST_POINTS = 30_000_000  # of all functions together, at 16 bytes each
MOST_SEGMENTS = 50_000  # of an envelope
FIRST_STEPS = 48  # then the pace tells whether the time will do
BACKWARD_SHARE = 0.7  # of the time limit; the rest is for the way forwards, and the last LP

Functions = dict[State, Floats]


class Decisions(NamedTuple):
    flows: Floats  # [flow, step]: each binary; and 1 for any other flow, unless a switch closes it
    bound: float


class _StepNumbers(NamedTuple):
    """The numbers of one step. Its LP's entries and costs are in place."""

    rhs: list[Floats]  # for each problem
    uppers: list[Floats]  # for each problem, [mode, column]
    costs: dict[State, Floats]  # of each transition; infinite where it is not allowed


def best_decisions(
    network: Network,
    series: Mapping[str, Floats],
    levels: Mapping[str, float],
    steps: int,
    time_limit_s: float,
) -> Decisions | None:
    """None if the plant is of another kind, or too large for the time."""
    if time_limit_s <= 0 or (store := single_store(network)) is None:
        return None
    try:
        return DynamicProgram(network, store, series, levels, steps).solve(time_limit_s)
    except TooManyModesError:
        return None


class DynamicProgram:
    def __init__(
        self,
        network: Network,
        store: Stock,
        series: Mapping[str, Floats],
        levels: Mapping[str, float],
        steps: int,
    ) -> None:
        self._network, self._store, self._series, self._steps = network, store, series, steps
        self._first_level = levels[store.name]
        self._model = model = StepModel(network, store, levels)
        self._prices = [model.prices.get(name) for name in model.columns]
        highest = max(map(network.magnitude_of, model.prices.values()))
        self._elastic_price = ELASTIC * highest / network.step_hours
        self._tolerance = max(
            TOLERANCE * typical_cost(network), ROUNDING * self._elastic_price * store.maximum
        )

        # After the model's columns come one that adds to each row, and one that takes from it.
        width, height = len(model.columns), len(model.rows)
        entries = [
            (row, column, share)
            for row, shares in enumerate(model.rows)
            for column, share in (
                *((model.columns.index(name), share) for name, share in shares.items()),
                (width + row, Expr.of(1)),
                (width + height + row, Expr.of(-1)),
            )
        ]
        rows, columns, self._entries = zip(*entries, strict=True)
        lower, upper, x = np.zeros((3, width + 2 * height))
        lp = new_program(
            entry_row=np.array(rows),
            entry_column=np.array(columns),
            entry_value=np.zeros(len(rows)),
            rhs=np.zeros(height),
            lower=lower,
            upper=upper,
            x=x,
            largest_kw=network.largest_kw / 100,  # for a tighter tolerance than the env's
        )
        lp.cost[width:] = self._elastic_price * np.array([True] * height + model.is_equation)
        self._problem = value_functions.new_step_problem(lp)
        self._envelope = np.zeros((MOST_SEGMENTS, 3))

    def solve(self, time_limit_s: float) -> Decisions | None:
        """None if it would take too long, or too much memory. Compiling does not count."""
        functions = [dict.fromkeys(self._model.transitions, self._end_costs())]
        points = 0
        for done, step in enumerate(self._each_step(backwards=True), start=1):
            if (earlier := self._earlier(step, functions[-1])) is None:
                return None
            functions.append(earlier)
            points += sum(map(len, earlier.values()))
            if done == 1:
                deadline, began = time.monotonic() + time_limit_s, time.thread_time()
            share = done / self._steps if done >= FIRST_STEPS else 1.0
            is_slow = time.thread_time() - began > share * BACKWARD_SHARE * time_limit_s
            if is_slow or time.monotonic() > deadline or points > share * MOST_POINTS:
                return None
        value = np.interp(self._first_level, *functions.pop()[self._model.first_state].T)
        bound = float(value) - APPROXIMATIONS * self._steps * self._tolerance
        return Decisions(self._decisions(functions[::-1]), bound)

    def _end_costs(self) -> Floats:
        store, first = self._store, self._first_level
        kinks = [store.minimum, first, store.target or store.minimum, store.maximum]
        levels = np.unique(np.clip(kinks, store.minimum, store.maximum))
        last = {name: self._series[name][self._steps - 1] for name in store.end_prices or ()}
        costs = np.zeros(len(levels)) + store.end_cost(last, first, levels)
        if store.target is not None:
            costs += miss_prices(self._network)[store.name] * store.miss(levels)
        return np.column_stack([levels, costs])

    def _earlier(self, step: _StepNumbers, later: Functions) -> Functions | None:
        """The Bellman equation. It returns None if a function has too many segments."""
        envelope, tolerance = self._envelope, self._tolerance
        by_problem = []
        for problem, rhs, uppers in zip(self._model.problems, step.rhs, step.uppers, strict=True):
            self._problem.lp.rhs[:] = rhs
            size = value_functions.lower_by_step(
                self._problem, uppers, later[problem.next_state], envelope, self._clear(), tolerance
            )
            if not size:
                return None
            by_problem.append(self._function(size))
        earlier = {}
        for state, transitions in self._model.transitions.items():
            size = self._clear()
            for transition, cost in zip(transitions, step.costs[state].tolist(), strict=True):
                function = by_problem[transition.problem]
                size = value_functions.lower_by_function(function, cost, envelope, size, tolerance)
            if not size:
                return None
            earlier[state] = self._function(size)
        return earlier

    def _clear(self) -> int:
        """Empty the envelope, and return its size."""
        self._envelope[:2] = value_functions.NOTHING
        self._envelope[:2, 0] = self._store.minimum, self._store.maximum
        return 1

    def _function(self, size: int) -> Floats:
        count = value_functions.simplify(self._envelope, size, self._tolerance)
        return self._envelope[:count, :2].copy()

    def _decisions(self, functions: list[Functions]) -> Floats:
        """`functions` has those after each step."""
        model, names = self._model, list(self._network.flows)
        state, level = model.first_state, self._first_level
        flows = np.zeros((len(names), self._steps))
        for t, (step, later) in enumerate(zip(self._each_step(), functions, strict=True)):
            moves = []
            for transition, cost in zip(model.transitions[state], step.costs[state], strict=True):
                k = transition.problem
                self._problem.lp.rhs[:] = step.rhs[k]
                function = later[model.problems[k].next_state]
                value, after, mode = value_functions.best_move(
                    self._problem, step.uppers[k], function, level, self._tolerance
                )
                moves.append((cost + value, after, mode, transition))
            _, level, mode, transition = min(moves, key=lambda move: move[0])
            problem = model.problems[transition.problem]
            decided = dict(zip(model.columns, problem.is_open[mode], strict=True))
            flows[:, t] = [(decided | transition.binaries).get(name, 0.0) for name in names]
            state = problem.next_state
        return flows

    def _each_step(self, backwards: bool = False) -> Iterator[_StepNumbers]:
        """The formulas are evaluated a day at a time."""
        model, lp, way = self._model, self._problem.lp, -1 if backwards else 1
        for first in range(0, self._steps, self._network.day_steps)[::way]:
            steps = min(self._network.day_steps, self._steps - first)
            day = {name: values[first : first + steps] for name, values in self._series.items()}
            entries = evaluated(self._entries, day, steps)
            prices = evaluated(self._prices, day, steps)
            rhs = [evaluated(problem.rhs, day, steps) for problem in model.problems]
            uppers = [
                self._uppers(problem, day, entries, sides)
                for problem, sides in zip(model.problems, rhs, strict=True)
            ]
            costs = {s: _costs(each, day, steps) for s, each in model.transitions.items()}
            for t in range(steps)[::way]:
                lp.entry_value[:], lp.cost[: len(model.columns)] = entries[t], prices[t]
                yield _StepNumbers(
                    [each[t] for each in rhs],
                    [each[t] for each in uppers],
                    {state: each[t] for state, each in costs.items()},
                )

    def _uppers(
        self, problem: Problem, day: Mapping[str, Floats], entries: Floats, rhs: Floats
    ) -> Floats:
        """[step, mode, column]. A column without a limit gets more than all rows can move."""
        lp, width = self._problem.lp, len(problem.upper)
        upper = np.zeros((len(rhs), len(lp.x)))
        upper[:, :width] = evaluated(problem.upper, day, len(rhs)).clip(min=0)
        moved = np.abs(np.hstack([entries * upper[:, lp.entry_column], rhs])).sum(axis=1)[:, None]
        upper[:, :width][:, [each is None for each in problem.upper]] = moved
        upper[:, width:] = 10 * moved
        is_open = np.ones((len(problem.is_open), len(lp.x)))
        is_open[:, :width] = problem.is_open
        return upper[:, None] * is_open


def _costs(transitions: list[Transition], day: Mapping[str, Floats], steps: int) -> Floats:
    """[step, transition]"""
    costs = evaluated((each.cost for each in transitions), day, steps)
    for k, transition in enumerate(transitions):
        costs[(evaluated(transition.conditions, day, steps) < -1e-9).any(axis=1), k] = np.inf
    return costs
