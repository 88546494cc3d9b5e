"""The size of each flow and stock, against which solvers measure their tolerances.

They grow in proportion with the plant, so no result depends on its units.
"""

from collections import defaultdict

from memg_env.model.expr import Expr
from memg_env.model.extents import Extents
from memg_env.model.intervals import Interval, interval_of
from memg_env.model.network import Network


def find_magnitudes(network: Network, extents: Extents) -> dict[str, float]:
    """A number for each series, flow and stock; only a timetable's can be 0. A stock's is its
    move in a step.
    """
    sizes = {name: extents[name] for name in extents.intervals}

    def size_of(formula: Expr) -> float:
        positive = Expr({factors: abs(scale) for factors, scale in formula.terms.items()})
        return interval_of(positive, {s: Interval(0, sizes[s]) for s in formula.symbols}).high

    carried = {n: f for n, f in network.flows.items() if f.carriers and not f.is_penalty}
    powers: dict[str, list[float]] = defaultdict(list)
    for name, flow in carried.items():
        for carrier, share in flow.carriers.items():
            powers[carrier].append(size_of(share) * sizes[name])
    largest_kw = max((max(each) for each in powers.values()), default=0.0) or 1.0
    for name, flow in network.flows.items():
        if flow.is_penalty or (flow.carriers and not sizes[name]):
            kw = max(max(powers[carrier]) for carrier in flow.carriers) or largest_kw
            sizes[name] = kw / (max(map(size_of, flow.carriers.values())) or 1.0)

    # A flow that only keeps accounts, as a peak's rise does, is as large as what it accounts for.
    for limit in network.limits.values():
        shares, _ = limit.margin.split(network.flows)
        real = sum(
            size_of(share) * sizes[name] for name, share in shares.items() if name in carried
        )
        for name, share in shares.items():
            if name in extents.adjustable and name not in carried and real * size_of(share):
                sizes[name] = min(sizes[name], real / size_of(share))
    sizes |= {name: largest_kw for name in network.flows if not sizes[name]}

    for name, stock in network.stocks.items():
        move = size_of(stock.update.split({name})[1])
        sizes[name] = min(filter(None, (move, sizes[name])), default=largest_kw)
    return {
        name: sizes[name] or float(name not in network.timetables)
        for name in (*network.series_names, *network.flows, *network.stocks)
    }
