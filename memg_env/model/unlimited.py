"""Limits that mean "no limit", and the finite ones that stand in for them.

A limit of 1e9 or infinity can be neither a switch's bound nor the whole of an action's range. Any
limit that is far beyond what can flow is therefore replaced by one that is idle too, but near.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from memg_env.model.bounds import BoundPropagation
from memg_env.model.expr import Expr, is_unlimited
from memg_env.model.intervals import HEADROOM, Interval, interval_of
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

# Dropping conditions that the others already imply.


if TYPE_CHECKING:
    import highspy


def quiet_highs() -> "highspy.Highs":
    import highspy  # most plants are built without it

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    highspy.Highs.resetGlobalScheduler(True)  # it may have been started with other threads
    return highs


def needed_rows(rows: Floats, room: Floats, ranges: Floats) -> list[int]:
    """Which of rows @ x ≤ room can bind, for x within `ranges`, [column, low and high]."""
    from highspy import HighsModelStatus

    highs = quiet_highs()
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


# Whether some flows could together earn without end, if nothing limited them.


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


FAR = 1e3  # times what can flow
LARGE = 10.0  # times the largest load
LONGEST_CHAIN = 4  # of conversions whose losses a stand-in allows for, where loads do not decide it


def find_implied_bounds(
    network: Network, intervals: Mapping[str, Interval], series: Mapping[str, Floats]
) -> dict[str, float]:
    """For each flow or store whose limit is far beyond its use, a limit that it never needs."""
    extents = BoundPropagation(network, intervals)
    idle = _cap_idle_flows(network, extents, series)
    far_kw = FAR * _plant_size_kw(network, extents)
    implied_bounds = {
        name: min(extents.allowed[name], HEADROOM * extents[name])
        for name, flow in extents.adjustable.items()
        if flow.carriers and (name in idle or extents.typed[name] > FAR * extents[name])
        if extents[name] > 0 or extents.typed[name] > far_kw
    }
    for name, stock in network.stocks.items():
        if stock.has_capacity and stock.maximum > FAR * extents[name] > 0:
            implied_bounds[name] = HEADROOM * extents[name]
    return implied_bounds


def bounded_extents(
    network: Network, intervals: Mapping[str, Interval], series: Mapping[str, Floats]
) -> BoundPropagation:
    """The extents, with those flows held low that could be vast but never gain by it."""
    extents = BoundPropagation(network, intervals)
    _cap_idle_flows(network, extents, series)
    return extents


def typical_extents(
    network: Network, intervals: Mapping[str, Interval], series: Mapping[str, Floats]
) -> BoundPropagation:
    """The extents that are likely, where `bounded_extents` gives those that are possible."""
    extents = BoundPropagation(network, intervals)
    largest_kw = max((extents[name] for name in extents.adjustable), default=0)
    if largest_kw > LARGE * _plant_size_kw(network, extents):
        _cap_idle_flows(network, extents, series, LARGE, longest_chain=0)
    return extents


def _cap_idle_flows(
    network: Network,
    extents: BoundPropagation,
    series: Mapping[str, Floats],
    far: float = FAR,
    longest_chain: int = LONGEST_CHAIN,
) -> set[str]:
    """Vast flows may feed each other, as gas feeds a boiler and that a heat dump.

    Unless that pays, an optimum uses them only to serve the rest of the plant.
    """
    far_kw = far * _plant_size_kw(network, extents)
    vast = [n for n, f in extents.adjustable.items() if f.carriers and extents.allowed[n] > far_kw]
    vast = [name for name in vast if name not in extents.storing and name not in extents.forced]
    while vast and (earning := earning_flows(network, vast, series)):
        binding = min(sorted(earning), key=extents.allowed.__getitem__)
        if is_unlimited(extents.allowed[binding]):
            raise InputError(
                f"the plant is unbounded: {' and '.join(sorted(earning))} can earn without limit; "
                "give a finite limit to one of them, or check the prices"
            )
        vast.remove(binding)
    if not (idle := {name for name in vast if extents[name] > far_kw}):
        return idle
    rest_kw, gains = 0.0, []
    for name, flow in network.flows.items():
        shares = [extents.of(share) for share in flow.carriers.values()]
        if name in idle:
            ends = [abs(end) for share in shares for end in share if end]
            gains.append(max(1, *ends) / min(1, *ends))
        elif shares and not flow.is_penalty:
            rest_kw += extents[name] * max(share.size for share in shares)
    extents.cap(
        dict.fromkeys(idle, rest_kw * math.prod(sorted(gains, reverse=True)[:longest_chain]))
    )
    return {name for name in idle if extents[name] * HEADROOM < extents.typed[name]}


def _plant_size_kw(network: Network, extents: BoundPropagation) -> float:
    """The largest load; or in a plant without any, its smallest flow."""
    sizes = {
        flow.name: extents[flow.name] * max(extents.of(s).size for s in flow.carriers.values())
        for flow in network.flows.values()
        if flow.carriers and not flow.is_penalty
    }
    loads = (kw for name, kw in sizes.items() if network.flows[name].fixed)
    finite = (kw for kw in sizes.values() if kw > 0 and not is_unlimited(kw))
    return max(loads, default=0.0) or min(finite, default=1.0)


def series_ceilings(network: Network, implied_bounds: Mapping[str, float]) -> dict[str, float]:
    """Where a series is nothing but a limit, its far values give way to the stand-in too."""
    ceilings: dict[str, float] = {}
    needed = {*network.sampled, *Expr.sum(network.costs.values()).symbols}
    for name, flow in network.flows.items():
        symbols = flow.max_kw.symbols & network.inputs.keys()
        if name in implied_bounds and any(flow.max_kw == Expr.symbol(each) for each in symbols):
            ceilings[flow.max_kw.name] = max(
                ceilings.get(flow.max_kw.name, 0), implied_bounds[name]
            )
        else:
            needed |= symbols
    return {name: kw for name, kw in ceilings.items() if name not in needed}


def without_far_limits(network: Network, intervals: Mapping[str, Interval]) -> Network:
    """Leave out the conditions that are met by far, and refuse any infinity that is still there."""
    sizes = dict(intervals)
    for name, stock in network.stocks.items():
        sizes[name] = Interval(-(size := interval_of(stock.size, intervals).size), size)
    for name, flow in network.flows.items():
        sizes[name] = Interval(0, interval_of(flow.max_kw, sizes).size)
    limits = {
        name: limit
        for name, limit in network.limits.items()
        if not limit.margin.constant
        > FAR * interval_of(limit.margin - limit.margin.constant, sizes).size
    }
    network = replace(network, limits=limits)
    for name, formula in _formulas(network):
        if is_unlimited(interval_of(formula, sizes).size):
            raise InputError(
                f"the plant is unbounded: nothing limits {name}; give its device a finite limit"
            )
    return network


def _formulas(network: Network) -> Iterator[tuple[str, Expr]]:
    flows = sorted(network.flows.values(), key=lambda flow: len(flow.carriers) != 1)
    yield from ((name, stock.size) for name, stock in network.stocks.items() if stock.is_store)
    yield from ((flow.name, flow.max_kw) for flow in flows)
    yield from ((name, limit.margin) for name, limit in network.limits.items())
