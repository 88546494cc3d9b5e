"""The gap between two schedules of an episode, as a sum over the columns and rows of its LP.

For any duals y, with the reduced costs r = c − Aᵀy,

    c · (x − x*) = Σ_j r_j (x_j − x*_j) + Σ_i y_i (A_i x − A_i x*).

If x* and y solve the LP, then no term is negative (complementary slackness). Each is what one flow,
level or limit loses in one step, at the optimum's marginal prices. With on/off decisions, y are the
duals of the LP relaxation. The sum still holds, but a term can then be negative.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from memg_baselines.milp.tiling import TiledDispatch
from memg_baselines.oracle.relaxation import LARGE_LP_COLUMNS, Relaxation, sweep
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats

Record = Mapping[str, Floats]  # each flow in kW, and each stock's level after the step


class Terms(NamedTuple):
    flows: Floats  # [flow, step]
    states: Floats  # [owner, step]: those of each device's levels and limits


class Layout:
    """A network's LP, and the devices that own its stocks and rows."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.tiling = TiledDispatch(network, network.episode_steps)
        names = [*network.stocks, *self.tiling.row_name]
        owners, places = np.unique([name.rpartition(".")[0] for name in names], return_inverse=True)
        self.owners: list[str] = owners.tolist()
        self.stock_owner, self.row_owner = np.split(places, [len(network.stocks)])


class ReducedCosts:
    """Those of one episode. `relaxed_cost` is the optimum of its LP."""

    def __init__(self, layout: Layout, series: Record, optimum: Record) -> None:
        network, self._layout = layout.network, layout
        relaxation = Relaxation(network, layout.tiling, series, network.initial_levels)
        lp = self._lp = relaxation.lp
        is_slack = np.ones(lp.width, bool)  # the misses of targets and of due levels
        for columns in lp.columns.values():
            is_slack[columns] = False
        self._slack_entries = np.flatnonzero(is_slack[lp.pattern.entry_column])
        self._optimum = self._columns(optimum)

        # A relaxation would buy a fraction of a month's tier, and so misprice the whole month.
        relaxation.fix({k: round(self._optimum[k]) for k in relaxation.rare_binaries})
        if lp.width >= LARGE_LP_COLUMNS and (basis := sweep(relaxation, math.inf).basis):
            relaxation.set_basis(*basis)
        result, duals = relaxation.solve()
        self.relaxed_cost = result.cost
        rows = relaxation.lp_rows
        self._duals = duals[rows]
        self._reduced_costs = lp.reduced_costs(self._duals)
        self._row_cell = layout.row_owner[rows] * network.episode_steps
        self._row_cell += layout.tiling.row_step[rows]

    def terms(self, played: Record) -> Terms:
        lp, layout = self._lp, self._layout
        change = self._columns(played) - self._optimum
        of_columns = self._reduced_costs * change
        of_rows = self._duals * self._activities(change)
        slacks = self._slack_entries
        np.add.at(
            of_rows, lp.pattern.entry_row[slacks], of_columns[lp.pattern.entry_column[slacks]]
        )
        shape = len(layout.owners), layout.network.episode_steps
        states = np.bincount(self._row_cell, of_rows, math.prod(shape)).reshape(shape)
        np.add.at(states, layout.stock_owner, of_columns[lp.columns["stock"]])
        return Terms(of_columns[lp.columns["flow"]], states.astype(float))

    def _columns(self, record: Record) -> Floats:
        """A schedule as the LP's columns. Each slack stands in one row, which it just meets."""
        lp, network = self._lp, self._layout.network
        values = np.zeros(lp.width)
        values[lp.columns["flow"]] = [record[name] for name in network.flows]
        if network.stocks:
            values[lp.columns["stock"]] = [record[name] for name in network.stocks]
            values[lp.columns["initial"]] = list(network.initial_levels.values())
        slacks, numbers = self._slack_entries, lp.numbers
        rows = lp.pattern.entry_row[slacks]
        lower, upper = numbers.row_lower[rows], numbers.row_upper[rows]
        lacking = np.where(np.isfinite(lower), lower, upper) - self._activities(values)[rows]
        values[lp.pattern.entry_column[slacks]] = (lacking / numbers.entries[slacks]).clip(min=0)
        return values

    def _activities(self, values: Floats) -> Floats:
        """A · values"""
        pattern = self._lp.pattern
        products = self._lp.numbers.entries * values[pattern.entry_column]
        return np.bincount(pattern.entry_row, products, self._lp.height).astype(float)
