"""Receding horizon control: in each step t, solve the oracle's model on the forecast ẑ,

    min Σ_τ≥t cost(ẑ_τ, x_τ)  from the measured stocks,

and apply only the decision x_t. The days beyond the horizon enter as representative days.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from memg_baselines.mpc.outage_risk import OutageRisk
from memg_baselines.mpc.representative_days import Calendar, RepresentativeDays, WeightedDay
from memg_baselines.mpc.solver import MpcSolver
from memg_env import InputError, Situation, Task
from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.penalties import penalty_range
from memg_env.utils.array_types import Floats

MAX_HOURS = 14 * 24
MAX_RUNS = 45  # enough for a year of monthly bills
KEPT_DAYS = 40  # in all the models that are kept for later
BELOW_PENALTY = 0.9  # the price of a shortfall, as a share of the value of lost load


class RollingHorizon:
    """Plans step by step to the end of the day in which the horizon ends, and coarsely beyond."""

    def __init__(
        self, task: Task, probabilities: Sequence[float] = (1.0,), horizon_hours: float = 24.0
    ) -> None:
        """`probabilities` are those of the scenarios."""
        if isinstance(horizon_hours, bool) or not task.step_hours <= horizon_hours <= MAX_HOURS:
            raise InputError(
                f"horizon_hours: should be from {task.step_hours:g} to {MAX_HOURS}, "
                f"not {horizon_hours!r}"
            )
        self._task = task
        self._probabilities = probabilities
        self._horizon_steps = math.ceil(horizon_hours / task.step_hours - 1e-9)
        self._near_days = 1 + math.ceil(horizon_hours / 24)
        self._planned_on = _with_shortfall_penalty(task.network)
        self._mean_day = task.network.series(task.training.days.values.mean(axis=0))
        self._far = RepresentativeDays(task)
        self._outages = OutageRisk(task)
        self._solvers: dict[tuple[int, int, tuple[float, ...]], MpcSolver] = {}
        self._step = 0  # of the last decision
        self._runs: tuple[tuple[object, ...], list[WeightedDay]] = (), []

    def near_steps(self, situation: Situation) -> int:
        """The steps from the present one on that are planned one by one."""
        network = self._task.network
        days = min(situation.step // network.day_steps + self._near_days, network.episode_days)
        return min(days * network.day_steps, network.episode_steps) - situation.step

    def decide(self, situation: Situation, outlook: Mapping[str, Floats]) -> Floats:
        """`outlook` takes the place of the situation's own; a series may be [scenario, step]."""
        network = self._task.network
        today, now = divmod(situation.step, network.day_steps)
        if today != self._step // network.day_steps or situation.step <= self._step:
            for solver in self._solvers.values():
                solver.forget()
        self._step = situation.step
        near_days = min(self._near_days, network.episode_days - today)
        expected = replace(situation, outlook={**situation.outlook, **outlook})
        near_steps = now + self.near_steps(situation)
        series = window_series(self._task, expected, near_steps)
        runs: list[WeightedDay] = []
        if network.episode_days > 1 or self._horizon_steps < network.day_steps:
            calendar = self._far.calendar(situation)
            self._fill_in(series, situation, calendar)
            runs = self._runs_from(calendar, today + near_days, situation)
        if runs:
            series = {name: _extended(near, name, runs) for name, near in series.items()}
        weights = np.array([1] * near_days + [run.days for run in runs], float)
        scenarios, probabilities = self._outages.scenarios(
            series, self._probabilities, now, near_steps
        )
        solver = self._solver(near_days, near_steps + len(runs) * network.day_steps, probabilities)
        flows = solver.plan(scenarios, weights, now, situation.stocks)
        planned = {name: kw.item(now) for name, kw in flows.items()}
        return network.action_following(self._task.present(situation) | planned)

    def _fill_in(self, series: dict[str, Floats], situation: Situation, calendar: Calendar) -> None:
        """Dates do not repeat like the outlook; and beyond a short horizon, the day is typical."""
        network = self._task.network
        today, now = divmod(situation.step, network.day_steps)
        is_short = self._horizon_steps < network.day_steps
        typical = self._far.typical_day(calendar, today, situation) if is_short else {}
        for name, each in network.inputs.items():
            steps = np.arange(series[name].shape[-1])
            if each.calendar:
                unseen = steps[now + network.day_steps :]
                series[name][unseen] = calendar.series[name][situation.step - now + unseen]
            elif is_short and name not in network.events:
                unseen = steps[now + self._horizon_steps :]
                series[name][..., unseen] = typical[name][unseen % network.day_steps]

    def _runs_from(self, calendar: Calendar, day: int, situation: Situation) -> list[WeightedDay]:
        key = calendar.dates[0], day
        if key != self._runs[0] or situation.step == 0:
            self._runs = (
                key,
                list(islice(self._far.weighted_days(calendar, day, situation), MAX_RUNS)),
            )
        return self._runs[1]

    def _solver(self, near_days: int, steps: int, probabilities: tuple[float, ...]) -> MpcSolver:
        """The last few models are kept."""
        key = near_days, steps, probabilities
        solver = self._solvers.pop(key, None)
        solver = solver or MpcSolver(
            self._planned_on, near_days, steps, probabilities, self._mean_day
        )
        self._solvers[key] = solver
        kept_steps = max(KEPT_DAYS * self._task.network.day_steps, steps)
        while sum(steps for _, steps, _ in self._solvers) > kept_steps:
            del self._solvers[next(iter(self._solvers))]
        return solver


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
    return series | {name: values[today] for name, values in timetables.items()}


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


def _extended(near: Floats, name: str, runs: list[WeightedDay]) -> Floats:
    """A series of the near days, followed by each run's representative day."""
    far = np.concatenate([run.series[name] for run in runs])
    return np.hstack([near, np.broadcast_to(far, (*near.shape[:-1], len(far)))])


def _with_shortfall_penalty(network: Network) -> Network:
    """Each excess, such as a car's missing energy, costs nearly as much as unserved load.

    So a controller gives up what is owed only as a last resort. In an outage the price is the
    lowest value of lost load, since the env serves every load first.
    """
    if not network.excesses:
        return network
    prices, _ = Expr.sum(network.costs.values()).split(network.excesses)
    out = Expr.sum(map(Expr.symbol, network.outages)) / max(len(network.outages), 1)
    per_hour = BELOW_PENALTY * network.steps_per_hour
    added = []
    for name, price in prices.items():
        normal, in_outage = (
            max(per_hour * penalty - price.constant, 0.0)
            for penalty in (network.penalty_price, penalty_range(network)[0])
        )
        added.append((normal + (in_outage - normal) * out) * Expr.symbol(name))
    return replace(network, charges={**network.charges, "shortfall_penalty": Expr.sum(added)})
