"""The model of many days, repeated from one of three.

Pyomo takes seconds and a hundred megabytes for each month. But the days between the first and the
last differ only in their series, so one of them stands for all.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyomo.common.gc_manager import PauseGC

from memg_baselines.milp.matrix import Matrix, Numbers, Pattern
from memg_baselines.milp.model import Block, build_model, variable_size
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats

Indices = NDArray[np.intp]


class TiledMatrix(Pattern):
    """What `Matrix` makes of `build_model`, with the rows and columns in the order of the days."""

    def __init__(self, network: Network, days: int) -> None:
        self._network, self.days = network, days
        model, small = _compiled(network, min(days, 3))
        self._small, self._ends = small, _compiled(network, 2)[1] if days > 3 else None
        # Each day is cut from the three that begin with this one.
        self._first_day = (np.arange(days) - 1).clip(0, max(days - 3, 0))
        column_day, row_day = self._day_of(small.variables), self._day_of(small.constraints)
        self._columns, self._rows, self._entries = (
            self._each_day(day) for day in (column_day, row_day, row_day[small.entry_row])
        )

        # A column is known by its day and its place in the day; day -1 holds the initial levels.
        places: dict[Any, int] = {}
        keys = (self._place_key(variable) for variable in small.variables)
        self._place = np.array([places.setdefault(key, len(places)) for key in keys])
        self.first_columns = np.cumsum([0, *map(len, self._columns)])  # of each day, and the end
        columns, shift = np.concatenate(self._columns), self._shifts(self._columns)
        self._column_at = np.full((days + 1, len(places)), -1)
        self._column_at[column_day[columns] + shift, self._place[columns]] = range(len(columns))

        rows, used = np.concatenate(self._rows), small.entry_column[np.concatenate(self._entries)]
        super().__init__(
            np.append(0, np.diff(small.row_start)[rows].cumsum()).astype(np.int32),
            self._column_at[column_day[used] + self._shifts(self._entries), self._place[used]],
        )
        self.entry_column = self.entry_column.astype(np.int32)
        self.integer = small.integer[columns]
        self.sizes = np.array([variable_size(network, each) for each in small.variables])[columns]
        row_step = np.array([row.index()[-1] for row in small.constraints])[rows]
        self.row_step = row_step + self._shifts(self._rows) * network.day_steps
        self.is_switch_row = np.array(
            [row.parent_block() is model.switches for row in small.constraints]
        )[rows]
        self.flow_columns = self._by_step(model.flow, [(name,) for name in network.flows])
        self.stock_columns = self._by_step(model.stock, [(name,) for name in network.stocks])
        pairs = [(switch.first, switch.second) for switch in network.switches]
        self.switch_columns = self._by_step(model.switches.first_runs, pairs)
        self.initial_columns = self._column_at[
            -1, self._place[small.columns(model.stock[name, -1] for name in network.stocks)]
        ]

    def numbers(self, series: Mapping[str, Floats]) -> Numbers:
        network, small = self._network, self._small
        series = network.with_corridors(series)
        values = np.empty((len(network.parameter_names), self.days, network.day_steps))
        for index, name in enumerate(network.parameter_names):
            values[index] = series[name].reshape(self.days, -1)
        parts = []
        for day, first in enumerate(self._first_day):
            three = small.numbers(values[:, first : first + 3].ravel())
            picks = [self._columns[day]] * 3 + [self._rows[day]] * 2 + [self._entries[day]]
            parts.append([part[pick] for part, pick in zip(three, picks, strict=False)])
        offset = three.offset if self._ends is None else self._offset(values, self._ends)
        return Numbers._make([*map(np.concatenate, zip(*parts, strict=True)), offset])

    def _offset(self, values: Floats, ends: Matrix) -> Floats:
        """That of the first and the last day, and what each day between them adds to it."""
        both = ends.numbers(values[:, [0, -1]].ravel()).offset
        between = (values[:, [0, day, -1]].ravel() for day in range(1, self.days - 1))
        return both + sum(self._small.numbers(three).offset - both for three in between)

    def _day_of(self, components: list[Any]) -> Indices:
        return np.array([each.index()[-1] for each in components]) // self._network.day_steps

    def _place_key(self, variable: Any) -> tuple[Any, ...]:
        *names, step = variable.index()
        return id(variable.parent_component()), *names, step % self._network.day_steps

    def _each_day(self, small_day: Indices) -> list[Indices]:
        """For each day, which items of the small model it has."""
        of_day = [np.flatnonzero(small_day.clip(0) == day) for day in range(3)]
        return [of_day[day - first] for day, first in enumerate(self._first_day)]

    def _shifts(self, each_day: list[Indices]) -> Indices:
        return self._first_day.repeat([len(items) for items in each_day])

    def _by_step(self, variable: Any, keys: list[Any]) -> Indices:
        """[key, step]"""
        steps = range(self._network.day_steps)
        first_day = self._small.columns(variable[*key, step] for key in keys for step in steps)
        columns = self._column_at[:-1, self._place[first_day]]
        by_day = columns.reshape(self.days, len(keys), len(steps)).swapaxes(0, 1)
        return by_day.reshape(len(keys), self.days * len(steps))


def _compiled(network: Network, days: int) -> tuple[Block, Matrix]:
    with PauseGC():
        model = build_model(network, days * network.day_steps)
        names = network.parameter_names
        return model, Matrix(model, [model.series[name, t] for name in names for t in model.steps])
