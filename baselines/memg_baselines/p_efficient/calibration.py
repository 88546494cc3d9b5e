"""A point whose confidence holds on days that it was not fitted on.

point = the courses' pessimistic quartile, moved by `margin` times their spread

Each training day is left out in turn, with its week, and we note the least margin at which the
others' point would have covered it. The conformal quantile of those margins serves new days.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_env import InputError, Task
from memg_env.data.episodes import Episodes
from memg_env.data.seasons import WEEKS, nearest_days, week_of_year
from memg_env.forecasts.training import Training
from memg_env.model.traits import net_demand
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import suggest

# The courses that a day may take, given its season and its forecast.


class Courses:
    """Each training day, moved by how the day's forecast differs from the one that it had.

    course = that day + trust · (this forecast − that forecast)

    `trust` is a regression within the seasons, for each step and series: 1 for a perfect forecast,
    and 0 for one that says nothing. All arrays end in [step, series].
    """

    def __init__(self, training: Training, names: tuple[str, ...]) -> None:
        self._training = training
        self._columns = [training.measured.index(name) for name in names]
        self.days = training.days.select(names)
        self.floor = np.where(self.days.min((0, 1)) < 0, -np.inf, 0.0)
        self._seasons = nearest_days(training.dates)
        forecasts = self.forecasts_on(training.days)
        weeks = week_of_year(training.dates)
        real, foreseen = (x - x[self._seasons].mean(1)[weeks] for x in (self.days, forecasts))
        variance = (foreseen**2).sum(0)
        trust = ((real * foreseen).sum(0) / np.where(variance > 0, variance, np.inf)).clip(0, 1)
        is_exact = np.isclose(forecasts, self.days, rtol=1e-5, atol=0).all(0)
        self._trust = np.where(is_exact, 1.0, trust)
        self._unforeseen = self.days - self._trust * forecasts
        seasonal = self._unforeseen[self._seasons].mean(1)[weeks]
        self.typical_error = np.sqrt(((self._unforeseen - seasonal) ** 2).mean((0, 1)))

    def forecasts_on(self, days: Episodes) -> Floats:
        """The outlook with which each of these days would begin."""
        return self._training.foresee(days, 0)[..., self._columns]

    def season(self, day_of_year: int) -> NDArray[np.intp]:
        """The training days that are nearest in the year."""
        return self._seasons[(day_of_year - 1) * WEEKS // 366]

    def given(self, forecast: Floats, days: NDArray[np.intp]) -> Floats:
        """[day, step, series]: one course for each of these training days."""
        return np.maximum(self._unforeseen[days] + self._trust * forecast, self.floor)


FOLDS = 8
QUARTILE = 0.25
LEAST_SPREAD = 0.5  # of the typical error, so that no quiet hour sets the margin for all
ROUNDING = 1e-5  # of a series' largest value; forecasts are observed in single precision


class Band(NamedTuple):
    """In values times their sign, in which lower is always worse."""

    quartile: Floats
    spread: Floats
    best: Floats  # of any course; the point never promises more

    def at(self, margin: float) -> Floats:
        return np.minimum(self.quartile - margin * self.spread, self.best)

    def margin_for(self, day: Floats) -> float:
        short = self.quartile - day
        needed = np.divide(short, self.spread, out=np.zeros_like(short), where=self.spread > 0)
        return float(needed.max(where=day < self.best, initial=-math.inf))


class Calibration:
    def __init__(self, training: Training, names: tuple[str, ...], signs: Floats) -> None:
        """`signs` is 1 for a renewable, and -1 for a load."""
        self._training, self._names, self._signs = training, names, signs
        self.courses = Courses(training, names)
        self.tolerance = ROUNDING * np.abs(self.courses.days).max((0, 1))

    @property
    def highest_confidence(self) -> float:
        """A new day is as likely as each of the others to be the worst."""
        return len(self._margins) / (len(self._margins) + 1)

    def point(self, forecast: Floats, day_of_year: int, confidence: float) -> Floats:
        """[step, series]. Beyond `highest_confidence`, it covers all the days left out."""
        rank = min(math.ceil((len(self._margins) + 1) * confidence - 1e-9), len(self._margins))
        margin = self._margins[rank - 1] if rank else 0.0
        band = self._band(self.courses, forecast, day_of_year)
        signed = band.at(margin) if margin > -math.inf else band.best
        return np.maximum(self._signs * signed, self.courses.floor) + 0.0

    @cached_property
    def _margins(self) -> list[float]:
        days, dates = self._training.days, self._training.dates
        if len(days) < 2:
            return []
        # Neighbouring days share their weather, and so are left out together.
        block_days = int(np.clip(len(days) // (2 * FOLDS), 1, 7))
        _, block = np.unique((dates - dates[0]).days // block_days, return_inverse=True)
        margins = []
        for fold in np.unique(block % FOLDS):
            kept, left_out = (np.flatnonzero((block % FOLDS == fold) == k) for k in (False, True))
            courses = Courses(self._training.on(days.subset(kept.tolist())), self._names)
            forecasts = courses.forecasts_on(days.subset(left_out.tolist()))
            for day, forecast in zip(left_out, forecasts, strict=True):
                band = self._band(courses, forecast, dates[int(day)].day_of_year)
                real = self._signs * self.courses.days[day]
                margins.append(band.margin_for(real + self.tolerance / 2))
        return sorted(margins)

    def _band(self, courses: Courses, forecast: Floats, day_of_year: int) -> Band:
        signed = self._signs * courses.given(forecast, courses.season(day_of_year))
        spread = np.maximum(signed.std(0), LEAST_SPREAD * courses.typical_error + self.tolerance)
        spread[0] = 0.0  # the first step is observed
        signed[:, 0] = self._signs * forecast[0]
        return Band(np.quantile(signed, QUARTILE, axis=0), spread, signed.max(0))


# Which series a schedule guards against.


Uncertain = str | Sequence[str] | None


def supply_kw(task: Task, uncertain: Uncertain) -> dict[str, float]:
    """The chosen series, with the kW that a unit of each brings: negative for a load."""
    demand = net_demand(task.network)
    every = {name: -demand.coefficient(name).constant for name in task.forecast_names}
    every = {name: kw for name, kw in every.items() if kw}
    groups = _groups(task, every)
    if uncertain is None:
        return {name: every[name] for name in groups["renewables"] or groups["loads"]}
    words = uncertain.split(",") if isinstance(uncertain, str) else uncertain
    if not isinstance(words, Sequence) or not words or not all(isinstance(w, str) for w in words):
        raise InputError(f"uncertain: should be a name or several, not {uncertain!r:.60}")
    chosen: set[str] = set()
    for word in map(str.strip, words):
        if not groups.get(word):
            known = [name for name, members in groups.items() if members]
            hint = suggest(word, known) if known else "the plant has none"
            raise InputError(f"uncertain: {word!r} names no forecast renewable or load; {hint}")
        chosen.update(groups[word])
    return {name: kw for name, kw in every.items() if name in chosen}


def all_by_default(task: Task, uncertain: Uncertain) -> Uncertain:
    """A planned cost keeps to its confidence only if the point bounds the loads too."""
    return "all" if uncertain is None and supply_kw(task, None) else uncertain


def _groups(task: Task, every: dict[str, float]) -> dict[str, list[str]]:
    """A series goes by its own name, and by its device's, with or without the hub."""
    groups = {
        "all": list(every),
        "renewables": [name for name, kw in every.items() if kw > 0],
        "loads": [name for name, kw in every.items() if kw < 0],
    }
    for flow in task.network.flows.values():
        for word in dict.fromkeys([flow.device, flow.device.rpartition(".")[2]]):
            groups.setdefault(word, []).extend(n for n in every if n in flow.max_kw.symbols)
    return groups | {name: [name] for name in every}
