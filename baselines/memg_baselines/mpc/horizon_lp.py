"""The LP of a controller's days ahead, re-solved in each step and for each on/off decision."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import highspy
import numpy as np
import pyomo.core as pyo
from numpy.typing import NDArray
from pyomo.common.gc_manager import PauseGC

from memg_baselines.milp.highs import Highs, SolverError, as_floats
from memg_baselines.milp.matrix import Matrix, Numbers, Pattern
from memg_baselines.milp.model import (
    add_runs,
    build_scenario_model,
    tighten_switches,
    values_at,
    variable_size,
)
from memg_env.model.network import Network
from memg_env.model.primitives import Role
from memg_env.model.traits import peaks
from memg_env.utils.array_types import Floats

# An LP that loses rows and columns between its solves, as the steps of a day go by.


Mask = NDArray[np.bool_]
Indices = NDArray[np.int32]

OPTIONS = {
    "dual_feasibility_tolerance": 1e-10,  # below the nudges of `ties.py`
    "dual_simplex_cost_perturbation_multiplier": 0.0,  # it would drown them
    "simplex_dual_edge_weight_strategy": 1,  # Devex: exact weights take longer than a re-solve
    "simplex_scale_strategy": 0,  # `Scaling` has done that
}


class ShrinkingLP(Highs):
    """It takes the numbers of the whole matrix, and HiGHS holds only the part that is kept."""

    def __init__(self, matrix: Pattern, sizes: Floats, typical_cost: float) -> None:
        super().__init__(matrix, np.inf, sizes, typical_cost, **OPTIONS)
        self._row_lengths = np.diff(matrix.row_start)
        self._column_count = len(sizes)
        self._starts: dict[tuple[bytes, bytes], highspy.HighsBasis] = {}  # by rows and columns

    def keep(self, rows: Mask, columns: Mask, links: Indices) -> None:
        """The `rows` may use no other columns; those are 0 in a result.

        A column that was dropped comes back only in a cold solve. The `links` are the kept columns
        that dropped rows use too. They must be fixed from now on.
        """
        self._kept_rows, self._kept_columns, self._links = rows, columns, links
        self._is_in_shape = False

    def start_here(self) -> None:
        """Each cold solve of the same rows and columns will start from the last solve's basis."""
        self._starts[self._rows.tobytes(), self._columns.tobytes()] = self._highs.getBasis()

    def _load(self, numbers: Numbers, integer: Mask) -> None:
        # For each row and column of HiGHS, that of the matrix.
        rows = self._rows = _indices(self._kept_rows)
        columns = self._columns = _indices(self._kept_columns)
        pattern, entries = self._cut(rows, numbers)
        by_column, by_row = (at[columns] for at in numbers[:3]), (at[rows] for at in numbers[3:5])
        part = Numbers._make([*by_column, *by_row, entries, numbers.offset])
        self._pass_model(pattern, part, integer[columns])
        if basis := self._starts.get((rows.tobytes(), columns.tobytes())):
            self._highs.setBasis(basis)
        self._is_in_shape = True

    def _update(self, old: Numbers, new: Numbers) -> None:
        highs, matrix = self._highs, self._matrix
        cost = new.cost
        if not self._is_in_shape:
            cost = self._with_priced_links(new)
            self._reshape(old)
        rows, columns = self._rows, self._columns
        if len(at := _indices((old.cost != cost)[columns])):
            highs.changeColsCost(len(at), at, cost[columns[at]])
        moved = (old.column_lower != new.column_lower) | (old.column_upper != new.column_upper)
        own = columns[at := _indices(moved[columns])]
        highs.changeColsBounds(len(at), at, new.column_lower[own], new.column_upper[own])
        moved = (old.row_lower != new.row_lower) | (old.row_upper != new.row_upper)
        own = rows[at := _indices(moved[rows])]
        for change in _listed(at, new.row_lower[own], new.row_upper[own]):
            highs.changeRowBounds(*change)
        if len(entries := _indices(old.entries != new.entries)):
            entries = entries[self._kept_rows[matrix.entry_row[entries]]]
            place = np.empty(len(self._kept_rows), np.int32)
            place[rows] = np.arange(len(rows))
            column = columns.searchsorted(matrix.entry_column[entries])
            for change in _listed(place[matrix.entry_row[entries]], column, new.entries[entries]):
                highs.changeCoeff(*change)

    def _with_priced_links(self, numbers: Numbers) -> Floats:
        """The costs, with each link at what it was worth to the kept rows in the last solve.

        That adds only a constant, but the last duals stay feasible, which halves the pivots.
        """
        matrix, duals = self._matrix, np.zeros(len(self._kept_rows))
        duals[self._rows] = as_floats(self._highs.getSolution().row_dual)
        terms = (duals * self._kept_rows)[matrix.entry_row] * numbers.entries
        cost = numbers.cost.copy()
        cost[self._links] = np.bincount(matrix.entry_column, terms, len(cost))[self._links]
        return cost

    def _reshape(self, numbers: Numbers) -> None:
        """HiGHS keeps what is left of its basis, and completes that."""
        highs, is_new = self._highs, self._kept_rows.copy()
        is_new[self._rows] = False
        stays = self._kept_rows[self._rows]
        highs.deleteRows(len(gone := _indices(~stays)), gone)
        self._rows = self._rows[stays]
        stays = self._kept_columns[self._columns]
        highs.deleteCols(len(gone := _indices(~stays)), gone)
        self._columns = self._columns[stays]
        if len(rows := _indices(is_new)):
            pattern, entries = self._cut(rows, numbers)
            bounds = numbers.row_lower[rows], numbers.row_upper[rows]
            highs.addRows(
                len(rows), *bounds, len(entries), pattern.row_start, pattern.entry_column, entries
            )
            self._rows = np.concatenate([self._rows, rows])
        self._is_in_shape = True

    def _cut(self, rows: Indices, numbers: Numbers) -> tuple[Pattern, Floats]:
        """These rows, with their columns numbered as in HiGHS."""
        lengths = self._row_lengths[rows]
        starts = np.concatenate([[0], lengths.cumsum()], dtype=np.int32)
        entries = np.arange(starts[-1]) + (self._matrix.row_start[rows] - starts[:-1]).repeat(
            lengths
        )
        columns = self._columns.searchsorted(self._matrix.entry_column[entries])
        return Pattern(starts, columns.astype(np.int32)), numbers.entries[entries]

    def _solution(self) -> Floats:
        values = np.zeros(self._column_count)
        values[self._columns] = super()._solution()
        return values


def _indices(mask: Mask) -> Indices:
    return mask.nonzero()[0].astype(np.int32)


def _listed(*arrays: NDArray[np.generic]) -> "zip[tuple[float, ...]]":
    """HiGHS takes Python's numbers faster than numpy's."""
    return zip(*(each.tolist() for each in arrays), strict=True)


# Which of several equally cheap plans a controller should follow.
#
# A solver picks among them by rounding noise, so that results would depend on the plant's units.
# And
# on forecasts they are not equally good. So three nudges, each far below any real price difference,
# make the optimum unique:
#
# 1. Pay later and earn sooner, since more will be known by then.
# 2. Keep the stores full rather than count on energy that is only forecast. Under a peak charge
# this
#    comes first, as a store that is drained early cannot meet a surprise.
# 3. A fixed, arbitrary order for all else.
#
# What is owed, such as a car's energy, is delivered early unless waiting gains something, since
# further cars may come.
#
# Free energy that is here now is also worth a little more than the same in a forecast. That is
# enough to outweigh what keeping it loses, so that none is let go in the hope of more.


DISCOUNT_AN_HOUR = 2e-5
STORED_AN_HOUR = 1e-6  # this and the next four are shares of a typical price
ARBITRARY = 2e-7
IN_HAND = 2e-5
RESERVE_AN_HOUR = 1e-4
OWED_AN_HOUR = 1e-3


class TieBreakingCosts:
    def __init__(self, network: Network, variables: Sequence[Any], scenarios: int) -> None:
        self._step = np.array([variable.index()[-1] for variable in variables])
        self._discount = 1 - DISCOUNT_AN_HOUR * network.step_hours * self._step
        kinds = [(each.parent_component().local_name, each.index()[0]) for each in variables]
        is_stored = [kind == "stock" and network.stocks[name].has_capacity for kind, name in kinds]
        kw = np.array([_power(network, name) if kind == "flow" else 0.0 for kind, name in kinds])
        order = np.random.default_rng(0).uniform(size=len(kinds))
        stored = RESERVE_AN_HOUR if peaks(network) else STORED_AN_HOUR
        shares = ARBITRARY * order * kw - stored * np.array(is_stored)
        owed = {name for formula in network.excesses.values() for name in formula.symbols}
        shares += OWED_AN_HOUR * np.array(
            [kind == "stock" and name in owed for kind, name in kinds]
        )
        unit = network.typical_price * network.step_hours / scenarios
        self._added = shares * unit
        is_free = [kind == "flow" and _is_free(network, name) for kind, name in kinds]
        self._in_hand = in_hand_price(network) * network.step_hours / scenarios * kw * is_free

    def apply(self, cost: Floats, now: int) -> Floats:
        return cost * self._discount + self._added - self._in_hand * (self._step == now)


def in_hand_price(network: Network) -> float:
    """Storing a surplus early costs only the wear on what the store then loses."""
    moves = {n for s in network.stocks.values() if s.has_capacity for n in s.update.symbols}
    prices = (
        flow.price.constant
        for name, flow in network.flows.items()
        if name in moves and flow.role is Role.PLANT
    )
    return max(prices, default=0.0) / 2 + IN_HAND * network.typical_price


def _is_free(network: Network, name: str) -> bool:
    """Whether it is a source that the weather limits, and that is lost unless it is used."""
    flow = network.flows[name]
    gives = all(share.constant > 0 for share in flow.carriers.values())
    is_weather = not flow.max_kw.symbols.isdisjoint(network.sampled)
    return is_weather and gives and flow.role is Role.PLANT


def _power(network: Network, name: str) -> float:
    """The kW that one unit of the flow stands for."""
    flow = network.flows[name]
    if flow.binary and not flow.carriers:
        return network.largest_kw
    return max(map(network.magnitude_of, flow.carriers.values()), default=1.0)


class Draft(NamedTuple):
    """A solution of the LP, which may split a binary or run both sides of a switch."""

    flows: Floats  # [scenario, flow, step]
    stocks: Floats  # [scenario, stock, step], before each step and after the last
    fixed: Floats  # what was asked of the flows
    cost: float  # with the nudges of `ties.py`


class Window:
    """It begins with today. Scenarios share the decisions of the present step, and no others."""

    def __init__(
        self, network: Network, near_days: int, days: int, chances: Sequence[float], is_tight: bool
    ) -> None:
        """Each day after the `near_days` stands for a run of days.

        If it `is_tight`, the sides of a switch share each step's time; otherwise both run freely.
        """
        self._network, self._near_days = network, near_days
        steps, scenarios = days * network.day_steps, len(chances)
        with PauseGC():  # collections take a third of the time, and find nothing
            model = build_scenario_model(network, steps, scenarios)
            blocks = list(model.scenario.values())
            for block in blocks:
                if is_tight:
                    values = [values_at(block, network, t) for t in block.steps]
                    tighten_switches(block, network, values)
                else:
                    block.switches.deactivate()
                add_runs(block, network, near_days)
            given = [
                b.series[n, t] for n in network.parameter_names for b in blocks for t in b.steps
            ]
            given += [share for block in blocks for share in block.share_of_run.values()]
            matrix = self._matrix = Matrix(model, given)
        self.shape = scenarios, len(network.flows), steps
        sizes = np.array([variable_size(network, variable) for variable in matrix.variables])
        typical_cost = network.typical_price * network.typical_kw * network.step_hours / scenarios
        self._lp = ShrinkingLP(matrix, sizes, typical_cost)
        self._nudges = TieBreakingCosts(network, matrix.variables, scenarios)
        self._flows = matrix.columns(v for b in blocks for v in b.flow.values()).reshape(self.shape)
        stocks = matrix.columns(level for block in blocks for level in block.stock.values())
        self._stocks = stocks.reshape(scenarios, len(network.stocks), steps + 1)
        rows = matrix.constraints
        self._last_use = np.array([row.index()[-1] for row in rows])
        is_shared = np.array([row.parent_component() is model.shared for row in rows])
        self._first_use = np.where(is_shared, self._last_use, 0)
        self._column_step = np.array([column.index()[-1] for column in matrix.variables])
        recurs = np.array([_recurs(network, each) for each in matrix.variables])
        # The day whose weight a column's cost has; today's is 1.
        self._cost_day = recurs * np.maximum(self._column_step // network.day_steps, 0)
        self._emphasis = np.ones(len(sizes))
        for block, chance in zip(blocks, chances, strict=True):
            own = block.component_data_objects(pyo.Var, active=True)
            self._emphasis[matrix.columns(own)] = scenarios * chance
        self._continuous = np.zeros_like(matrix.integer)
        self.is_warm = False  # whether the next solve starts from the last; only within a day

    def rehearse(self, day: Mapping[str, Floats]) -> None:
        """Each day's first solve will start from the optimum of this typical one."""
        network, steps = self._network, self.shape[2]
        series = {name: np.resize(values, steps) for name, values in day.items()}
        self.expect(series, np.ones(steps // network.day_steps), 0, network.initial_levels)
        with suppress(SolverError):
            self.solve(np.full(self.shape, np.nan))
            self._lp.start_here()
        self.is_warm = False

    def expect(
        self, series: Mapping[str, Floats], weights: Floats, now: int, levels: Mapping[str, float]
    ) -> None:
        """Plan from step `now` and these `levels`. A series is [step] or [scenario, step].

        `weights` has the days that each day stands for.
        """
        network, (scenarios, _, steps) = self._network, self.shape
        series = network.with_corridors(series, now, levels)
        values = np.empty((len(network.parameter_names), scenarios, steps))
        for index, name in enumerate(network.parameter_names):
            values[index] = series[name]
        given = values.ravel()
        if len(weights) > self._near_days:
            by_name = dict(zip(network.parameter_names, values, strict=True))
            given = np.append(given, self._shares_of_runs(by_name, weights))
        numbers = self._matrix.numbers(given)
        cost = self._nudges.apply(numbers.cost, now) * self._emphasis * weights[self._cost_day]
        is_left = self._column_step >= now
        np.multiply(cost, is_left, out=numbers.cost)
        opening = self._stocks[..., now]
        numbers.column_lower[opening] = numbers.column_upper[opening] = list(levels.values())
        is_left[opening] = True
        self._lp.keep((self._first_use <= now) & (now <= self._last_use), is_left, opening)
        self._numbers = numbers

    def solve(self, fixed: Floats) -> Draft:
        """`fixed` is [scenario, flow, step], and NaN for each flow that is free."""
        numbers, is_fixed = self._numbers, ~np.isnan(fixed)
        if is_fixed.any():
            lower, upper = numbers.column_lower.copy(), numbers.column_upper.copy()
            lower[self._flows[is_fixed]] = upper[self._flows[is_fixed]] = fixed[is_fixed]
            numbers = numbers._replace(column_lower=lower, column_upper=upper)
        result = self._lp.solve(numbers, self._continuous, warm=self.is_warm)
        self.is_warm = True
        return Draft(result.values[self._flows], result.values[self._stocks], fixed, result.cost)

    def _shares_of_runs(self, series: Mapping[str, Floats], weights: Floats) -> Floats:
        """[scenario, stock, run]. If a day keeps k of a level, n days move it 1 + k + … + kⁿ⁻¹."""
        network, days = self._network, weights[self._near_days :]
        stocks = [stock for stock in network.stocks.values() if not stock.daily]
        shares = np.ones((self.shape[0], len(stocks), len(days)))
        for index, stock in enumerate(stocks):
            if stock.name not in network.counts:  # those start each day as the last one ended
                steps = np.zeros(self.shape[::2]) + stock.update.coefficient(stock.name).evaluate(
                    series
                )
                kept = steps.reshape(len(steps), len(weights), -1).prod(2)[:, self._near_days :]
                is_lossless = kept > 1 - 1e-9
                lost = np.where(is_lossless, 1, 1 - kept**days)
                shares[:, index] = np.where(is_lossless, 1 / days, (1 - kept) / lost)
        return shares


def _recurs(network: Network, variable: Any) -> bool:
    """Whether its cost falls due on each day of a run, unlike what the last level costs."""
    kind, name = variable.parent_component().local_name, variable.index()[0]
    if kind in ("flow", "below_due", "first_runs"):
        return True
    return network.stocks[name].daily or (kind == "stock" and not network.stocks[name].end_price)
