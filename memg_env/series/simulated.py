"""A simulated weather forecast: the default, moved part of the way to the truth, plus noise.

    forecast = default + r · (truth − default) + √(r · (1 − r)) · a made-up error

The made-up error is the one that the default would make on an invented day, whose steps and series
vary together as on the training days. So the forecast has 1 − r times the default's squared error,
and is already the best linear guess from all that it has shown.

A new run arrives every six hours. The one at the day's start has r = skill, and the odds
r / (1 − r) double every 24 hours. The runs' noise is one Brownian motion in those odds: an older
run is a newer one plus more noise, and adds nothing to it.

The noise is seeded by the day's own true values, so a day always has the same forecast, and nobody
can draw its noise without knowing the day. `kernel/simulated.py` does the same inside the env.
"""

from statistics import NormalDist

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.array_types import Floats
from memg_env.series.episodes import middle_dates
from memg_env.series.forecast import WEEKS_PER_FIT, SeasonalForecaster
from memg_env.series.seasons import NEIGHBOURS, WEEKS, nearest_days, week_of_year

RUNS_PER_DAY = 4
RUNS = 2 * RUNS_PER_DAY  # that forecast one day: on the day before, then on the day itself
DOUBLING_HOURS = 24
NORMAL_BITS = 12
GOLDEN = np.uint64(0x9E3779B97F4A7C15)

Bits = NDArray[np.uint64]


class SimulatedForecast:
    def __init__(
        self,
        default: SeasonalForecaster,
        days: Floats,
        dates: pd.DatetimeIndex,
        is_renewable: NDArray[np.bool_],
        skill: float,
        seed: int,
    ) -> None:
        """`days` is [day, step, series], and `skill` is below 1."""
        self._default = default
        self.seed = seed
        self.ceiling = np.where(is_renewable, days.max((0, 1)), np.inf)
        growth = 2 ** ((np.arange(RUNS) / RUNS_PER_DAY - 1) * 24 / DOUBLING_HOURS)
        odds = skill / (1 - skill)
        self.skills = odds * growth / (1 + odds * growth)  # [run]
        self.weights = (1 - self.skills[:, None]) * odds**0.5 * _brownian(growth)  # [run, draw]
        levels = (np.arange(2**NORMAL_BITS) + 0.5) / 2**NORMAL_BITS
        self.normals = np.array([NormalDist().inv_cdf(level) for level in levels], np.float32)
        anomaly = default.anomaly_of(days, *default.climate(dates))
        near = nearest_days(dates, 4 * NEIGHBOURS, WEEKS // WEEKS_PER_FIT)
        steps, count = days.shape[1:]
        # Both turn independent draws, as rows, into correlated ones.
        self.across_series = _factor(_correlation(np.concatenate(anomaly)))  # [draw, series]
        self.across_steps = np.empty((len(near), count, steps, steps), np.float32)
        for period, series in np.ndindex(len(near), count):
            paths = anomaly[near[period], :, series]
            self.across_steps[period, series] = _factor(_correlation_in_time(paths))

    def improve(
        self, default: Floats, values: Floats, wall_clock: NDArray[np.datetime64], step: int
    ) -> Floats:
        """`default` is [episode, lead from 1, series], made in `step` of the episodes `values`."""
        steps = self._default.day_steps
        day, now = divmod(step, steps)
        run, parts = now * RUNS_PER_DAY // steps, []
        today, tomorrow = np.split(default, [steps - now - 1], axis=1)
        for ahead, forecast in enumerate([today, tomorrow] if tomorrow.shape[1] else [today]):
            whole = slice((day + ahead) * steps, (day + ahead + 1) * steps)
            shown = slice(now) if ahead else slice(now + 1, None)
            truth, dates = values[:, whole], middle_dates(wall_clock[:, whole])
            _, spread = self._default.climate(dates)
            its_run = run if ahead else run + RUNS_PER_DAY
            noise = spread * self._noise(truth, dates, its_run)
            error = noise[:, shown]
            if not ahead:
                seen = (noise / np.maximum(spread, self._default.min_spread))[:, : now + 1]
                error = error - spread[:, shown] * self._default.correction(seen, dates)
            better = forecast + self.skills[its_run] * (truth[:, shown] - forecast) + error
            better = better.clip(self._default.floor, np.maximum(self.ceiling, forecast))
            # Where the season never varies there is no noise to hide the truth in.
            is_hidden = spread[:, shown] > 1e-4 * self._default.min_spread
            parts.append(np.where(is_hidden, better, forecast))
        return np.hstack(parts)

    def _noise(self, truth: Floats, dates: pd.DatetimeIndex, run: int) -> Floats:
        """[day, step, series], in standard deviations."""
        count, steps, series = truth.shape
        words = (truth.swapaxes(1, 2) + 0.0).astype(np.float32).view(np.uint32).reshape(count, -1)
        places = np.arange(1, RUNS * series * steps + 1, dtype=np.uint64) * GOLDEN
        key = _mix(words + places[: series * steps]).sum(1, dtype=np.uint64)
        key = _mix(key + _mix(np.array([self.seed], np.uint64)))
        draws = self.normals[_mix(key[:, None] + places) >> np.uint64(64 - NORMAL_BITS)]
        white = (self.weights[run] @ draws.reshape(count, RUNS, -1)).reshape(count, series, steps)
        mixed, noise = self.across_series.T @ white, np.empty((count, series, steps))
        periods = week_of_year(dates) // WEEKS_PER_FIT
        for period in np.unique(periods):
            rows = mixed[periods == period].swapaxes(0, 1)
            noise[periods == period] = (rows @ self.across_steps[period]).swapaxes(0, 1)
        return noise.swapaxes(1, 2)


def _mix(bits: Bits) -> Bits:
    """SplitMix64's output function."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def _brownian(times: Floats) -> Floats:
    """[run, draw]: a Brownian motion at these times, built outwards from the day's first run."""
    order = np.r_[RUNS_PER_DAY:RUNS, RUNS_PER_DAY - 1 : -1 : -1]
    weights = np.empty((RUNS, RUNS))
    weights[order] = np.linalg.cholesky(np.minimum.outer(times[order], times[order]))
    return np.where(np.abs(weights) < 1e-9, 0.0, weights)


def _correlation(rows: Floats) -> Floats:
    products = rows.T @ rows / len(rows)
    size = np.sqrt(products.diagonal()).clip(1e-6)
    correlation = products / np.outer(size, size)
    np.fill_diagonal(correlation, 1.0)
    return correlation


def _correlation_in_time(paths: Floats) -> Floats:
    """Few days leave patterns without noise, which would show the truth; a chain fills them in."""
    days, steps = paths.shape
    measured, chain = _correlation(paths), np.eye(steps)
    for step in range(1, steps):
        chain[step, :step] = chain[:step, step] = chain[step - 1, :step] * measured[step, step - 1]
    return (days * measured + steps * chain) / (days + steps)


def _factor(correlation: Floats) -> Floats:
    """Upper triangular."""
    definite = correlation + 1e-8 * np.eye(len(correlation))
    return np.asarray(np.linalg.cholesky(definite), float).T
