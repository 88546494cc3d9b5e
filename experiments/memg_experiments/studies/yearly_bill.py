"""What given sizes cost in a year, with each episode solved by the oracle."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from memg_baselines.optimize.playable import PlayablePlanner
from memg_env import Plant
from memg_env.model.ledger import costs_by_device, episode_table, step_values
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats
from memg_experiments.studies.size_ranges import resized
from memg_experiments.studies.typical_days import Year
from memg_experiments.studies.unit_states import state_of


@dataclass(frozen=True)
class Bill:
    """The cost of schedules that the env plays."""

    sizes: dict[str, float]
    costs: pd.Series  # by item
    schedules: list[dict[str, Floats]]  # each episode's flows and states
    unproven: float  # what better schedules might save, where the oracle proved no optimum
    out_of_reach: float  # the part of that which the solver saves by paying penalties on purpose

    @property
    def cost(self) -> float:
        return float(self.costs.sum())

    @property
    def scale(self) -> float:
        """What a difference in cost is measured against, even where income cancels the cost."""
        return max(abs(self.cost), 1e-3 * float(self.costs.abs().sum())) or 1.0


def yearly_bill(
    plant: Plant,
    year: Year,
    sizes: Mapping[str, float],
    peaks_kw: Sequence[Floats],
    time_limit_s: float,
    advance: Callable[[int], None],
) -> Bill:
    """The given peaks guide the oracle, but those that the schedules reach are billed."""
    assert plant.sizing is not None
    sized = resized(plant, sizes)
    network = sized.assembly.network
    for peak in year.peaks:
        network = peak.as_inputs(network)
    planner = PlayablePlanner(network)
    tables, plans = [], []
    for episode, (own, weight) in enumerate(zip(year.inputs_of(sized), year.weights, strict=True)):
        given = (
            peak.inputs(episode, weight, periods_kw, network.episode_steps)
            for peak, periods_kw in zip(year.peaks, peaks_kw, strict=True)
        )
        inputs = np.column_stack([own, *given])
        tables.append(pd.DataFrame(inputs, own.index, list(network.inputs)))
        plans.append(planner.solve(network.series(tables[-1]), time_limit_s))
        advance(1)

    owning = pd.DataFrame({name: plant.sizing.yearly_costs(name) for name in sizes})
    running = _running_costs(network, year, tables, [plan.record for plan in plans])
    costs = pd.concat([owning @ pd.Series(sizes), running]).groupby(level=0, sort=False).sum()
    gaps = year.weights * np.array([plan.cost - plan.bound for plan in plans])
    unproven = float(gaps.sum())
    out_of_reach = float(gaps @ [plan.out_of_reach is not None for plan in plans])
    schedules = [p.flows | {state_of(n): at for n, at in p.stocks.items()} for p in plans]
    return Bill(dict(sizes), costs, schedules, unproven, out_of_reach)


def _running_costs(
    network: Network, year: Year, tables: list[pd.DataFrame], records: list[dict[str, Floats]]
) -> pd.Series:
    costs: dict[str, float] = defaultdict(float)
    values = []
    for weight, inputs, record in zip(year.weights, tables, records, strict=True):
        for item, cost in costs_by_device(network, episode_table(network, inputs, record)).items():
            costs[item] += weight * cost
        values.append(step_values(network, inputs, record))
    for peak in year.peaks:
        drawn_kw = np.array([peak.drawn_kw(network, each) for each in values])
        costs[peak.device] = float(peak.prices @ peak.billed_kw(drawn_kw))
    return pd.Series(costs)
