"""Two tests by small LPs, made while a plant is built: for redundant rows, and unbounded rays."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats

if TYPE_CHECKING:
    import highspy

LEAST_GAIN = 1e-7  # of the highest price


def needed_rows(rows: Floats, room: Floats, ranges: Floats) -> list[int]:
    """Which of rows @ x ≤ room can bind, for x within `ranges`, [column, low and high].

    A row is redundant if its maximum, subject to the others that are kept, is within its room.
    """
    from highspy import HighsModelStatus

    highs = _quiet_highs()
    unit = np.abs(room[room != 0]).min(initial=np.inf) / 1e3 if room.any() else 1.0
    room, ranges = room / unit, ranges / unit
    columns = np.arange(len(ranges), dtype=np.int32)
    highs.addVars(len(columns), *np.array(ranges.T, float, order="C"))
    for row, most in zip(rows, room, strict=True):
        highs.addRow(-np.inf, most, len(columns), columns, row)
    needed = []
    for index, (row, most) in enumerate(zip(rows, room, strict=True)):
        highs.changeRowBounds(index, -np.inf, most + 1)
        highs.changeColsCost(len(columns), columns, -row)
        highs.run()
        is_solved = highs.getModelStatus() == HighsModelStatus.kOptimal
        can_bind = not is_solved or -highs.getInfo().objective_function_value > most + 1e-7
        highs.changeRowBounds(index, -np.inf, most if can_bind else np.inf)
        if can_bind:
            needed.append(index)
    return needed


def earning_flows(network: Network, names: Sequence[str], series: Mapping[str, Floats]) -> set[str]:
    """Those of the flows that balance each other at a profit in some step; or none.

    They form a ray x ≥ 0 with balances · x = 0 and prices · x < 0, along which the step's cost
    would be unbounded if nothing limited them.
    """
    flows = [f for f in network.flows.values() if f.name in names or f.is_unbounded_penalty]
    prices, _ = Expr.sum(network.costs.values()).split({flow.name for flow in flows})
    formulas = [prices.get(flow.name, Expr.of(0)) for flow in flows]
    formulas += [share for flow in flows for share in flow.carriers.values()]
    known = network.inputs.keys() & series.keys()
    count = max((len(series[name]) for name in known), default=1)
    values = {name: series[name] for name in known}
    values |= {name: np.resize(steps, count) for name, steps in network.timetables.items()}
    steps = np.array([np.zeros(count) + formula.evaluate(values) for formula in formulas]).T

    # A group of steps is cleared at once if even its most favourable numbers earn nothing.
    groups = [np.unique(steps, axis=0)]
    while groups:
        group = groups.pop()
        ray = _best_ray(network, [flow.name for flow in flows], group.min(0), group.max(0))
        if ray and len(group) == 1:
            return ray & set(names)
        if ray:
            groups += np.array_split(group, 2)
    return set()


def _best_ray(network: Network, names: list[str], lows: Floats, highs: Floats) -> set[str]:
    """`lows` and `highs` hold each flow's price, and then each flow's shares of its carriers."""
    from highspy import HighsVarType  # most plants are built without HiGHS

    count, solver = len(names), _quiet_highs()
    prices = lows[:count]
    if (gain := -prices.min()) <= 0:
        return set()
    columns = np.arange(count, dtype=np.int32)
    solver.addVars(count, np.zeros(count), np.ones(count))
    solver.changeColsCost(count, columns, np.minimum(prices / gain, 1e9))
    places = [(j, carrier) for j, n in enumerate(names) for carrier in network.flows[n].carriers]
    owners, carriers = (np.array(each) for each in zip(*places, strict=True))
    for carrier in dict.fromkeys(carriers):
        own = carriers == carrier
        solver.addRow(-np.inf, 0, own.sum(), columns[owners[own]], lows[count:][own])
        solver.addRow(0, np.inf, own.sum(), columns[owners[own]], highs[count:][own])
    for switch in network.switches:
        if switch.first in names and switch.second in names:
            first_runs = solver.getNumCol()
            solver.addVar(0, 1)
            solver.changeColIntegrality(first_runs, HighsVarType.kInteger)
            for name, slope, most in ((switch.first, -1.0, 0), (switch.second, 1.0, 1)):
                pair = np.array([names.index(name), first_runs], np.int32)
                solver.addRow(-np.inf, most, 2, pair, np.array([1.0, slope]))
    solver.setOptionValue("mip_feasibility_tolerance", 1e-9)
    solver.setOptionValue("mip_abs_gap", 0.0)
    solver.run()
    if solver.getInfo().objective_function_value > -LEAST_GAIN:
        return set()
    return {
        name for name, x in zip(names, solver.getSolution().col_value, strict=False) if x > 1e-6
    }


def _quiet_highs() -> "highspy.Highs":
    import highspy  # most plants are built without it

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    highspy.Highs.resetGlobalScheduler(True)  # it may have been started with other threads
    return highs
