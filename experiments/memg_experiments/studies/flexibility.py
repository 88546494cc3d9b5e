"""The plant as virtual storage (Li et al. 2023, section 4).

Over all feasible schedules, an outcome is a sum over the steps, Σ pick[t] · net import[t], for one
of two carriers. The envelope is each outcome's minimum and maximum. The boundary is the Pareto
front of the two, by normal boundary intersection (Das and Dennis 1998).
"""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from memg_baselines import Oracle, Solution
from memg_baselines.milp.dispatch import RelaxFirstSolver
from memg_baselines.milp.model import Block, build_model, fill_series
from memg_baselines.oracle.episode_choice import episode_or_first
from memg_env import InputError, load_plant
from memg_env.model.expr import Expr
from memg_env.model.ledger import series_of
from memg_env.model.network import Network
from memg_env.model.penalties import own_unserved
from memg_env.plant.file import PlantLike
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import check_at_least, suggest
from memg_experiments.studies.study import Study, panels, plain
from memg_experiments.utils.progress import progress_bar

SIDES = {"lowest": 1, "highest": -1}
LEVELS = ("lowest", "optimal", "highest")
UNITS = ("kw", "total_kwh")
SAME_POINT = 1e-4  # outcomes this close, relative to their size, are one point
SLACK = 1e-7  # relative; keeps a value that was just reached feasible as a constraint


def flexibility(
    plant: PlantLike,
    episode: int | None = None,
    *,
    split: str | None = None,
    carriers: tuple[str, str] = ("electricity", "gas"),
    response: bool = True,
    cost_cap: float | None = None,
    hours: Sequence[int] | None = None,
    boundary_hours: Sequence[int] = (11,),
    points: int = 5,
    gap: float = 1e-3,
    time_limit_s: float = 5.0,
    progress: bool = False,
) -> Study:
    """How far an episode's net imports of two carriers can move, and how the two trade off.

    The table "envelope" has, for each hour, the lowest, optimal and highest mean power in kW and
    running total in kWh. "boundary" has points on the fronts along which one carrier can only move
    further at the other's expense.

    ## Arguments
    - `plant`: a `Plant`, a name or a path. If it is unbroken, an episode here is one of its days,
      on which the stores end where they began.
    - `episode`: the episode's number within the split, from 0. None is the first.
    - `split`: "train", "validation" or "test". With a number, None is as in `Oracle.solve`; without
      one, it is "test".
    - `carriers`: two carriers that the plant's supplies bring.
    - `response`: whether demand response may take part.
    - `cost_cap`: admits only schedules that cost at most the optimum plus `cost_cap − 1` times its
      size, so 1.05 allows 5% more. None admits any cost.
    - `hours`: the envelope's hours, counted from 0 at the episode's start. None is all of them.
    - `boundary_hours`: the hours for which the fronts are traced.
    - `points`: the most points on each front; at least 2.
    - `gap`: the relative gap to which each extreme is solved.
    - `time_limit_s`: the time limit for each extreme.
    - `progress`: whether to show progress on standard error.
    """
    check_at_least(cost_cap=(cost_cap, 1), points=(points, 2), gap=(gap, 0))
    if carriers[0] == carriers[1]:
        raise InputError(f"carriers: should be two different ones, not {carriers[0]!r} twice")
    plant = load_plant(plant) if response else load_plant(plant).without_response()
    plant = plant.in_cycles() if plant.is_unbroken else plant
    episode, split = episode_or_first(plant, episode, split)
    network = plant.played_task().network
    every_hour = range(24 * network.episode_days)
    hours = every_hour if hours is None else hours
    wrong = {*hours, *boundary_hours} - set(every_hour)
    if wrong:
        raise InputError(f"hour {min(wrong)} is not one of 0 to {every_hour[-1]}")
    best = Oracle(plant).solve(episode, split)
    max_cost = None if cost_cap is None else best.cost + (cost_cap - 1) * abs(best.cost)
    model = ExchangeModel(network, best, carriers, max_cost, gap, time_limit_s)
    flows = {name: best.table[flow.column].to_numpy() for name, flow in network.flows.items()}
    optimal_kw = [
        np.zeros(len(best.table)) + exchange_of(network, c).evaluate(flows) for c in carriers
    ]

    def pick(hour: int, unit: str) -> Floats:
        """The steps' weights in an hour's mean power, or in the total up to its end."""
        step_hour = np.arange(network.episode_steps) // network.steps_per_hour
        return np.where(
            step_hour == hour if unit == "kw" else step_hour <= hour, network.step_hours, 0.0
        )

    envelope: dict[int, dict[str, float]] = {hour: {} for hour in hours}
    boundary = []
    with progress_bar("Extremes", 4 * (len(hours) + len(boundary_hours)), show=progress) as advance:
        for unit, (side, sign), hour in product(UNITS, SIDES.items(), hours):
            for index, carrier in enumerate(carriers):
                extreme = sign * model.lowest(sign * pick(hour, unit), np.eye(2)[index])[index]
                envelope[hour][f"{carrier}_{side}_{unit}"] = extreme + 0.0
                envelope[hour][f"{carrier}_optimal_{unit}"] = pick(hour, unit) @ optimal_kw[index]
            advance(1)
        for hour, unit, (side, sign) in product(boundary_hours, UNITS, SIDES.items()):
            front = sign * _pareto_front(model, sign * pick(hour, unit), points) + 0.0
            boundary += [(hour, unit, side, *point) for point in front]
            advance(1)
    order = [f"{c}_{level}_{unit}" for unit, c, level in product(UNITS, carriers, LEVELS)]
    by_hour = pd.DataFrame.from_dict(envelope, orient="index", columns=order, dtype=float)
    fronts = pd.DataFrame(boundary, columns=["hour", "unit", "side", *carriers])
    tables = {"envelope": by_hour.rename_axis("hour"), "boundary": fronts.set_index("hour")}
    figures = {
        "plant": plant.name,
        "split": split,
        "episode": episode,
        "optimum": best.cost,
        "max_cost": max_cost,
        "largest_gap": model.largest_gap,
        "warnings": list(best.warnings),
    }
    return Study(figures, tables, _draw(tables, carriers))


def exchange_of(network: Network, carrier: str) -> Expr:
    """The net import, over all hubs."""
    named = {name: name.partition(".")[2] if network.hubs else name for name in network.connections}
    if carrier not in named.values():
        raise InputError(f"no supply carries {carrier!r}; {suggest(carrier, set(named.values()))}")
    return Expr.sum(kw for name, kw in network.connections.items() if named[name] == carrier)


class ExchangeModel:
    """The oracle's model with two outcomes, one for each carrier, and this objective:

        min  weight · outcome − advance_weight · advance
        subject to  outcome + direction · advance ≤ ceiling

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
        exchanges = [exchange_of(network, carrier) for carrier in carriers]
        # What an outcome near 0 is measured against.
        self.small_kw = min(map(network.magnitude_of, exchanges)) / 200
        self.largest_gap = 0.0
        self._time_limit_s = time_limit_s
        model = build_model(network, network.episode_steps)
        fill_series(model, network.series(series_of(network, best.table)))
        _limit_penalties(model, network, best)
        if max_cost is not None:
            model.cost_cap = pyo.Constraint(expr=model.cost <= max_cost + SLACK * abs(max_cost))
        parameters = _add_outcomes(model, exchanges)
        self._solver = RelaxFirstSolver(
            model,
            network,
            parameters,
            minimises_cost=False,
            named={"outcome": model.outcome},
            mip_rel_gap=gap,
        )

    def lowest(self, pick: Floats, weight: Floats, ceiling: ArrayLike = (np.inf, np.inf)) -> Floats:
        """The outcomes at the least weighted sum, among those under the ceilings."""
        ceiling = np.add(ceiling, SLACK * (self.small_kw + np.abs(ceiling)))
        return self._solve(pick, weight, ceiling, direction=np.zeros(2))

    def farthest(self, pick: Floats, start: Floats, direction: Floats) -> Floats:
        """Go from `start` against `direction` for as long as some outcome lies at or under it."""
        return self._solve(pick, np.zeros(2), start, direction)

    def _solve(self, pick: Floats, weight: Floats, ceiling: Floats, direction: Floats) -> Floats:
        values = np.concatenate([pick, weight, ceiling, direction, [direction.sum()]])
        result = self._solver.solve(values, warm=True, time_limit_s=self._time_limit_s)
        gap = (result.cost - result.bound) / max(abs(result.cost), self.small_kw)
        self.largest_gap = max(self.largest_gap, gap)
        return result["outcome"]


def _limit_penalties(model: Block, network: Network, best: Solution) -> None:
    penalised = [name for name, flow in network.flows.items() if flow.is_penalty]
    penalty_kwh = network.step_hours * sum(model.flow[n, t] for n in penalised for t in model.steps)
    penalty_kwh += sum(model.above_target.values()) + sum(model.below_target.values())
    model.no_more_penalty = pyo.Constraint(expr=penalty_kwh <= best.penalty_kwh * (1 + SLACK))
    model.no_more_unserved = pyo.Constraint(pyo.Any)  # nor may one load go for another
    for flow in network.unserved if own_unserved(network) else ():
        most_kw = best.table[flow.column].sum() * (1 + SLACK)
        model.no_more_unserved[flow.name] = sum(model.flow[flow.name, :]) <= most_kw


def _add_outcomes(model: Block, exchanges: list[Expr]) -> list[Any]:
    """Give the model `ExchangeModel`'s objective. Returns its parameters, in `_solve`'s order."""
    model.pick = pyo.Param(model.steps, mutable=True, initialize=0.0)
    for name in ("weight", "ceiling", "direction"):
        model.add_component(name, pyo.Param(range(2), mutable=True, initialize=0.0))
    model.advance_weight = pyo.Param(mutable=True, initialize=0.0)
    model.outcome = pyo.Var(range(2))
    model.advance = pyo.Var(bounds=(-10, 10))
    model.outcomes = pyo.ConstraintList()
    for index, exchange in enumerate(exchanges):
        picked = 0
        for t in model.steps:
            flows = {name: model.flow[name, t] for name in exchange.symbols}
            picked += model.pick[t] * exchange.evaluate(flows)
        model.outcomes.add(model.outcome[index] == picked)
        advanced = model.outcome[index] + model.direction[index] * model.advance
        model.outcomes.add(advanced <= model.ceiling[index])
    weighted = sum(model.weight[index] * model.outcome[index] for index in range(2))
    model.objective.expr = weighted - model.advance_weight * model.advance
    groups = model.pick, model.weight, model.ceiling, model.direction, model.advance_weight
    return [parameter for group in groups for parameter in group.values()]


def _pareto_front(model: ExchangeModel, pick: Floats, points: int) -> Floats:
    """The front of two outcomes that are both to be low, by normal boundary intersection.

    Its two anchors are the lexicographic minima. From evenly spaced points on the line between
    them, it goes along the normal as far as is feasible.
    """
    anchors = []
    for first, second in (np.eye(2), np.eye(2)[::-1]):
        reached = model.lowest(pick, first)
        anchors.append(model.lowest(pick, second, np.where(first, reached, np.inf)))
    span = np.abs(anchors[0] - anchors[1])
    tolerance = SAME_POINT * (model.small_kw + np.abs(anchors).max())
    found = list(anchors)
    if span.min() > tolerance:  # otherwise one schedule is lowest in both, and the front is a point
        for share in np.linspace(0, 1, points)[1:-1]:
            reached = model.farthest(pick, (1 - share) * anchors[0] + share * anchors[1], span)
            # The normal may end on a flat stretch, where one outcome can still fall.
            found.append(model.lowest(pick, span[::-1] / span.max(), reached))
    return _non_dominated(found, tolerance)


def _non_dominated(points: list[Floats], tolerance: float) -> Floats:
    front: list[Floats] = []
    for point in sorted(points, key=tuple):
        if front and point[0] < front[-1][0] + tolerance and point[1] < front[-1][1] - tolerance:
            front.pop()
        if not front or point[1] < front[-1][1] - tolerance:
            front.append(point)
    return np.array(front)


def _draw(tables: dict[str, pd.DataFrame], carriers: tuple[str, str]) -> Figure:
    figure, axes = panels(2, 3)
    envelope, boundary = tables["envelope"], tables["boundary"]
    for row, (unit, label) in enumerate(zip(UNITS, ("kW", "kWh so far"), strict=True)):
        for column, carrier in enumerate(carriers):
            low, optimal, high = (envelope[f"{carrier}_{s}_{unit}"] for s in LEVELS)
            panel = axes[3 * row + column]
            panel.fill_between(envelope.index, low, high, alpha=0.3, label="can be reached")
            panel.plot(envelope.index, optimal, "k.-", label="optimum")
            panel.set(xlabel="hour", ylabel=plain(f"{carrier} ({label})"))
        panel = axes[3 * row + 2]
        for (hour, side), front in boundary[boundary["unit"] == unit].groupby(["hour", "side"]):
            panel.plot(front[carriers[0]], front[carriers[1]], "o-", label=f"hour {hour}, {side}")
        panel.set(
            xlabel=plain(f"{carriers[0]} ({label})"), ylabel=plain(f"{carriers[1]} ({label})")
        )
        if panel.lines:
            panel.legend(frameon=False)
    axes[3].legend(frameon=False)
    return figure
