"""A point whose confidence holds on days that it was not fitted on: cross-conformal prediction.

    point = the scenarios' pessimistic quartile, moved by margin · their spread

Each training day is left out in turn, with its week. Its nonconformity score is the least margin at
which the others' point would have covered it. Of n such margins, the ⌈(n + 1) · confidence⌉-th
smallest serves new days. It is calibrated on the series that `supply_kw` picks.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from memg_env import InputError, Task
from memg_env.forecasts.base import Training
from memg_env.forecasts.errors import ConditionalScenarios
from memg_env.model.traits import net_demand
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import suggest

FOLDS = 8
QUARTILE = 0.25
LEAST_SPREAD = 0.5  # of the typical error, so that no quiet hour sets the margin for all
OBSERVED_PRECISION = 1e-5  # of a series' largest value; observations are float32

Uncertain = str | Sequence[str] | None  # the series that a schedule guards against


class Band(NamedTuple):
    """In values times their sign, in which lower is always worse."""

    quartile: Floats
    spread: Floats
    best: Floats  # of any scenario; the point never promises more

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
        self.scenarios = ConditionalScenarios(training, names)
        self.tolerance = OBSERVED_PRECISION * np.abs(self.scenarios.days).max((0, 1))

    @property
    def highest_confidence(self) -> float:
        """A new day is as likely as each of the others to be the worst."""
        return len(self._margins) / (len(self._margins) + 1)

    def point(self, forecast: Floats, day_of_year: int, confidence: float) -> Floats:
        """[step, series]. Beyond `highest_confidence`, it covers all the days left out."""
        rank = min(math.ceil((len(self._margins) + 1) * confidence - 1e-9), len(self._margins))
        margin = self._margins[rank - 1] if rank else 0.0
        band = self._band(self.scenarios, forecast, day_of_year)
        signed = band.at(margin) if margin > -math.inf else band.best
        return np.maximum(self._signs * signed, self.scenarios.floor) + 0.0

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
            kept = np.flatnonzero(block % FOLDS != fold)
            left_out = np.flatnonzero(block % FOLDS == fold)
            scenarios = ConditionalScenarios(
                self._training.on(days.subset(kept.tolist())), self._names
            )
            forecasts = scenarios.forecasts_on(days.subset(left_out.tolist()))
            for day, forecast in zip(left_out, forecasts, strict=True):
                band = self._band(scenarios, forecast, dates[int(day)].day_of_year)
                real = self._signs * self.scenarios.days[day]
                margins.append(band.margin_for(real + self.tolerance / 2))
        return sorted(margins)

    def _band(self, scenarios: ConditionalScenarios, forecast: Floats, day_of_year: int) -> Band:
        signed = self._signs * scenarios.given(forecast, scenarios.season(day_of_year))
        spread = np.maximum(signed.std(0), LEAST_SPREAD * scenarios.typical_error + self.tolerance)
        spread[0] = 0.0  # the first step is observed
        signed[:, 0] = self._signs * forecast[0]
        return Band(np.quantile(signed, QUARTILE, axis=0), spread, signed.max(0))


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
