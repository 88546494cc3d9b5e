"""The most extreme courses that the rest of a day, and the days after it, may take."""

import numpy as np

from memg_baselines.controllers.horizon import window_series
from memg_env import Situation, Task
from memg_env.series.seasons import WEEKS, nearest_days
from memg_env.utils.array_types import Floats

WIDENING = 1.5  # of the range seen on training days, which new days would often leave
FRESH_HOURS = 6  # for which the errors of one forecast stand for those of the next ones


class Extremes:
    """Each measured series stays at the top or the bottom of its range, or in the middle.

    Today's range is the outlook plus its errors on the season's training days. That of later days
    is the season's own. Any three series meet in all eight combinations of top and bottom.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self._training = task.training
        self._sides = _sides(len(task.forecast_names))
        self._ranges: dict[tuple[int, int | None], Floats] = {}
        self.fresh_steps = FRESH_HOURS * task.network.steps_per_hour
        self.count = len(self._sides)

    def courses(self, situation: Situation, steps: int) -> Floats:
        """[course, step from the start of today, series]. The first course is the middle one."""
        network = self._task.network
        series = window_series(self._task, situation, steps)
        expected = np.zeros((steps, len(series)))
        for index, name in enumerate(network.series_names):
            expected[:, index] = series[name]
        courses = np.tile(expected, (self.count, 1, 1))
        if network.measured:
            known = self._task.training.known_on(situation.day_of_year)
            if known is not self._training and not known.is_simulated:
                self._training, self._ranges = known, {}
            week = (situation.day_of_year - 1) * WEEKS // 366
            issued = situation.step % network.day_steps // self.fresh_steps * self.fresh_steps
            columns = [network.series_names.index(name) for name in network.measured]
            outlook = expected[:, columns]
            ranges = np.tile(self._range(week, None), (1, steps // network.day_steps, 1))
            today = slice(issued, network.day_steps)
            ranges[:, today] = outlook[today] + self._range(week, issued)
            ranges = np.maximum(ranges, np.minimum(self._training.forecaster.floor, outlook))
            courses[..., columns] = np.choose(self._sides[:, None], ranges)
        return courses

    def _range(self, week: int, issued: int | None) -> Floats:
        """[bottom, middle and top, step, series]: of the series, or of a forecast's errors."""
        if (week, issued) not in self._ranges:
            training = self._training
            days = training.days.subset(nearest_days(training.dates)[week].tolist())
            values = days.select(training.measured)
            if issued is not None:
                values = values[:, issued:] - training.foresee(days, issued)
            middle = values.mean(axis=0)
            seen = np.array([values.min(axis=0), middle, values.max(axis=0)])
            self._ranges[week, issued] = middle + WIDENING * (seen - middle)
        return self._ranges[week, issued]


def _sides(series: int) -> np.ndarray:
    """[course, series]: 0 for the bottom, 1 for the middle and 2 for the top.

    The rows of a Hadamard matrix and of its negative show any three columns with all their signs.
    """
    signs = np.ones((1, 1), int)
    while len(signs) < series:
        signs = np.kron(signs, [[1, 1], [1, -1]])
    middle = np.zeros((1, len(signs)), int)
    return 1 + np.vstack([middle, signs, -signs] if series else [middle])[:, :series]
