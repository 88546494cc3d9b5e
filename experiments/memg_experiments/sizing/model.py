"""The oracle's model with sizes as variables, repeated for the episodes of a year.

    min  Σ price[device] · size[device] + Σ weight[episode] · cost[episode] + Σ price[period] · peak

It is the extensive form of a two-stage program: all episodes share the columns of the sizes and the
peaks. One episode is built in Pyomo and then tiled, as a year of Pyomo components takes gigabytes.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from memg_baselines.milp.highs import HighsSolver, SolverError
from memg_baselines.milp.matrix import Matrix
from memg_baselines.milp.model import build_model
from memg_baselines.milp.problem import Indices, LinearProblem, Result, Tile
from memg_env import Plant
from memg_env.utils.array_types import Floats
from memg_experiments.sizing.disjunctions import NEGLIGIBLE_SHARE, binary_of, with_switch_binaries
from memg_experiments.sizing.network import growth_of, with_sizes
from memg_experiments.sizing.ranges import Ranges, at_largest
from memg_experiments.sizing.shared_peaks import SharedPeak
from memg_experiments.sizing.typical_days import Year

MILP_GAP = 1e-7
LEAST_GROWTH = 1e-9  # of the largest size; less is the solver's noise


@dataclass(frozen=True)
class Design:
    """A solution of the model, which may break switches."""

    sizes: dict[str, float]
    peaks_kw: list[Floats]  # for each of the year's shared peaks, [period]
    flows: dict[str, Floats]  # [episode, step]
    result: Result


class SizingModel:
    """If `tightened` is None, the model has no switches.

    Otherwise each switch has a binary, and the binaries that `tightened` names get cuts.
    """

    def __init__(
        self, plant: Plant, year: Year, ranges: Ranges, tightened: Iterable[str] | None = None
    ) -> None:
        self.ranges = ranges
        self._year = year
        self._sized = [name for name, (low, high) in ranges.items() if low < high]
        largest = at_largest(plant, ranges)
        least_shares = {name: ranges[name][0] / ranges[name][1] for name in self._sized}
        network = with_sizes(largest.assembly, least_shares)
        for peak in year.peaks:
            network = peak.as_flow(network)
        self.network = network if tightened is None else with_switch_binaries(network, tightened)
        self._problem = self._all_episodes(year.inputs_of(largest))
        self._peak_columns = [self._add_periods(peak) for peak in year.peaks]
        self._add_owning_costs(plant)
        self._lp_solver = HighsSolver()

    def solve_relaxation(self) -> Design:
        return self._design(self._lp_solver.solve_lp(self._problem))

    def relaxed_cost(self, device: str, size: float) -> float:
        """With one size fixed. It is convex in that size."""
        low, high = self.ranges[device]
        problem = self._problem.fixed(self._growth_column(device), (size - low) / high)
        return self._lp_solver.solve_lp(problem, warm=True).cost

    def solve_with_decisions(
        self, schedules: Sequence[Mapping[str, Floats]], hint: Design
    ) -> Design | None:
        """The best sizes with the schedules' on/off decisions fixed, or None if no size fits them.

        Where a schedule runs neither side of a switch, the hint decides.
        """
        problem = self._problem
        columns = problem.columns

        def flow(name: str) -> Floats:
            if name not in schedules[0]:  # a device of size 0 may lack some flows
                return hint.flows.get(name, np.zeros(columns[name].shape))
            scheduled = np.array([schedule[name] for schedule in schedules])
            return scheduled + NEGLIGIBLE_SHARE * hint.flows.get(name, 0.0)

        decisions = {name: flow(name) > 0.5 for name, f in self.network.flows.items() if f.binary}
        for switch in self.network.switches:
            first_runs = flow(switch.first) >= flow(switch.second)
            idle = np.where(first_runs, columns[switch.second], columns[switch.first])
            problem = problem.bounded(idle, upper=0.0)
            decisions[binary_of(switch)] = first_runs
        for name in decisions.keys() & columns.keys():
            problem = problem.fixed(columns[name], decisions[name])
        try:
            return self._design(self._lp_solver.solve_lp(problem))
        except SolverError:
            return None

    def solve_milp(self, warm_start: Design | None, time_limit_s: float) -> Design:
        values = None if warm_start is None else warm_start.result.values
        solver = HighsSolver(mip_rel_gap=MILP_GAP)
        result = solver.solve_milp(self._problem, warm_start=values, time_limit_s=time_limit_s)
        return self._design(result)

    def _design(self, result: Result) -> Design:
        sizes = {name: low for name, (low, _) in self.ranges.items()}
        for name in self._sized:
            low, high = self.ranges[name]
            growth = result.values[self._growth_column(name)].item()
            if growth > LEAST_GROWTH:
                sizes[name] = min(low + high * growth, high)
        peaks_kw = [result.values[columns].clip(min=0) for columns in self._peak_columns]
        return Design(sizes, peaks_kw, {name: result[name] for name in result.columns}, result)

    def _growth_column(self, device: str) -> Indices:
        return self._problem.columns[growth_of(device)][0, :1]

    def _all_episodes(self, inputs: list[pd.DataFrame]) -> LinearProblem:
        """Its named columns are the flows', as [episode, step]."""
        network, year = self.network, self._year
        model = build_model(replace(network, switches=()), network.episode_steps)
        names = network.parameter_names
        matrix = Matrix(model, [model.series[name, t] for name in names for t in model.steps])
        episodes = [
            matrix.problem(np.ravel([series[name] for name in names]))
            for series in map(network.series, inputs)
        ]
        own = {n: matrix.columns(model.flow[n, t] for t in model.steps) for n in network.flows}
        column_of = np.arange(len(episodes) * episodes[0].width).reshape(len(episodes), -1)
        for name in self._sized:  # one size for all steps of all episodes
            column_of[:, own[growth_of(name)]] = own[growth_of(name)][0]
        for peak in year.peaks:  # one peak for all steps of a block
            steps = network.episode_steps // peak.blocks
            column_of[:, own[peak.prepaid]] = column_of[:, own[peak.prepaid][::steps].repeat(steps)]
        column_of = np.unique(column_of, return_inverse=True)[1].reshape(column_of.shape)
        numbers = (episode.numbers for episode in episodes)
        problem = episodes[0].tiled(map(Tile, numbers, column_of, year.weights))
        return replace(problem, columns={name: column_of[:, own[name]] for name in own})

    def _add_periods(self, peak: SharedPeak) -> Indices:
        """Add a column for each billing period: at least the peak of each of its blocks."""
        problem = self._problem
        steps = self.network.episode_steps // peak.blocks
        blocks = problem.columns[peak.prepaid][peak.stands_for, ::steps]
        periods = problem.width + np.arange(len(peak.prices))
        pairs = np.unique(np.column_stack([blocks.ravel(), periods[peak.periods].ravel()]), axis=0)
        problem = problem.bounded(blocks, upper=np.inf).with_columns(peak.prices)
        self._problem = problem.with_rows(pairs, [1.0, -1.0], upper=0.0)
        return periods

    def _add_owning_costs(self, plant: Plant) -> None:
        assert plant.sizing is not None
        cost = self._problem.numbers.cost.copy()
        offset = self._problem.numbers.offset
        for name, (low, high) in self.ranges.items():
            price = sum(plant.sizing.yearly_costs(name).values())
            offset += price * low
            if name in self._sized:
                cost[self._growth_column(name)] += price * high
        self._problem = self._problem.with_numbers(cost=cost, offset=offset)
