"""The oracle's model, steered to extremes of its exchange of two carriers."""

from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from memg_baselines import Solution
from memg_baselines.optimize.highs import Highs
from memg_baselines.optimize.matrix import Matrix
from memg_baselines.optimize.model import build_model, fill_series, variable_size
from memg_baselines.optimize.plan import broken_choice
from memg_env import InputError
from memg_env.model.expr import Expr
from memg_env.model.ledger import series_of
from memg_env.model.network import Network
from memg_env.model.unserved import own_unserved
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import suggest

SLACK = 1e-7  # relative; keeps a value that was just reached feasible as a constraint


def exchange_of(network: Network, carrier: str) -> Expr:
    """The net import, over all hubs."""
    named = {name: name.partition(".")[2] if network.hubs else name for name in network.connections}
    if carrier not in named.values():
        raise InputError(f"no supply carries {carrier!r}; {suggest(carrier, set(named.values()))}")
    return Expr.sum(kw for name, kw in network.connections.items() if named[name] == carrier)


class ExchangeModel:
    """Its outcomes are two sums over the steps, `pick` · exchange, one for each carrier.

    No schedule pays more penalty than the optimum does, nor costs more than `max_cost`.
    """

    def __init__(
        self,
        network: Network,
        best: Solution,
        carriers: tuple[str, str],
        max_cost: float | None,
        gap: float,
        time_limit_s: float,
    ) -> None:
        self._network = network
        self._options: dict[str, Any] = {"time_limit_s": time_limit_s, "mip_rel_gap": gap}
        self.largest_gap = 0.0
        sizes_kw = [network.magnitude_of(exchange_of(network, carrier)) for carrier in carriers]
        self.small_kw = min(sizes_kw) / 200  # what an outcome near 0 is measured against
        model = self._model = build_model(network, network.episode_steps)
        fill_series(model, network.series(series_of(network, best.table)))

        penalised = [name for name, flow in network.flows.items() if flow.is_penalty]
        penalty_kwh = network.step_hours * sum(
            model.flow[n, t] for n in penalised for t in model.steps
        )
        penalty_kwh += sum(model.above_target.values()) + sum(model.below_target.values())
        model.no_more_penalty = pyo.Constraint(expr=penalty_kwh <= best.penalty_kwh * (1 + SLACK))
        model.no_more_unserved = pyo.Constraint(pyo.Any)  # nor may one load go for another
        for flow in network.unserved if own_unserved(network) else ():
            most_kw = best.table[flow.column].sum() * (1 + SLACK)
            model.no_more_unserved[flow.name] = sum(model.flow[flow.name, :]) <= most_kw
        if max_cost is not None:
            model.cost_cap = pyo.Constraint(expr=model.cost <= max_cost + SLACK * abs(max_cost))

        model.pick = pyo.Param(model.steps, mutable=True, initialize=0.0)
        for name in ("weight", "ceiling", "direction"):
            model.add_component(name, pyo.Param(range(2), mutable=True, initialize=0.0))
        model.advance_weight = pyo.Param(mutable=True, initialize=0.0)
        model.outcome = pyo.Var(range(2))
        model.advance = pyo.Var(bounds=(-10, 10))
        model.outcomes = pyo.ConstraintList()
        for index, carrier in enumerate(carriers):
            kw = exchange_of(network, carrier)
            steps = (
                model.pick[t] * kw.evaluate({n: model.flow[n, t] for n in kw.symbols})
                for t in model.steps
            )
            model.outcomes.add(model.outcome[index] == sum(steps))
            advanced = model.outcome[index] + model.direction[index] * model.advance
            model.outcomes.add(advanced <= model.ceiling[index])
        weighted = sum(model.weight[index] * model.outcome[index] for index in range(2))
        model.objective.expr = weighted - model.advance_weight * model.advance

    def lowest(self, pick: Floats, weight: Any, ceiling: Any = (np.inf, np.inf)) -> Floats:
        """The outcomes at the least weighted sum, among those under the ceilings."""
        ceiling = np.add(ceiling, SLACK * (self.small_kw + np.abs(ceiling)))
        return self._solve(np.concatenate([pick, weight, ceiling, [0, 0, 0]]))

    def farthest(self, pick: Floats, start: Floats, direction: Floats) -> Floats:
        """Go from `start` against `direction` for as long as some outcome lies at or under it."""
        return self._solve(np.concatenate([pick, [0, 0], start, direction, [direction.sum()]]))

    def _solve(self, parameters: Floats) -> Floats:
        matrix, highs = self._relaxed
        result = highs.solve(matrix.numbers(parameters), np.zeros_like(matrix.integer), warm=True)
        names = self._network.flows
        flows = result.values[matrix.columns(self._model.flow.values())].reshape(len(names), -1)
        if broken_choice(self._network, dict(zip(names, flows, strict=True)), slice(None)):
            matrix, highs = self._exact
            result = highs.solve(matrix.numbers(parameters), matrix.integer)
        gap = (result.cost - result.bound) / max(abs(result.cost), self.small_kw)
        self.largest_gap = max(self.largest_gap, gap)
        return result.values[matrix.columns(self._model.outcome.values())]

    @cached_property
    def _relaxed(self) -> tuple[Matrix, Highs]:
        self._model.switches.deactivate()
        return self._load()

    @cached_property
    def _exact(self) -> tuple[Matrix, Highs]:
        self._model.switches.activate()
        return self._load()

    def _load(self) -> tuple[Matrix, Highs]:
        model = self._model
        parameters = model.pick, model.weight, model.ceiling, model.direction, model.advance_weight
        matrix = Matrix(model, [entry for each in parameters for entry in each.values()])
        sizes = np.array([variable_size(self._network, variable) for variable in matrix.variables])
        return matrix, Highs(matrix, sizes=sizes, **self._options)
