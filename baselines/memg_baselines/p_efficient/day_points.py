"""A plant's p-efficient point for one day, from its training days and that day's forecast.

- "calibrated": the point of `calibration`, whose confidence holds on new days.
- "in-sample": the point with the largest sum, over the days of the season (Wang et al. 2021).
- "cheapest": of all the p-efficient points of those days, the one with the cheapest schedule.
"""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from numbers import Real
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from memg_baselines.p_efficient.calibration import Calibration, Uncertain, supply_kw
from memg_baselines.p_efficient.chance import cheapest_point
from memg_baselines.p_efficient.mixing_formulation import SHARE_TOLERANCE
from memg_baselines.p_efficient.point import p_efficient_point
from memg_env import InputError, Task
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import suggest

PointKind = Literal["calibrated", "in-sample", "cheapest"]
Profiles = dict[str, Floats]

MAX_DAYS_FROM_SEASON = 14


def check_point_options(confidence: float, point: str) -> None:
    if isinstance(confidence, bool) or not isinstance(confidence, Real) or not 0 < confidence <= 1:
        raise InputError(f"confidence: should be above 0 and at most 1, not {confidence!r}")
    if point not in get_args(PointKind):
        raise InputError(f"point: {point!r} is unknown; {suggest(str(point), get_args(PointKind))}")


class PointFinder:
    """Renewables are taken from below and loads from above, in all steps of a day at once."""

    def __init__(self, task: Task, uncertain: Uncertain, time_limit_s: float = 60.0) -> None:
        self._task = task
        self._time_limit_s = time_limit_s
        supply = supply_kw(task, uncertain)
        self.names = tuple(supply)
        self._kw = np.array(list(supply.values()))  # that a unit of each series supplies
        self._signs = np.sign(self._kw)
        self._seasons = _season(task.training.dates.day_of_year.to_numpy())
        self._in_sample: dict[tuple[int, float], Floats] = {}

    def find(
        self,
        series: Mapping[str, Floats],
        levels: Mapping[str, float],
        day_of_year: int,
        confidence: float,
        kind: PointKind,
    ) -> tuple[Profiles, list[str]]:
        """The point, and why it may not hold. `series` is the forecast at the start of the day."""
        if not self.names:
            return {}, [
                "The plant forecasts no renewable or load, so the confidence has no effect."
            ]
        forecast = self._stacked(series)
        warnings = self._season_warnings(day_of_year)
        if kind == "calibrated":
            point = self._calibration.point(forecast, day_of_year, confidence)
            return self._named(point), warnings + self._count_warnings(confidence)

        season = int(_season(np.array(day_of_year)))
        scenarios = self._season_scenarios(forecast, season)
        warnings.append(
            f"The {kind} point is fitted to the very days that it covers, so it will hold on fewer "
            "new days than its confidence says. The calibrated point keeps its confidence."
        )
        if kind == "in-sample":
            # Without a forecast for the day, all days of a season have the same point.
            if self._task.training.has_day_forecast or (season, confidence) not in self._in_sample:
                self._in_sample[season, confidence] = self._largest_point(scenarios, confidence)
            return self._named(self._in_sample[season, confidence]), warnings

        days = self._named(scenarios)
        signs = dict(zip(self.names, self._signs, strict=True))
        found = cheapest_point(
            self._task.network, series, levels, days, signs, confidence, self._time_limit_s
        )
        if found.status != "optimal":
            warnings.append(
                "The search for the cheapest point reached its time limit, so a cheaper one may "
                "exist. Raise the limit (--time-limit, or time_limit_s)."
            )
        return dict(found.profiles), warnings

    def covers(self, point: Profiles, real: Mapping[str, Floats]) -> bool:
        """Whether a day stays on the safe side of the point throughout."""
        if not self.names:
            return True
        margin = self._signs * (self._stacked(real) - self._stacked(point))
        return bool((margin >= -self._calibration.tolerance).all())

    @cached_property
    def _calibration(self) -> Calibration:
        return Calibration(self._task.training, self.names, self._signs)

    def _season_scenarios(self, forecast: Floats, season: int) -> Floats:
        """The training days of the meteorological season, as Wang et al. take them.

        If the season has none, all count. The result is [day, step, series].
        """
        scenarios = self._calibration.scenarios
        days = np.flatnonzero((self._seasons == season) | (season not in self._seasons))
        is_foreseen = self._task.training.has_day_forecast
        return scenarios.given(forecast, days) if is_foreseen else scenarios.days[days]

    def _largest_point(self, scenarios: Floats, confidence: float) -> Floats:
        kw = (scenarios * self._kw).reshape(len(scenarios), -1)
        kept = scenarios[p_efficient_point(kw, confidence).covers(kw)]
        return self._signs * (self._signs * kept).min(axis=0)

    def _count_warnings(self, confidence: float) -> list[str]:
        highest = self._calibration.highest_confidence
        if confidence <= highest + SHARE_TOLERANCE:
            return []
        needed = "No number of days confirms a confidence of 1"
        if confidence < 1:
            days = max(math.ceil(confidence / (1 - confidence) - SHARE_TOLERANCE), 2)
            needed = f"A confidence of {confidence:g} takes at least {days} training days"
        return [
            f"{needed}. With {len(self._seasons)}, the point can promise only "
            f"{math.floor(1000 * highest) / 1000:g}. Give the plant more days, or ask for less."
        ]

    def _season_warnings(self, day_of_year: int) -> list[str]:
        apart = np.abs(self._task.training.dates.day_of_year.to_numpy() - day_of_year)
        if np.minimum(apart, 366 - apart).min() <= MAX_DAYS_FROM_SEASON:
            return []
        return [
            f"Some days lie over {MAX_DAYS_FROM_SEASON} days of the year from any training day, "
            "so the confidence may not hold on them. Train on days of the same season."
        ]

    def _stacked(self, series: Mapping[str, Floats]) -> Floats:
        return np.stack([series[name] for name in self.names], axis=-1)

    def _named(self, values: Floats) -> Profiles:
        return dict(zip(self.names, np.moveaxis(values, -1, 0), strict=True))


def without_repeats(warnings: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(warnings))


def _season(day_of_year: NDArray[np.integer]) -> NDArray[np.intp]:
    """0 from December, 1 from March, 2 from June, 3 from September."""
    return np.searchsorted([60, 152, 244, 335], day_of_year, side="right") % 4
