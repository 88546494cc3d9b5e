"""Receding horizon control: in each step t, solve the oracle's model on the forecast ẑ,

    min Σ_t≤τ<T cost(ẑ_τ, x_τ) + V(s_T)  from the measured stocks,

and apply only the decision x_t. The value function V stands for the time beyond the horizon T.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from memg_baselines.mpc.beyond import Beyond
from memg_baselines.mpc.horizon_lp import PlanInputs, RelaxedSolution, Shape
from memg_baselines.mpc.outage_risk import OutageRisk
from memg_baselines.mpc.solver import MpcSolver
from memg_baselines.mpc.stepped_fee import SteppedFee
from memg_baselines.mpc.tie_breaking import owed_energy
from memg_baselines.mpc.value_function import Cuts, HorizonEnd, ValueFunction, flat_terms, layout_of
from memg_env import InputError, Situation, Task
from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.penalties import penalty_range
from memg_env.utils.array_types import Floats

MAX_HOURS = 14 * 24
KEPT_DAYS = 40  # in all the models that are kept for later
BELOW_PENALTY = 0.9  # the price of a shortfall, as a share of the value of lost load
# An unforeseen car crowds out a kWh that waits. After n days without one, that is taken to happen
# once in n days of so many hours, and no more often than once in the least of these hours.
CROWDED_HOURS_A_DAY, LEAST_CROWDED_HOURS = 5, 100


class _Plan(NamedTuple):
    step: int
    series: Mapping[str, Floats]
    solution: RelaxedSolution


class RollingHorizon:
    """Plans step by step to the end of the day in which the horizon ends."""

    def __init__(
        self,
        task: Task,
        horizon_hours: float = 24.0,
        value_function: ValueFunction | None = None,
    ) -> None:
        if isinstance(horizon_hours, bool) or not task.step_hours <= horizon_hours <= MAX_HOURS:
            raise InputError(
                f"horizon_hours: should be from {task.step_hours:g} to {MAX_HOURS}, "
                f"not {horizon_hours!r}"
            )
        if value_function is not None and not callable(value_function):
            raise InputError(f"value_function: should be a function, not {value_function!r:.60}")
        self._task, self._own_value = task, value_function
        self._horizon_steps = math.ceil(horizon_hours / task.step_hours - 1e-9)
        network, fees = (
            _with_shortfall_penalty(task.network, len(task.training.days)),
            SteppedFee.all_in(task.network),
        )
        for fee in fees:
            network = fee.as_cap(network)
        self._network = network
        sees_all = network.episode_days == 1 and self._horizon_steps >= network.day_steps
        self._beyond = None if sees_all and not fees else Beyond(task, network, fees)
        self._mean_day = network.series(task.training.days.values.mean(axis=0))
        self._outages = OutageRisk(task)
        self._solvers: dict[Shape, MpcSolver] = {}
        self._plan: _Plan | None = None
        self._seen: dict[str, Floats] = {}
        self._yesterday: dict[str, Floats] = {}
        self._flat: tuple[Cuts, ...] = ()

    def near_steps(self, situation: Situation) -> int:
        """The steps from the present one on that are planned one by one."""
        day_steps = self._network.day_steps
        # A horizon of whole days keeps one end through the day, and so one warm LP.
        reach = situation.step + self._horizon_steps + (self._horizon_steps % day_steps == 0)
        return min(-(-reach // day_steps) * day_steps, self._task.episode_steps) - situation.step

    def decide(
        self,
        situation: Situation,
        outlook: Mapping[str, Floats],
        probabilities: Sequence[float] = (1.0,),
    ) -> Floats:
        """`outlook` takes the place of the situation's own; a series may be [scenario, step]."""
        network, last = self._network, self._plan
        now = situation.step % network.day_steps
        if is_new_day := last is None or not situation.step - now <= last.step < situation.step:
            for solver in self._solvers.values():
                solver.forget()
            follows = last is not None and last.step == situation.step - 1
            self._yesterday = dict(self._seen) if follows else {}
        steps = now + self.near_steps(situation)
        expected = replace(situation, outlook={**situation.outlook, **outlook})
        series = window_series(self._task, expected, steps)
        first_levels: Mapping[str, float] = network.initial_levels
        if self._beyond is not None:
            self._beyond.follow(situation)
            self._beyond.fill_in(series, steps, self._horizon_steps)
            first_levels = self._beyond.first_levels
        self._recall(series, situation, is_new_day)
        scenarios, chances = self._outages.scenarios(series, probabilities, now, steps)
        end = situation.step - now + steps
        is_last = end == self._task.episode_steps
        if not is_last:
            values = self._values(situation, scenarios, len(chances), end)
            self._flat = flat_terms(layout_of(values[0])) if is_new_day else self._flat
        else:  # the LP of the day before serves again
            self._flat = self._flat if last and 0 < situation.step - last.step <= steps else ()
            values = [self._flat] * len(chances)
        solver = self._solver(Shape(steps, chances, layout_of(values[0])))
        end_prices = self._end_prices(scenarios, network.day_steps - steps)
        inputs = PlanInputs(scenarios, values, first_levels, is_last, end_prices)
        solution = solver.plan(inputs, now, situation.stocks)
        self._plan = _Plan(situation.step, scenarios, solution)
        planned = dict(zip(network.flows, solution.flows[0, :, now].tolist(), strict=True))
        return self._task.network.action_following(self._task.present(situation) | planned)

    def plan_table(self) -> pd.DataFrame | None:
        """The last plan's first scenario, with the columns of an episode's table."""
        if self._plan is None:
            return None
        network, (step, series, solution) = self._network, self._plan
        now = step % network.day_steps
        values = {name: np.atleast_2d(at)[0, now:] for name, at in series.items()}
        values |= zip(network.flows, solution.flows[0, :, now:], strict=True)
        values |= zip(network.stocks, solution.stocks[0, :, now:-1], strict=True)
        columns = {f"series.{name}": values[name] for name in network.inputs}
        columns |= {flow.column: values[name] for name, flow in network.flows.items()}
        columns |= zip(network.stocks, solution.stocks[0, :, now + 1 :], strict=True)
        reports = {n: each for n, each in network.reports.items() if each.symbols <= values.keys()}
        columns |= {name: formula.evaluate(values) for name, formula in reports.items()}
        steps = pd.RangeIndex(step, step + solution.flows.shape[2] - now, name="step")
        return pd.DataFrame(columns, steps)

    def _recall(self, series: dict[str, Floats], situation: Situation, is_new_day: bool) -> None:
        """End prices read the whole last day, so put in what has been seen of today."""
        pricing, now = self._network.end_pricing, situation.step % self._network.day_steps
        for name in self._network.inputs.keys() & set(pricing.inputs if pricing else ()):
            present = situation.outlook[name][0]
            if is_new_day:
                self._seen[name] = np.full(self._network.day_steps, present)
            self._seen[name][now:] = present
            series[name][..., :now] = self._seen[name][:now]

    def _end_prices(self, series: Mapping[str, Floats], missing: int) -> dict[str, Floats]:
        """A last day that a clock change has cut short is priced with the end of the day before."""
        if missing <= 0:
            return {}
        day = {
            name: at.take(np.arange(-missing, at.shape[-1]), axis=-1, mode="clip")
            for name, at in series.items()
        }
        for name, seen in self._yesterday.items():
            day[name][..., :missing] = seen[-missing:]
        return {name: at[..., missing:] for name, at in self._network.end_prices(day).items()}

    def _values(
        self, situation: Situation, series: Mapping[str, Floats], scenarios: int, end: int
    ) -> list[Sequence[Cuts]]:
        """Each scenario's value function, for a plan that ends before step `end`."""
        assert self._beyond is not None
        values: list[Sequence[Cuts]] = []
        day_steps = self._network.day_steps
        for scenario in range(scenarios):
            last_day = {
                name: at[-day_steps:] if at.ndim == 1 else at[scenario, -day_steps:]
                for name, at in series.items()
            }
            fitted = partial(self._beyond.value, end // day_steps, last_day)
            if self._own_value is None:
                values.append(fitted())
            else:
                values.append(_terms(self._own_value(HorizonEnd(situation, end, last_day, fitted))))
        if len(set(map(layout_of, values))) > 1:
            raise InputError("value_function: each scenario needs the same terms and as many cuts")
        return values

    def _solver(self, shape: Shape) -> MpcSolver:
        """The last few models are kept."""
        solver = self._solvers.pop(shape, None) or MpcSolver(self._network, shape, self._mean_day)
        self._solvers[shape] = solver
        kept_steps = max(KEPT_DAYS * self._network.day_steps, shape.steps)
        while sum(each.steps for each in self._solvers) > kept_steps:
            del self._solvers[next(iter(self._solvers))]
        return solver


def _terms(returned: object) -> list[Cuts]:
    terms: list[Any] = list(returned) if isinstance(returned, list | tuple) else [returned]
    if not all(isinstance(term, Cuts) for term in terms):
        raise InputError(
            f"value_function: should return Cuts or a list of them, not {returned!r:.60}"
        )
    return terms


def window_series(task: Task, situation: Situation, steps: int) -> dict[str, Floats]:
    """The series over `steps` from the start of today. Steps already past hold zeros."""
    network = task.network
    now = situation.step % network.day_steps
    series = {}
    for name, outlook in _with_longer_events(task, situation, steps - now).items():
        series[name] = np.zeros((*outlook.shape[:-1], steps))
        # Past 24 hours, the outlook repeats.
        series[name][..., now:] = outlook.take(np.arange(steps - now), axis=-1, mode="wrap")
    today = slice(situation.step - now, situation.step - now + steps)
    timetables = network.timetables_at(situation.step, situation.hour)
    for name, values in timetables.items():
        series[name] = np.zeros(steps)  # nothing is due beyond a run's short last day
        series[name][: len(values[today])] = values[today]
    return series


def _with_longer_events(task: Task, situation: Situation, steps: int) -> dict[str, Floats]:
    """Events do not repeat: where their outlook is too short, the expected profile takes over."""
    outlook, events = situation.outlook, task.network.events
    short = [name for name in events if outlook[name].shape[-1] < steps]
    if not short:
        return outlook
    present = {name: outlook[name].flat[0] for name in events}
    expected = task.training.known_on(situation.day_of_year).expected.expected(
        present, task.layout.moment(situation), steps
    )
    return outlook | {name: expected[name] for name in short}


def _shares_a_limit(network: Network, formula: Expr, owed: Mapping[str, Expr]) -> bool:
    """Whether a limit holds the flows that serve this backlog together with those of another."""
    own = formula.symbols & network.flows.keys()
    others = {name for each in owed.values() for name in each.symbols & network.flows.keys()} - own
    held = (limit.margin.symbols for limit in network.limits.values())
    return any(names & own and names & others for names in held)


def _with_shortfall_penalty(network: Network, training_days: int) -> Network:
    """Each excess, such as a car's missing energy, costs nearly as much as unserved load.

    So a controller gives up what is owed only as a last resort. In an outage the price is the
    lowest value of lost load, since the env serves every load first. Where cars share a limit,
    waiting has a price too: one may come that no training day had, and take the time that is left.
    """
    if not (owed := owed_energy(network)):
        return network
    prices, _ = Expr.sum(network.costs.values()).split(owed)
    out = Expr.sum(map(Expr.symbol, network.outages)) / max(len(network.outages), 1)
    per_hour = BELOW_PENALTY * network.steps_per_hour
    added = []
    for name, price in prices.items():
        normal, in_outage = (
            max(per_hour * penalty - price.constant, 0.0)
            for penalty in (network.penalty_price, penalty_range(network)[0])
        )
        added.append((normal + (in_outage - normal) * out) * Expr.symbol(name))
        if _shares_a_limit(network, owed[name], owed):
            hours = max(CROWDED_HOURS_A_DAY * training_days, LEAST_CROWDED_HOURS)
            waiting = Expr.sum(map(Expr.symbol, owed[name].symbols & network.stocks.keys()))
            added.append(price.constant * network.step_hours / hours * waiting)
    return replace(network, charges={**network.charges, "shortfall_penalty": Expr.sum(added)})
