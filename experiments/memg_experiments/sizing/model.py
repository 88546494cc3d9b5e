"""The oracle's model with sizes as variables, repeated for the episodes of a year.

One episode is built in Pyomo, and its arrays are laid side by side; a year of Pyomo components
would take gigabytes.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from memg_baselines.milp.highs import Highs, Result, SolverError
from memg_baselines.milp.matrix import Matrix, Numbers, Pattern
from memg_baselines.milp.model import build_model
from memg_env import Plant
from memg_env.utils.array_types import Floats
from memg_experiments.sizing.network import (
    NEGLIGIBLE_SHARE,
    binary_of,
    growth_of,
    with_choices,
    with_sizes,
)
from memg_experiments.sizing.ranges import Ranges, at_largest
from memg_experiments.sizing.typical_days import SharedPeak, Year

# Copies of one linear model side by side, as arrays.


@dataclass(frozen=True)
class Stack:
    pattern: Pattern
    numbers: Numbers
    integer: NDArray[np.bool_]

    @classmethod
    def of(
        cls, matrix: Matrix, copies: Sequence[Numbers], weights: Floats, column_of: NDArray[np.intp]
    ) -> Self:
        """`column_of` is [copy, the matrix's column]. Columns that coincide add their costs."""
        each = Numbers(*map(np.array, zip(*copies, strict=True)))
        first = np.unique(column_of, return_index=True)[1]
        weighted_costs = weights[:, None] * each.cost
        numbers = Numbers(
            cost=np.bincount(column_of.ravel(), weighted_costs.ravel()).astype(float),
            column_lower=each.column_lower.ravel()[first],
            column_upper=each.column_upper.ravel()[first],
            row_lower=each.row_lower.ravel(),
            row_upper=each.row_upper.ravel(),
            entries=each.entries.ravel(),
            offset=weights @ each.offset,
        )
        lengths = np.tile(np.diff(matrix.row_start), len(copies))
        pattern = _pattern(lengths, column_of[:, matrix.entry_column].ravel())
        return cls(pattern, numbers, np.tile(matrix.integer, len(copies))[first])

    @property
    def width(self) -> int:
        return len(self.integer)

    def with_columns(self, cost: Floats) -> Self:
        """Further variables that are not negative."""
        old, zeros = self.numbers, np.zeros(len(cost))
        numbers = old._replace(
            cost=np.append(old.cost, cost),
            column_lower=np.append(old.column_lower, zeros),
            column_upper=np.append(old.column_upper, zeros + np.inf),
        )
        return type(self)(self.pattern, numbers, np.append(self.integer, zeros > 0))

    def with_rows(self, columns: NDArray[np.intp], entries: ArrayLike, most: float) -> Self:
        """Further rows whose sum is at most `most`; `columns` is [row, entry]."""
        old, (rows, length) = self.numbers, columns.shape
        numbers = old._replace(
            row_lower=np.append(old.row_lower, np.full(rows, -np.inf)),
            row_upper=np.append(old.row_upper, np.full(rows, most)),
            entries=np.append(old.entries, np.broadcast_to(entries, columns.shape)),
        )
        lengths = np.append(np.diff(self.pattern.row_start), np.full(rows, length))
        pattern = _pattern(lengths, np.append(self.pattern.entry_column, columns))
        return type(self)(pattern, numbers, self.integer)


def _pattern(row_lengths: np.ndarray, columns: np.ndarray) -> Pattern:
    return Pattern(np.append(0, row_lengths.cumsum()).astype(np.int32), columns.astype(np.int32))


CLOSED_GAP = 1e-7


@dataclass(frozen=True)
class Design:
    """A solution of the model, which may break switches."""

    sizes: dict[str, float]
    peaks_kw: list[Floats]  # for each of the year's shared peaks, [period]
    flows: dict[str, Floats]  # [episode, step]
    result: Result


class SizingModel:
    """If `tightened` is None, the model has no switches.

    Otherwise each switch has a binary, and those that `tightened` names get further inequalities.
    """

    def __init__(
        self, plant: Plant, year: Year, ranges: Ranges, tightened: Iterable[str] | None = None
    ) -> None:
        assert plant.sizing is not None
        self.ranges, self._year = ranges, year
        self._sized = [name for name, (low, high) in ranges.items() if low < high]
        largest = at_largest(plant, ranges)
        network = with_sizes(
            largest.assembly, {n: ranges[n][0] / ranges[n][1] for n in self._sized}
        )
        for peak in year.peaks:
            network = peak.as_flow(network)
        self.network = network if tightened is None else with_choices(network, tightened)
        self._stack, self._columns = self._side_by_side(year.inputs_of(largest))
        self._peak_columns = [self._add_periods(peak) for peak in year.peaks]
        self._highs, numbers = Highs(self._stack.pattern), self._stack.numbers
        for name, (low, high) in ranges.items():
            price = sum(plant.sizing.yearly_costs(name).values())
            numbers.offset[0] += price * low
            if name in self._sized:
                numbers.cost[self._growth_column(name)] += price * high

    def relaxed(self) -> Design:
        return self._solve(self._stack.numbers)

    def relaxed_cost(self, device: str, size: float) -> float:
        """With one size held. It is convex in that size."""
        numbers, (low, high) = self._stack.numbers, self.ranges[device]
        lower, upper = numbers.column_lower.copy(), numbers.column_upper.copy()
        column = self._growth_column(device)
        lower[column] = upper[column] = (size - low) / high
        numbers = numbers._replace(column_lower=lower, column_upper=upper)
        return self._solve(numbers, warm=True).result.cost

    def following(self, schedules: Sequence[Mapping[str, Floats]], hint: Design) -> Design | None:
        """The best sizes for the schedules' choices; where they made none, for the hint's."""
        numbers = self._stack.numbers
        lower, upper = numbers.column_lower.copy(), numbers.column_upper.copy()

        def leaning(name: str) -> Floats:
            if name not in schedules[0]:  # a device of size 0 may lack some flows
                return hint.flows.get(name, np.zeros(self._columns[name].shape))
            played = np.array([schedule[name] for schedule in schedules])
            return played + NEGLIGIBLE_SHARE * hint.flows.get(name, 0.0)

        choices = {n: leaning(n) > 0.5 for n, flow in self.network.flows.items() if flow.binary}
        for switch in self.network.switches:
            first_runs = leaning(switch.first) >= leaning(switch.second)
            choices[binary_of(switch)] = first_runs
            upper[self._columns[switch.first][~first_runs]] = 0
            upper[self._columns[switch.second][first_runs]] = 0
        for name in choices.keys() & self._columns.keys():
            lower[self._columns[name]] = upper[self._columns[name]] = choices[name]
        try:
            return self._solve(numbers._replace(column_lower=lower, column_upper=upper))
        except SolverError:  # the choices fit no size within the ranges
            return None

    def exact(self, start: Design | None, time_limit_s: float) -> Design:
        stack, values = self._stack, None if start is None else start.result.values
        highs = Highs(stack.pattern, time_limit_s, mip_rel_gap=CLOSED_GAP)
        return self._design(highs.solve(stack.numbers, stack.integer, start=values))

    def _solve(self, numbers: Numbers, warm: bool = False) -> Design:
        none = np.zeros_like(self._stack.integer)
        return self._design(self._highs.solve(numbers, none, warm=warm))

    def _design(self, result: Result) -> Design:
        flows = {name: result.values[columns] for name, columns in self._columns.items()}
        sizes = {name: low for name, (low, _) in self.ranges.items()}
        for name in self._sized:
            (low, high), growth = self.ranges[name], float(result.values[self._growth_column(name)])
            sizes[name] = min(low + high * growth, high) if growth > 1e-9 else low
        peaks_kw = [result.values[columns].clip(min=0) for columns in self._peak_columns]
        return Design(sizes, peaks_kw, flows, result)

    def _growth_column(self, device: str) -> int:
        return int(self._columns[growth_of(device)][0, 0])

    def _side_by_side(
        self, inputs: list[pd.DataFrame]
    ) -> tuple[Stack, dict[str, NDArray[np.intp]]]:
        """Also each flow's columns, [episode, step]."""
        network, year = self.network, self._year
        model = build_model(replace(network, switches=()), network.episode_steps)
        names = network.parameter_names
        matrix = Matrix(model, [model.series[name, t] for name in names for t in model.steps])
        copies = [
            matrix.numbers(np.ravel([series[name] for name in names]))
            for series in map(network.series, inputs)
        ]
        own = {n: matrix.columns(model.flow[n, t] for t in model.steps) for n in network.flows}
        column_of = np.arange(len(copies) * len(matrix.variables)).reshape(len(copies), -1)
        for name in self._sized:  # one size for all steps
            column_of[:, own[growth_of(name)]] = own[growth_of(name)][0]
        for peak in year.peaks:  # one peak a block
            steps = network.episode_steps // peak.blocks
            column_of[:, own[peak.prepaid]] = column_of[:, own[peak.prepaid][::steps].repeat(steps)]
        column_of = np.unique(column_of, return_inverse=True)[1].reshape(column_of.shape)
        stack = Stack.of(matrix, copies, year.weights, column_of)
        return stack, {name: column_of[:, columns] for name, columns in own.items()}

    def _add_periods(self, peak: SharedPeak) -> NDArray[np.intp]:
        """A column for each period, which is at least the peak of each of its blocks."""
        steps = self.network.episode_steps // peak.blocks
        blocks = self._columns[peak.prepaid][peak.stands_for, ::steps]
        self._stack.numbers.column_upper[blocks] = np.inf
        periods = self._stack.width + np.arange(len(peak.prices))
        pairs = np.unique(np.column_stack([blocks.ravel(), periods[peak.periods].ravel()]), axis=0)
        self._stack = self._stack.with_columns(peak.prices).with_rows(pairs, [1.0, -1.0], 0.0)
        return periods
