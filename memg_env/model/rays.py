"""Whether some flows could together earn without end, if nothing limited them."""

from collections.abc import Mapping, Sequence

import numpy as np

from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.redundancy import quiet_highs
from memg_env.utils.array_types import Floats

LEAST_GAIN = 1e-7  # of the highest price


def earning_flows(network: Network, names: Sequence[str], series: Mapping[str, Floats]) -> set[str]:
    """Those of the flows that balance each other at a profit in some step; or none."""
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

    count, solver = len(names), quiet_highs()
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
