"""A store's or a zone's logged level, against what its logged powers make of it.

Between two readings, the level should follow the plant's own equation:

    next level − retention · level − drift = Σ factor · gain · flow, with each factor 1

Least squares over all pairs of readings gives the factors, and so the efficiencies.
"""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_env.utils.array_types import Floats
from memg_experiments.logs.columns import Level
from memg_experiments.logs.measurements import LevelReadings

TIMINGS = (1.0, 0.0, 0.5)  # within its row: the end as in an episode table, the start, or the mean
SPACING_HOURS = 1  # between the readings of a pair; over less, their rounding hides the change
LOOK_AHEAD_HOURS = 48  # whose powers tell the start of a store that has no reading


class LevelStretch(NamedTuple):
    """What the log says of one level in one episode."""

    start_s: int
    step_s: int
    flows_kw: Floats  # [flow, step], in the order of `Level.gains`
    drift: Floats
    is_filled: NDArray[np.bool_]


class LevelFit(NamedTuple):
    factors: Floats  # on the gain of each flow; NaN for one that never ran
    errors: Floats  # their standard errors
    drift_per_day: float  # of the logged level, beyond what the plant file explains
    scatter: float  # of a pair, around the fit
    movement: float  # of the level in a pair; both are root mean squares


class LevelLog:
    """One level's readings, at the time within their rows that fits the powers best."""

    def __init__(
        self, level: Level, readings: LevelReadings, stretches: Sequence[LevelStretch]
    ) -> None:
        self.level, self._readings = level, readings
        self._rounding = 1e-6 * (level.stock.maximum if level.stock.has_capacity else 1.0)
        fits = {timing: self._fit(stretches, timing) for timing in TIMINGS}
        # Another timing must be clearly better, since at rest all fit alike.
        self.timing = min(
            TIMINGS, key=lambda t: (fits[t].scatter + self._rounding) * (1 if t == 1 else 1.2)
        )
        self.fit = fits[self.timing]

    @property
    def is_exact(self) -> bool:
        """Whether the readings follow from the powers exactly, as no measured ones do."""
        factors = np.nan_to_num(self.fit.factors, nan=1.0)
        return self.fit.scatter <= self._rounding and np.allclose(factors, 1, 0, 1e-4)

    def at_edges(self, stretch: LevelStretch) -> Floats | None:
        """Before the first step and after each: the nearest reading, moved there by the powers."""
        places, values = self._within(stretch, self.timing)
        if not len(places):
            return None
        moved = responses(self.level, stretch).sum(axis=0)
        edges = np.arange(len(moved))
        nearest = np.interp(edges, places, np.arange(len(places))).round().astype(int)
        rest = (values - np.interp(places, edges, moved))[nearest]
        # A reading tells little of a much earlier level, which has decayed in between.
        decay = (self.level.stock.retention ** (edges - places[nearest]).clip(-50)).clip(max=10)
        return np.asarray(moved + rest * decay)

    def with_gaps_bridged(self, stretch: LevelStretch) -> Floats:
        """Its `flows_kw`, which in a gap lead a store from one reading to the next."""
        places, values = self._within(stretch, self.timing)
        if not len(places) or not self.level.stock.has_capacity:
            return stretch.flows_kw
        steps = np.arange(len(stretch.drift))
        before, after = np.interp(steps, places, values), np.interp(steps + 1, places, values)
        change = after - self.level.stock.retention * before - stretch.drift
        gains = np.array([*self.level.gains.values()])[:, None]
        is_bridged = stretch.is_filled & (places[0] <= steps) & (steps < places[-1])
        return np.where(is_bridged, (change / gains).clip(min=0), stretch.flows_kw)

    def _within(self, stretch: LevelStretch, timing: float) -> tuple[Floats, Floats]:
        """The readings nearest to the steps' edges, and their places in steps."""
        starts, row_s, values = self._readings
        end_s = stretch.start_s + stretch.step_s * len(stretch.drift)
        own = slice(*np.searchsorted(starts, [stretch.start_s, end_s]))
        places = (starts[own] + timing * row_s - stretch.start_s) / stretch.step_s
        order = np.argsort(np.abs(places - np.floor(places + 0.5)), kind="stable")
        order = order[places[order] <= len(stretch.drift)]
        kept = order[np.unique(np.floor(places[order] + 0.5), return_index=True)[1]]
        return places[kept], values[own][kept]

    def _pairs(self, stretch: LevelStretch, timing: float) -> Floats:
        """[pair, column]: the hours, the level's own change, and that which each flow explains."""
        every = max(SPACING_HOURS * 3600 // max(stretch.step_s, self._readings.row_s), 1)
        places, values = (each[::every] for each in self._within(stretch, timing))
        edges = np.arange(len(stretch.drift) + 1)
        *flows, drift = (np.interp(places, edges, each) for each in responses(self.level, stretch))
        levels = np.column_stack([values - drift, *flows])
        changes = levels[1:] - self.level.stock.retention ** np.diff(places)[:, None] * levels[:-1]
        filled = np.interp(places, edges, np.append(0, stretch.is_filled.cumsum()))
        hours = np.diff(places) * stretch.step_s / 3600
        return np.column_stack([hours, changes])[np.diff(filled) == 0]

    def _fit(self, stretches: Sequence[LevelStretch], timing: float) -> LevelFit:
        pairs = np.concatenate([self._pairs(each, timing) for each in stretches])
        hours, changes, explained = pairs[:, 0], pairs[:, 1], pairs[:, 2:]
        factors, errors = np.full((2, explained.shape[1]), np.nan)
        if len(pairs) <= 2 * len(factors):
            return LevelFit(factors, errors, np.nan, 0.0, 0.0)
        ran = np.abs(explained).max(axis=0) > self._rounding
        inverse = np.linalg.pinv(explained[:, ran])
        factors[ran] = inverse @ changes
        scatter = _rms(changes - explained[:, ran] @ factors[ran])
        errors[ran] = scatter * np.linalg.norm(inverse, axis=1)
        drift_per_day = 24 * (changes.sum() - explained.sum()) / hours.sum()
        return LevelFit(factors, errors, drift_per_day, scatter, _rms(changes))


def responses(level: Level, stretch: LevelStretch) -> Floats:
    """[cause, edge]: where each flow, and then the drift, would take a level from 0."""
    retention, gains = level.stock.retention, np.array([*level.gains.values()])[:, None]
    causes = np.vstack([gains * stretch.flows_kw, stretch.drift]).tolist()
    return np.array(
        [list(accumulate(each, lambda a, b: retention * a + b, initial=0.0)) for each in causes]
    )


def likely_start(level: Level, stretch: LevelStretch) -> float:
    """Without a reading: the level nearest the plant's from which the first powers are possible."""
    stock = level.stock
    moved = responses(level, stretch).sum(axis=0)[: LOOK_AHEAD_HOURS * 3600 // stretch.step_s + 1]
    kept = (stock.retention ** np.arange(len(moved))).clip(min=1e-3)
    lowest, highest = ((stock.minimum - moved) / kept).max(), ((stock.maximum - moved) / kept).min()
    return float(np.median([lowest, stock.initial, highest]))


def stretch_of(
    level: Level,
    flows_kw: Sequence[Floats],
    series: Mapping[str, Floats],
    is_filled: NDArray[np.bool_],
    start_s: int,
    step_s: int,
) -> LevelStretch:
    drift = np.zeros(len(is_filled)) + level.drift.evaluate(series)
    return LevelStretch(start_s, step_s, np.array(flows_kw), drift, is_filled)


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
