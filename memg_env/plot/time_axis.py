"""The time axis of a picture: single steps, or means over days where steps would blur."""

from itertools import pairwise

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MultipleLocator
from numpy.typing import ArrayLike, NDArray

from memg_env.model.network import Network
from memg_env.utils.array_types import Floats

MOST_DAYS_IN_STEPS = 10
MOST_DAYS_IN_DAYS = 125  # beyond this, weeks


class TimeAxis:
    """The steps of a table, in bins. The last bin may be shorter."""

    def __init__(self, network: Network, time: pd.Index) -> None:
        self._days = round(network.episode_steps / network.day_steps)
        self._time = pd.DatetimeIndex(time)
        self.is_averaged = self.averages(network)
        is_weekly = self._days > MOST_DAYS_IN_DAYS
        self._bin_name = "weekly" if is_weekly else "daily"
        width = network.day_steps * (7 if is_weekly else 1) if self.is_averaged else 1
        self._edges = np.append(np.arange(0, len(time), width), len(time))
        self.hours: Floats = self._edges * network.step_hours  # the bins' edges

    @staticmethod
    def averages(network: Network) -> bool:
        return network.episode_days > MOST_DAYS_IN_STEPS

    def mean(self, values: ArrayLike) -> Floats:
        return self._reduce(np.add, values) / np.diff(self._edges)

    def extremes(self, values: ArrayLike) -> tuple[Floats, Floats]:
        return self._reduce(np.minimum, values), self._reduce(np.maximum, values)

    def in_steps(self, binned: Floats) -> Floats:
        """Each bin's value for each of its steps."""
        return np.repeat(binned, np.diff(self._edges))

    def highest_steps(self, values: Floats) -> NDArray[np.intp]:
        """The step of each bin in which the value is highest."""
        bins = pairwise(self._edges)
        return np.array([first + values[first:end].argmax() for first, end in bins], np.intp)

    def _reduce(self, operation: np.ufunc, values: ArrayLike) -> Floats:
        reduced: Floats = operation.reduceat(np.asarray(values, float), self._edges[:-1])
        return reduced

    @property
    def title(self) -> str:
        if not len(self._time):
            return ""
        if self._days == 1:
            return f", {self._time[len(self._time) // 2]:%a %d %b %Y}"
        return f", {self._days} days from {self._time[0]:%d %b %Y}"

    def label(self, axes: Axes) -> None:
        axes.set_xlim(0, 24 * self._days)
        if not len(self._time):
            axes.set_xlabel("hours")
        elif self.is_averaged:
            self._label_dates(axes)
        elif self._days > 1:
            self._label_weekdays(axes)
        else:
            self._label_hours(axes)

    def _label_hours(self, axes: Axes) -> None:
        if self._time.to_series().diff().nunique() > 1:  # the clocks change
            is_hour = self._time.minute == self._time[0].minute
            steps = np.flatnonzero(is_hour & (self._time.hour % 4 == 0))
            axes.set_xticks(self.hours[steps], list(self._time[steps].strftime("%H:%M")))
        else:
            first = self._time[0].hour + self._time[0].minute / 60
            axes.xaxis.set_major_locator(MultipleLocator(4, offset=-first))
            axes.xaxis.set_major_formatter(
                FuncFormatter(lambda hour, _: f"{(hour + first) % 24:02.0f}:00")
            )

    @property
    def _dates(self) -> pd.DatetimeIndex:
        return pd.date_range(self._time[0] + pd.Timedelta(hours=11.5), periods=self._days)

    def _label_weekdays(self, axes: Axes) -> None:
        axes.set_xticks(24 * np.arange(self._days + 1), [""] * (self._days + 1))
        names = list(self._dates.strftime("%a %d" if self._days <= 7 else "%a"))
        axes.set_xticks(24 * np.arange(self._days) + 12, names, minor=True)
        for shared in axes.get_shared_x_axes().get_siblings(axes):
            shared.tick_params(axis="x", which="minor", length=0, pad=6)

    def _label_dates(self, axes: Axes) -> None:
        dates = self._dates
        if self._days > MOST_DAYS_IN_DAYS:
            firsts = np.flatnonzero(dates.day == 1)
            days, form = firsts[:: -(-len(firsts) // 12)], "%b"
        else:
            days, form = np.arange(0, self._days, 7 * -(-self._days // 42)), "%d %b"
        axes.set_xticks(24 * days, list(dates[days].strftime(form)))
        axes.set_xlabel(f"{self._bin_name} means; a band runs from the lowest to the highest")
