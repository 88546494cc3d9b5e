"""Scenarios of the next 24 hours: the outlook plus the forecast's errors on training days."""

import math
from collections.abc import Sequence

import numpy as np

from memg_env import Situation, Task
from memg_env.forecasts.errors import ForecastErrors
from memg_env.model.traits import event_demand, net_demand
from memg_env.utils.array_types import Floats

STRESS_QUANTILE = 0.85
STRESS_DRAWS = 7  # of the events, of which the busiest is about at that quantile


class Scenarios:
    """Each method gives the forecast series, or the event inputs, as [scenario, step].

    Outages are not among those, since `outage_risk.py` adds scenarios of their own.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self._may_err = bool(task.forecast_names) and not task.training.choice.is_perfect
        self._events = [name for name in task.network.events if name not in task.network.outages]
        self._event_demand = event_demand(task.network)
        self.most = task.training.seasons.shape[1] if self._may_err or self._events else 1
        demand = net_demand(task.network)
        self._demand_kw = np.array([demand.coefficient(n).constant for n in task.forecast_names])

    def drawn_events(self, situation: Situation, count: int, steps: int) -> dict[str, Floats]:
        """The draws depend on the day alone, so that a plan changes little from step to step."""
        if not self._events:
            return {}
        task, rng = self._task, np.random.default_rng(situation.day_of_year)
        present, now = task.present(situation), task.layout.moment(situation)
        drawn = task.training.known_on(now.day_of_year).expected.drawn(
            present, now, steps, count, rng
        )
        return {name: drawn[name] for name in self._events}

    def busy_events(self, situation: Situation, steps: int) -> dict[str, Floats]:
        """The expected scenario, and a busy one."""
        if not (drawn := self.drawn_events(situation, STRESS_DRAWS, steps)):
            return {}
        task, now = self._task, self._task.layout.moment(situation)
        events = task.training.known_on(now.day_of_year).expected
        expected = events.expected(task.present(situation), now, steps)
        kw = np.zeros((STRESS_DRAWS, steps)) + self._event_demand.evaluate(drawn)
        busiest = kw[:, : task.network.day_steps // 2].sum(axis=1).argmax()
        return {name: np.array([expected[name], at[busiest]]) for name, at in drawn.items()}

    def spread(self, situation: Situation, count: int) -> dict[str, Floats]:
        """Stratified sampling: one day's errors from each stratum of net demand."""
        if not self._may_err:
            return {}
        errors = self._errors(situation)
        errors = errors.repeat(-(-count // len(errors)), axis=0)  # if few days are known yet
        today = errors[:, : errors.shape[1] - situation.step % self._task.network.day_steps]
        ranked = np.lexsort([today.sum(axis=(1, 2)), (today @ self._demand_kw).sum(axis=1)])
        errors = errors[[each[len(each) // 2] for each in np.array_split(ranked, count)]]
        return self._added(situation, errors - errors.mean(axis=0))

    def with_stress(self, situation: Situation) -> dict[str, Floats]:
        """The forecast itself, and a day of high loads and little sun or wind."""
        if not self._may_err:
            return {}
        sign = np.sign(self._demand_kw)
        stress = sign * _quantile(sign * self._errors(situation), STRESS_QUANTILE)
        return self._added(situation, np.array([np.zeros_like(stress), stress]))

    def fan(
        self, situation: Situation, deviations: Sequence[float], with_spike: bool = False
    ) -> dict[str, Floats]:
        """Days whose net demand, summed up to each lead, is so many standard deviations higher.

        They differ most in the next few steps, in which only the stores' reserves can help. If
        `with_spike`, the last one's next step has the largest error of the season at any lead.
        """
        errors, sign = self._errors(situation), np.sign(self._demand_kw)
        rises = np.diff(errors.cumsum(axis=1).std(axis=0), axis=0, prepend=0)
        rises = np.multiply.outer(deviations, rises)
        if with_spike:
            rises[-1, 0] = np.maximum(rises[-1, 0], (sign * errors).max(axis=(0, 1)))
        return self._added(situation, sign * rises)

    def _errors(self, situation: Situation) -> Floats:
        """[day of the season, lead, series], about their mean."""
        errors = ForecastErrors.on(self._task.training, situation.day_of_year)
        return errors.next_24_hours(situation.step)

    def _added(self, situation: Situation, errors: Floats) -> dict[str, Floats]:
        scenarios, floors = {}, self._task.training.default.floor
        for index, name in enumerate(self._task.forecast_names):
            values = np.tile(situation.outlook[name], (len(errors), 1))
            values[:, 1:] += errors[:, : values.shape[1] - 1, index]
            scenarios[name] = np.maximum(values, np.minimum(floors[index], situation.outlook[name]))
        return scenarios


def _quantile(values: Floats, share: float) -> Floats:
    """`np.quantile` along the first axis, in a fifth of its time."""
    ordered, position = np.sort(values, axis=0), share * (len(values) - 1)
    below, above = ordered[math.floor(position)], ordered[math.ceil(position)]
    between: Floats = below + (above - below) * (position % 1)
    return between
