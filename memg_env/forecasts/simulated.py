"""A simulated weather forecast: the default, moved part of the way to the truth, plus noise.

    forecast = default + r · (truth − default) + √(r · (1 − r)) · a made-up error

The made-up error is the one that the default would make on an invented day, whose steps and series
vary together as on the training days. So the forecast has 1 − r times the default's squared error,
and is already the best linear guess from all that it has shown.

A new run arrives every six hours. The one at the day's start has r = skill, and the odds
r / (1 − r) double every 24 hours. The runs' noise is one Brownian motion in those odds: an older
run is a newer one plus more noise, and adds nothing to it.

The noise is seeded by the day's own true values, so a day always has the same forecast, and nobody
can draw its noise without knowing the day. `compiled_simulated.py` has the twin.
"""

from collections.abc import Mapping
from statistics import NormalDist

import numpy as np
import pandas as pd

from memg_env.data.episodes import middle_dates
from memg_env.data.seasons import MIN_DAYS, NEIGHBOURS, WEEKS, nearest_days, week_of_year
from memg_env.forecasts.base import Choice, Forecast, Perfect, Training, WallClock
from memg_env.kernel.constants import LEAST_SPREAD, NORMAL_BITS, RUNS, RUNS_PER_DAY, WEEKS_PER_FIT
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError, suggest
from memg_env.utils.splitmix import GOLDEN, mix_bits

EXAMPLE = "simulated(skill=0.6)"
DOUBLING_HOURS = 24
MATCHED_HOURS = (1, 4)  # of the day; made then, the made-up errors are as large as the real ones


class Simulated(Forecast):
    name = "simulated"
    note = "The forecast is {name}: the truth plus random errors, not a real one."
    reads_truth = knows_the_day = True

    @classmethod
    def choose(cls, options: Mapping[str, object]) -> Choice:
        for name in options:
            if name not in ("skill", "seed"):
                hint = suggest(name, ["skill", "seed"])
                raise InputError(f"simulated has no option {name!r}; {hint}")
        if "skill" not in options:
            raise InputError(f"simulated needs a skill from 0 to 1, as in {EXAMPLE!r}")
        skill, seed = options["skill"], options.get("seed", 0)
        if isinstance(skill, bool) or not isinstance(skill, int | float) or not 0 <= skill <= 1:
            raise InputError(f"skill should be a number from 0 to 1, not {skill!r:.60}")
        if type(seed) is not int or not 0 <= seed < 2**63:
            raise InputError(f"seed should be a whole number from 0 to 2**63 - 1, not {seed!r:.60}")
        skill = abs(float(skill))  # of -0.0
        name = f"simulated(skill={skill!r}{f', seed={seed}' if seed else ''})"
        if skill == 1:
            return Choice(name, Perfect)
        return Choice(name, cls, {"skill": skill, "seed": seed})

    @classmethod
    def check_plant(cls, episode_days: int, training_days: int) -> list[str]:
        if training_days >= MIN_DAYS:
            return []
        return [
            f"{training_days} training days are too few to give the simulated forecast its "
            f"stated skill; it needs {MIN_DAYS}"
        ]

    def __init__(self, training: Training, skill: float, seed: int) -> None:
        """`skill` is below 1."""
        super().__init__(training)
        default, days, dates = self.default, training.days.select(training.measured), training.dates
        self.seed = seed
        self.ceiling = np.where(training.is_renewable, days.max((0, 1)), np.inf)
        growth = 2 ** ((np.arange(RUNS) / RUNS_PER_DAY - 1) * 24 / DOUBLING_HOURS)
        odds = skill / (1 - skill)
        self.skills = odds * growth / (1 + odds * growth)  # [run]
        self.weights = (1 - self.skills[:, None]) * odds**0.5 * _brownian(growth)  # [run, draw]
        levels = (np.arange(2**NORMAL_BITS) + 0.5) / 2**NORMAL_BITS
        self.normals = np.array([NormalDist().inv_cdf(level) for level in levels], np.float32)
        mean, spread = default.climate(dates)
        anomaly = default.anomaly_of(days, mean, spread)
        near = nearest_days(dates, 4 * NEIGHBOURS, WEEKS // WEEKS_PER_FIT)
        steps, count = days.shape[1:]
        # Both turn independent draws, as rows, into correlated ones.
        self.across_series = _factor(_correlation(np.concatenate(anomaly)))  # [draw, series]
        self.across_steps = np.empty((len(near), count, steps, steps), np.float32)
        for period, series in np.ndindex(len(near), count):
            paths = (days - mean)[near[period], :, series] / default.min_spread[series]
            self.across_steps[period, series] = _factor(_correlation_in_time(paths))
        real, made_up = self._squared_errors(days, dates)[:, near].sum(axis=2)
        # The mean of so many days fits them better than new ones.
        known = min(len(days), NEIGHBOURS)
        size = np.sqrt(real / made_up.clip(1e-300) * (known + 1) / max(known - 1, 1))
        self.across_steps *= np.where(made_up > 0, size, 1.0)[..., None, None]

    def predict(self, series: Floats, wall_clock: WallClock, step: int) -> Floats:
        day, now = divmod(step, self.day_steps)
        run = now * RUNS_PER_DAY // self.day_steps
        default = self.default.predict(series[:, : step + 1], wall_clock[:, 0])
        if short := -series.shape[1] % self.day_steps:  # a run's last day repeats its last step
            series = np.pad(series, [(0, 0), (0, short), (0, 0)], "edge")
            wall_clock = np.pad(wall_clock, [(0, 0), (0, short)], "edge")
        days_left = series.shape[1] // self.day_steps - day
        today, tomorrow = np.split(default, [self.day_steps - now - 1], axis=1)
        parts = []
        for ahead, forecast in enumerate([today, tomorrow][: days_left if now else 1]):
            whole = slice((day + ahead) * self.day_steps, (day + ahead + 1) * self.day_steps)
            shown = slice(now) if ahead else slice(now + 1, None)
            truth, dates = series[:, whole], middle_dates(wall_clock[:, whole])
            _, spread = self.default.climate(dates)
            latest_run = run if ahead else run + RUNS_PER_DAY
            noise = self._noise(truth, dates, latest_run)
            error = (spread * noise)[:, shown] if ahead else self._error(noise, spread, dates, now)
            better = forecast + self.skills[latest_run] * (truth[:, shown] - forecast) + error
            better = better.clip(self.default.floor, np.maximum(self.ceiling, forecast))
            has_noise = spread[:, shown] > LEAST_SPREAD * self.default.min_spread
            parts.append(np.where(has_noise, better, forecast))
        return np.hstack(parts)

    def _error(self, noise: Floats, spread: Floats, dates: pd.DatetimeIndex, now: int) -> Floats:
        """What the default would miss in the rest of days whose anomalies are `noise`."""
        seen = (noise * spread / np.maximum(spread, self.default.min_spread))[:, : now + 1]
        expected = self.default.correction(seen, dates)[:, : noise.shape[1] - now - 1]
        return spread[:, now + 1 :] * (noise[:, now + 1 :] - expected)

    def _squared_errors(self, days: Floats, dates: pd.DatetimeIndex) -> Floats:
        """[real and made up, day, series]: of the default's forecasts in the day's first run."""
        default, weeks = self.default, week_of_year(dates)
        mean, spread = default.climate(dates)
        anomaly = default.anomaly_of(days, mean, spread)
        squares = np.zeros((2, len(days), days.shape[2]))
        for now in (hour * self.day_steps // 24 for hour in MATCHED_HOURS):
            forecast = default.rest_of_day(anomaly[:, : now + 1], mean, spread, dates)
            squares[0] += ((forecast - days[:, now + 1 :]) ** 2).sum(axis=1)
            for week, day in zip(*np.unique(weeks, return_index=True), strict=True):
                # The draws are independent, so their squared errors add up.
                draws = self.across_steps[week // WEEKS_PER_FIT].transpose(1, 2, 0).astype(float)
                error = self._error(draws, spread[[day]], dates[[day] * len(draws)], now)
                squares[1, weeks == week] += (error**2).sum(axis=(0, 1))
        return squares

    def _noise(self, truth: Floats, dates: pd.DatetimeIndex, run: int) -> Floats:
        """[day, step, series], in standard deviations."""
        count, steps, series = truth.shape
        words = (truth.swapaxes(1, 2).reshape(count, -1) + 0.0).astype(np.float32).view(np.uint32)
        places = np.arange(1, RUNS * series * steps + 1, dtype=np.uint64) * GOLDEN
        key = mix_bits(words + places[: series * steps]).sum(1, dtype=np.uint64)
        key = mix_bits(key + mix_bits(np.array([self.seed], np.uint64)))
        draws = self.normals[mix_bits(key[:, None] + places) >> np.uint64(64 - NORMAL_BITS)]
        white = (self.weights[run] @ draws.reshape(count, RUNS, -1)).reshape(count, series, steps)
        mixed, noise = self.across_series.T @ white, np.empty((count, series, steps))
        periods = week_of_year(dates) // WEEKS_PER_FIT
        for period in np.unique(periods):
            rows = mixed[periods == period].swapaxes(0, 1)
            noise[periods == period] = (rows @ self.across_steps[period]).swapaxes(0, 1)
        return noise.swapaxes(1, 2)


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
