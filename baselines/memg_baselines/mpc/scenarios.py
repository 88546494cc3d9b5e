"""Other courses that the next 24 hours may take, from the forecast's errors on training days."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env import Situation, Task
from memg_env.data.episodes import Episodes
from memg_env.data.seasons import WEEKS, nearest_days
from memg_env.forecasts.outages import Chain
from memg_env.forecasts.training import Training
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
        self._learn(task.training)
        self._may_err = bool(task.forecast_names) and not task.training.choice.is_perfect
        self._events = [name for name in task.network.events if name not in task.network.outages]
        self._event_demand = event_demand(task.network)
        self.most = self._seasons.shape[1] if self._may_err or self._events else 1
        demand = net_demand(task.network)
        self._demand_kw = np.array([demand.coefficient(n).constant for n in task.forecast_names])

    def _learn(self, training: Training) -> None:
        self._training = training
        self._days = training.days.select(training.measured)
        self._seasons = nearest_days(training.dates)
        self._known: dict[tuple[int, int], Floats] = {}  # by week and step, of one week at a time
        self._climate: tuple[pd.DatetimeIndex, Floats, Floats, Floats] | None = None  # of that week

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
        """The expected course, and a busy one."""
        if not (drawn := self.drawn_events(situation, STRESS_DRAWS, steps)):
            return {}
        task, now = self._task, self._task.layout.moment(situation)
        events = task.training.known_on(now.day_of_year).expected
        expected = events.expected(task.present(situation), now, steps)
        kw = np.zeros((STRESS_DRAWS, steps)) + self._event_demand.evaluate(drawn)
        busiest = kw[:, : task.network.day_steps // 2].sum(axis=1).argmax()
        return {name: np.array([expected[name], at[busiest]]) for name, at in drawn.items()}

    def spread(self, situation: Situation, count: int) -> dict[str, Floats]:
        """One day's errors from each stratum of net demand, so that few span the range."""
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

    def _errors(self, situation: Situation) -> Floats:
        """[day of the season, lead, series], about their mean."""
        task, day_steps = self._task, self._task.network.day_steps
        known = task.training.known_on(situation.day_of_year)
        if known is not self._training and not known.is_simulated:
            self._learn(known)
        knows_yesterday = known.kind == "yesterday" and situation.step >= day_steps
        step = situation.step % day_steps + day_steps * knows_yesterday
        week = (situation.day_of_year - 1) * WEEKS // 366
        if (week, step) not in self._known:
            if any(other != week for other, _ in self._known):
                self._known, self._climate = {}, None
            is_seasonal = known.kind == "default" and not known.has_day_forecast
            measure = self._seasonal_errors if is_seasonal else self._errors_overnight
            errors = measure(self._seasons[week], step)
            self._known[week, step] = errors - errors.mean(axis=0)
        return self._known[week, step]

    def _seasonal_errors(self, season: NDArray[np.intp], now: int) -> Floats:
        """Those of `SeasonalForecaster.predict`, which would look up the climate in each step."""
        forecaster, days, rest = self._training.forecaster, self._days[season], now + 1
        if self._climate is None:
            dates = self._training.dates[season]
            mean, spread = forecaster.climate(dates)
            self._climate = dates, mean, spread, forecaster.anomaly_of(days, mean, spread)
        dates, mean, spread, anomaly = self._climate
        correction = forecaster.correction(anomaly[:, :rest], dates)[:, : days.shape[1] - rest]
        forecast = np.maximum(mean[:, rest:] + spread[:, rest:] * correction, forecaster.floor)
        # Today tells this forecast nothing about tomorrow, so any other day stands for that.
        tomorrow = np.roll(days[:, :now] - mean[:, :now], 1, axis=0)
        return np.hstack([days[:, rest:] - forecast, tomorrow])

    def _errors_overnight(self, season: NDArray[np.intp], step: int) -> Floats:
        """Each day is joined to the next training day; and to the last, if `step` is past a day."""
        training, day_steps = self._training, self._task.network.day_steps
        days = training.days
        joined = (season[:, None] + np.arange(-(step // day_steps), 2)).clip(0, len(days) - 1)
        wall_clock = days.wall_clock[joined].reshape(len(season), -1)
        values = days.values[joined].reshape(*wall_clock.shape, len(days.names))
        own = {
            name: each[joined].reshape(wall_clock.shape) for name, each in days.forecasts.items()
        }
        runs = Episodes(days.split, days.names, values, wall_clock, own)
        truth = runs.select(training.measured)[:, step : step + day_steps]
        return (truth - training.foresee(runs, step))[:, 1:]

    def _added(self, situation: Situation, errors: Floats) -> dict[str, Floats]:
        scenarios, floors = {}, self._task.training.forecaster.floor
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


# Unannounced outages as scenarios, each with its chance as the training days suggest.
#
# A limit that is scaled by a probability never binds, and a few random draws seldom hold an outage.
# So a plan always has a scenario in which one begins in the next step; and while one runs, it has
# several in which that ends sooner or later.


# How long a store that is drained now stays so. Any outage within that time finds it empty.
EXPOSED_HOURS = 2.0
MOST_RISK = 0.5
# Outages from the shortest to the longest, in groups of these shares.
RUNNING = (0.5, 0.3, 0.15, 0.05)
COMING = (0.75, 0.25)

Course = tuple[float, dict[str, slice]]  # its chance, and the steps in which each supply is out


class OutageRisk:
    def __init__(self, task: Task) -> None:
        network, days = task.network, task.training.days
        self._exposed_steps = EXPOSED_HOURS * network.steps_per_hour
        self._chains = {
            name: rule.fit(days.select((name,)), days.wall_clock)
            for name, rule in network.outages.items()
            if name in network.events
        }

    def scenarios(
        self, series: Mapping[str, Floats], chances: Sequence[float], now: int, near_steps: int
    ) -> tuple[Mapping[str, Floats], tuple[float, ...]]:
        """The series, [step] or [scenario, step], and their chances, with further scenarios.

        Those take the mean of the other series. No outage lasts beyond the `near_steps`.
        """
        if not self._chains:
            return series, tuple(chances)
        running = [name for name in self._chains if series[name][..., now].max() > 0.5]
        usual, *rare = self._running(running, now) if running else self._coming(now)
        widened = {
            name: np.vstack([at, *[np.asarray(chances) @ at] * len(rare)]) if at.ndim > 1 else at
            for name, at in series.items()
        }
        courses = [usual] * len(chances) + rare
        for name in self._chains:
            widened[name] = np.zeros((len(courses), series[name].shape[-1]))
            for row, (_, out) in zip(widened[name], courses, strict=True):
                row[:near_steps][out.get(name, slice(0))] = 1
        return widened, (*(usual[0] * each for each in chances), *(chance for chance, _ in rare))

    def _running(self, names: list[str], now: int) -> list[Course]:
        lengths = {name: _lengths(self._chains[name], RUNNING) for name in names}
        return [
            (chance, {name: slice(now, now + lengths[name][group]) for name in names})
            for group, chance in enumerate(RUNNING)
        ]

    def _coming(self, now: int) -> list[Course]:
        rare = []
        for name, chain in self._chains.items():
            risk = min(1 - (1 - chain.start) ** self._exposed_steps, MOST_RISK / len(self._chains))
            for share, steps in zip(COMING, _lengths(chain, COMING), strict=True) if risk else ():
                rare.append((risk * share, {name: slice(now + 1, now + 1 + steps)}))
        return [(1 - sum(chance for chance, _ in rare), {}), *rare]


def _lengths(chain: Chain, shares: Sequence[float]) -> list[int]:
    """The median length of each group, in steps."""
    longer = 1 - np.cumsum(shares) + np.divide(shares, 2)
    return [math.ceil(math.log(each) / math.log(max(1 - chain.end, 1e-9))) for each in longer]
