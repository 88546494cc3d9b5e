"""The dispatch problem of many days, tiled from a Pyomo model of three.

Pyomo takes seconds and a hundred megabytes for each month. But the days between the first and the
last differ only in their series, so one of them stands for all.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from memg_baselines.milp.dispatch import DispatchMatrix, starting_at
from memg_baselines.milp.model import build_model
from memg_baselines.milp.problem import Indices, LinearProblem, Tile
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats


class TiledDispatch:
    """Gives the problems of a `DispatchMatrix`, with rows and columns in the order of the days.

    `row_step` has each row's step, and `row_name` the carrier, flow, stock or limit that it is for.
    `first_columns` has each day's first column and then the end.
    """

    def __init__(self, network: Network, steps: int) -> None:
        """The last day may be shorter than the others."""
        self._network, self._steps = network, steps
        days = self.days = math.ceil(steps / network.day_steps)
        self._lacking = days * network.day_steps - steps
        small = self._small = self._compile(min(days, 3))
        self._ends = self._compile(2) if days > 3 else None
        # Each day is cut from the three that begin with this one.
        self._first_day = (np.arange(days) - 1).clip(0, max(days - 3, 0))
        row_step = np.array([row.index()[-1] for row in small.constraints])
        column_step = np.array([variable.index()[-1] for variable in small.variables])
        self._column_day = column_step // network.day_steps
        self._rows = self._each_day(row_step // network.day_steps)
        self._columns = self._each_day(self._column_day)
        shifts = self._shifts(self._rows) * network.day_steps
        self.row_step = row_step[np.concatenate(self._rows)] + shifts
        self.first_columns = np.cumsum([0, *map(len, self._columns)])

        # A column is known by its day and its place in the day; day -1 holds the initial levels.
        places: dict[Any, int] = {}
        keys = (self._place_key(variable) for variable in small.variables)
        self._place = np.array([places.setdefault(key, len(places)) for key in keys])
        columns = np.concatenate(self._columns)
        day = self._column_day[columns] + self._shifts(self._columns)
        self._column_at = np.full((days + 1, len(places)), -1)
        self._column_at[day, self._place[columns]] = range(len(columns))

        named = small.named_columns
        self.named_columns = {key: self._by_step(named[key]) for key in ("flow", "stock", "switch")}
        self.named_columns["initial"] = self._column_at[-1, self._place[named["initial"]]]

    @property
    def row_name(self) -> list[str]:
        names = [row.index()[0] for row in self._small.constraints]
        return [names[row] for row in np.concatenate(self._rows).tolist()]

    def problem(self, series: Mapping[str, Floats], levels: Mapping[str, float]) -> LinearProblem:
        """The MILP of these series, from these initial levels."""
        network = self._network
        series = network.with_corridors(series)
        values = np.zeros((len(network.parameter_names), self.days, network.day_steps))
        for index, name in enumerate(network.parameter_names):
            values[index].flat[: self._steps] = series[name]
        small = self._small.problem(self._flat(values[:, :3]))
        whole = replace(small.tiled(self._tiles(values)), columns=self.named_columns)
        offset = small.numbers.offset if self._ends is None else self._offset(values, self._ends)
        return starting_at(whole.with_numbers(offset=offset), levels)

    def _tiles(self, values: Floats) -> Iterator[Tile]:
        """`values` are the parameters', as [parameter, day, step]."""
        for day, first in enumerate(self._first_day):
            numbers = self._small.problem(self._flat(values[:, first : first + 3])).numbers
            column_of = self._column_at[self._column_day + first, self._place]
            yield Tile(numbers, column_of, rows=self._rows[day], columns=self._columns[day])

    def _offset(self, values: Floats, ends: DispatchMatrix) -> float:
        """That of the first and the last day, and what each day between them adds to it."""
        both = ends.problem(self._flat(values[:, [0, -1]])).numbers.offset
        between = (self._flat(values[:, [0, day, -1]]) for day in range(1, self.days - 1))
        return both + sum(self._small.problem(three).numbers.offset - both for three in between)

    def _flat(self, values: Floats) -> Floats:
        """The parameters of a small model, whose last day is as short as the whole's."""
        count, days, day_steps = values.shape
        steps = days * day_steps
        return values.reshape(count, steps)[:, : steps - self._lacking].ravel()

    def _place_key(self, variable: Any) -> tuple[Any, ...]:
        *names, step = variable.index()
        return id(variable.parent_component()), *names, step % self._network.day_steps

    def _each_day(self, small_day: Indices) -> list[Indices]:
        """For each day, which rows or columns of the small model it has."""
        of_day = [np.flatnonzero(small_day.clip(0) == day) for day in range(3)]
        return [of_day[day - first] for day, first in enumerate(self._first_day)]

    def _shifts(self, each_day: list[Indices]) -> Indices:
        """For each of those, the days from its place in the small model to that in the whole."""
        return self._first_day.repeat([len(items) for items in each_day])

    def _by_step(self, small_columns: Indices) -> Indices:
        """From [name, step] of the small model to [name, step] of the whole."""
        day_steps = self._network.day_steps
        by_day = self._column_at[:-1, self._place[small_columns[:, :day_steps]]]
        by_step = by_day.swapaxes(0, 1).reshape(len(small_columns), self.days * by_day.shape[2])
        return by_step[:, : self._steps]

    def _compile(self, days: int) -> DispatchMatrix:
        with PauseGC():
            model = build_model(self._network, days * self._network.day_steps - self._lacking)
        return DispatchMatrix(model, self._network, list(model.series.values()))
