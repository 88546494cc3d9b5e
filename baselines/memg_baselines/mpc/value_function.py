"""The value function: what the time beyond a plan's horizon will cost, given the stocks then.

It is a sum of convex, piecewise-linear terms, each the upper envelope of some cuts:

    V(s) = Σ_terms max_k (intercept_k + slopes_k · s)

In an LP, each term is one variable θ with a row θ ≥ intercept_k + slopes_k · s for each cut.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from numpy.typing import ArrayLike

from memg_baselines.milp.dispatch import typical_cost
from memg_baselines.milp.model import Block
from memg_env import InputError, Situation
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import suggest

ROWS = 8  # a term has a multiple of these, so that few LPs serve any number of cuts


class Cuts:
    """A convex cost of the stocks' levels: the highest of several planes, the cuts.

        cost = max over k of (intercepts[k] + Σ slopes[stock][k] · level of that stock)

    ## Arguments
    - `intercepts`: a number for each cut, in money. Adding the same to all changes no plan.
    - `slopes`: by a stock's name, a number for each cut, in money for each unit of its level.
      Stored energy saves money, so its slopes are negative.
    """

    def __init__(self, intercepts: ArrayLike, slopes: Mapping[str, ArrayLike]) -> None:
        self.intercepts = np.array(intercepts, float, ndmin=1)
        self.slopes = {name: np.array(each, float, ndmin=1) for name, each in slopes.items()}
        arrays = [self.intercepts, *self.slopes.values()]
        if {each.shape for each in arrays} != {(max(len(self.intercepts), 1),)}:
            raise InputError("Cuts: needs an intercept for each cut, and as many slopes by stock")
        if not np.isfinite(arrays).all():
            raise InputError("Cuts: holds NaN or infinity")

    def cost(self, levels: Mapping[str, float]) -> float:
        """Its value at these `levels`, by the stocks' names."""
        planes = self.intercepts + sum(each * levels[name] for name, each in self.slopes.items())
        return float(planes.max())


@dataclass(frozen=True)
class HorizonEnd:
    """Where a plan ends, as its value function gets it.

    ## Fields
    - `situation`: the present step.
    - `step`: the episode's first step beyond the plan.
    - `last_day`: each series in the plan's last day, in the scenario that is asked about.
    - `fitted`: call it for the terms of the built-in value function there.
    """

    situation: Situation
    step: int
    last_day: Mapping[str, Floats]
    fitted: Callable[[], Sequence[Cuts]]


ValueFunction = Callable[[HorizonEnd], Cuts | Sequence[Cuts]]
Layout = tuple[tuple[tuple[str, ...], int], ...]  # each term's stocks, and its rows


def layout_of(terms: Sequence[Cuts]) -> Layout:
    return tuple((tuple(term.slopes), -(-len(term.intercepts) // ROWS) * ROWS) for term in terms)


def flat_terms(layout: Layout) -> tuple[Cuts, ...]:
    """A value function of that layout to which nothing is worth anything."""
    return tuple(Cuts([0] * rows, dict.fromkeys(stocks, [0] * rows)) for stocks, rows in layout)


class CutRows:
    """The rows of a value function in dispatch models, with their numbers as parameters."""

    def __init__(self, network: Network, layout: Layout) -> None:
        for name in {name for stocks, _ in layout for name in stocks} - network.stocks.keys():
            raise InputError(f"value_function: no stock {name!r}; {suggest(name, network.stocks)}")
        self._layout = layout
        self._unit = typical_cost(network) * network.day_steps  # of θ
        self._sizes = [np.array([network.magnitudes[n] for n in stocks]) for stocks, _ in layout]
        self._last: tuple[Sequence[Cuts], Floats] = (), np.zeros(0)

    def add_to(self, block: Block) -> list[Any]:
        """Add the terms to a block's cost. Returns the parameters that `numbers` gives."""
        last = block.steps.last()
        count = sum(rows * (2 + len(stocks)) for stocks, rows in self._layout)
        block.cut_number = pyo.Param(range(count), mutable=True, initialize=0.0, within=pyo.Reals)
        block.beyond = pyo.Var([(term, last) for term in range(len(self._layout))])
        block.cut = pyo.Constraint(pyo.Any)
        numbers = iter(block.cut_number.values())
        for term, (stocks, rows) in enumerate(self._layout):
            for row in range(rows):
                weight, plane = next(numbers), next(numbers)
                plane += sum(next(numbers) * block.stock[name, last] for name in stocks)
                block.cut[term, row, last] = weight * block.beyond[term, last] - plane >= 0
        block.cost.expr += self._unit * sum(block.beyond.values())
        return list(block.cut_number.values())

    def numbers(self, terms: Sequence[Cuts]) -> Floats:
        """Each row is divided by its size, so that a steep cut needs no other scaling."""
        if terms is not self._last[0] or not isinstance(terms, tuple):
            parts: list[Floats] = [np.zeros(0)]
            for term, (_, rows), sizes in zip(terms, self._layout, self._sizes, strict=True):
                planes = np.column_stack([term.intercepts, *term.slopes.values()]) / self._unit
                weights = 1 / np.abs(planes[:, 1:] * sizes).max(axis=1, initial=1, keepdims=True)
                cuts = np.hstack([weights, planes * weights])
                parts.append(cuts[np.arange(rows).clip(max=len(cuts) - 1)].ravel())
            self._last = terms, np.concatenate(parts)
        return self._last[1]
