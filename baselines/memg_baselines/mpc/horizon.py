"""Planning from the present step on the oracle's model, and following the plan."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from memg_baselines.mpc.outage_risk import OutageRisk
from memg_baselines.mpc.representative_days import Calendar, RepresentativeDays, Run
from memg_baselines.mpc.solver import MpcSolver
from memg_env import InputError, Situation, Task
from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.penalties import penalty_range
from memg_env.utils.array_types import Floats

# The network on which a controller plans, where giving up what is owed is a last resort.


BELOW_PENALTY = 0.9


def with_dear_excesses(network: Network) -> Network:
    """Each excess, such as a car's missing energy, costs nearly as much as unserved load.

    In an outage that is the cheapest load's price, since the env serves every load first.
    """
    if not network.excesses:
        return network
    prices, _ = Expr.sum(network.costs.values()).split(network.excesses)
    out = Expr.sum(map(Expr.symbol, network.outages)) / max(len(network.outages), 1)
    per_hour = BELOW_PENALTY * network.steps_per_hour
    added = []
    for name, price in prices.items():
        usual, in_outage = (
            max(per_hour * penalty - price.constant, 0.0)
            for penalty in (network.penalty_price, penalty_range(network)[0])
        )
        added.append((usual + (in_outage - usual) * out) * Expr.symbol(name))
    return replace(network, charges={**network.charges, "caution_cost": Expr.sum(added)})


MAX_HOURS = 14 * 24
MAX_RUNS = 45  # enough for a year of monthly bills
KEPT_DAYS = 40  # in all the models that are kept for later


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
    """Events do not repeat: where their outlook is too short, the expected course takes over."""
    outlook, events = situation.outlook, task.network.events
    if not (short := [name for name in events if outlook[name].shape[-1] < steps]):
        return outlook
    present = {name: outlook[name].flat[0] for name in events}
    expected = task.training.known_on(situation.day_of_year).expected.expected(
        present, task.layout.moment(situation), steps
    )
    return outlook | {name: expected[name] for name in short}


def follow(task: Task, situation: Situation, flows: Mapping[str, Floats]) -> Floats:
    """The action for this step of a plan that starts with today."""
    now = situation.step % task.network.day_steps
    planned = {name: kw.item(now) for name, kw in flows.items()}
    return task.network.action_following(task.present(situation) | planned)


class RollingHorizon:
    """Plans step by step to the end of the day in which the horizon ends, and coarsely beyond."""

    def __init__(
        self, task: Task, chances: Sequence[float] = (1.0,), horizon_hours: float = 24.0
    ) -> None:
        """`chances` are those of the scenarios."""
        if isinstance(horizon_hours, bool) or not task.step_hours <= horizon_hours <= MAX_HOURS:
            raise InputError(
                f"horizon_hours: should be from {task.step_hours:g} to {MAX_HOURS}, "
                f"not {horizon_hours!r}"
            )
        self._task = task
        self._chances = chances
        self._horizon_steps = math.ceil(horizon_hours / task.step_hours - 1e-9)
        self._near_days = 1 + math.ceil(horizon_hours / 24)
        self._planned_on = with_dear_excesses(task.network)
        self._mean_day = task.network.series(task.training.days.values.mean(axis=0))
        self._far = RepresentativeDays(task)
        self._outages = OutageRisk(task)
        self._lookaheads: dict[tuple[int, int, tuple[float, ...]], MpcSolver] = {}
        self._step = 0  # of the last decision
        self._runs: tuple[tuple[object, ...], list[Run]] = (), []

    def near_steps(self, situation: Situation) -> int:
        """The steps from the present one on that are planned one by one."""
        network = self._task.network
        days = min(situation.step // network.day_steps + self._near_days, network.episode_days)
        return days * network.day_steps - situation.step

    def decide(self, situation: Situation, outlook: Mapping[str, Floats]) -> Floats:
        """`outlook` takes the place of the situation's own; a series may be [scenario, step]."""
        network = self._task.network
        today, now = divmod(situation.step, network.day_steps)
        if today != self._step // network.day_steps or situation.step <= self._step:
            for lookahead in self._lookaheads.values():
                lookahead.forget()
        self._step = situation.step
        near_days = min(self._near_days, network.episode_days - today)
        expected = replace(situation, outlook={**situation.outlook, **outlook})
        series = window_series(self._task, expected, near_days * network.day_steps)
        runs: list[Run] = []
        if network.episode_days > 1 or self._horizon_steps < network.day_steps:
            calendar = self._far.calendar(situation)
            self._fill_in(series, situation, calendar)
            runs = self._runs_from(calendar, today + near_days, situation)
        for name, near in series.items() if runs else ():
            far = np.concatenate([run.series[name] for run in runs])
            series[name] = np.hstack([near, np.broadcast_to(far, (*near.shape[:-1], len(far)))])
        weights = np.array([1] * near_days + [run.days for run in runs], float)
        near_steps = near_days * network.day_steps
        courses, chances = self._outages.scenarios(series, self._chances, now, near_steps)
        plan = self._lookahead(near_days, len(weights), chances).plan
        return follow(self._task, situation, plan(courses, weights, now, situation.stocks))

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

    def _runs_from(self, calendar: Calendar, day: int, situation: Situation) -> list[Run]:
        if (key := (calendar.dates[0], day)) != self._runs[0] or situation.step == 0:
            self._runs = key, list(islice(self._far.runs(calendar, day, situation), MAX_RUNS))
        return self._runs[1]

    def _lookahead(self, near_days: int, days: int, chances: tuple[float, ...]) -> MpcSolver:
        """The last few models are kept."""
        lookahead = self._lookaheads.pop((near_days, days, chances), None)
        lookahead = lookahead or MpcSolver(
            self._planned_on, near_days, days, chances, self._mean_day
        )
        self._lookaheads[near_days, days, chances] = lookahead
        while sum(days for _, days, _ in self._lookaheads) > max(KEPT_DAYS, days):
            del self._lookaheads[next(iter(self._lookaheads))]
        return lookahead
