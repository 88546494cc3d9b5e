"""Limits that mean "no limit", and the finite ones that stand in for them.

A limit of 1e9 or infinity can be neither a switch's bound nor the whole of an action's range. Any
limit that is far beyond what can flow is therefore replaced by one that is idle too, but near.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from memg_env.model.expr import Expr, is_unlimited
from memg_env.model.extents import Extents
from memg_env.model.intervals import HEADROOM, Interval, interval_of
from memg_env.model.network import Network
from memg_env.model.rays import earning_flows
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

FAR = 1e3  # times what can flow
LARGE = 10.0  # times the largest load
LONGEST_CHAIN = 4  # of conversions whose losses a stand-in allows for, where loads do not decide it


def find_stand_ins(
    network: Network, intervals: Mapping[str, Interval], series: Mapping[str, Floats]
) -> dict[str, float]:
    """For each flow or store whose limit is far beyond its use, a limit that it never needs."""
    extents = Extents(network, intervals)
    idle = _cap_idle_flows(network, extents, series)
    far_kw = FAR * _plant_size_kw(network, extents)
    stand_ins = {
        name: min(extents.allowed[name], HEADROOM * extents[name])
        for name, flow in extents.adjustable.items()
        if flow.carriers and (name in idle or extents.typed[name] > FAR * extents[name])
        if extents[name] > 0 or extents.typed[name] > far_kw
    }
    for name, stock in network.stocks.items():
        if stock.has_capacity and stock.maximum > FAR * extents[name] > 0:
            stand_ins[name] = HEADROOM * extents[name]
    return stand_ins


def bounded_extents(
    network: Network, intervals: Mapping[str, Interval], series: Mapping[str, Floats]
) -> Extents:
    """The extents, with those flows held low that could be vast but never gain by it."""
    extents = Extents(network, intervals)
    _cap_idle_flows(network, extents, series)
    return extents


def typical_extents(
    network: Network, intervals: Mapping[str, Interval], series: Mapping[str, Floats]
) -> Extents:
    """The extents that are likely, where `bounded_extents` gives those that are possible."""
    extents = Extents(network, intervals)
    largest_kw = max((extents[name] for name in extents.adjustable), default=0)
    if largest_kw > LARGE * _plant_size_kw(network, extents):
        _cap_idle_flows(network, extents, series, LARGE, longest_chain=0)
    return extents


def _cap_idle_flows(
    network: Network,
    extents: Extents,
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


def _plant_size_kw(network: Network, extents: Extents) -> float:
    """The largest load; or in a plant without any, its smallest flow."""
    sizes = {
        flow.name: extents[flow.name] * max(extents.of(s).size for s in flow.carriers.values())
        for flow in network.flows.values()
        if flow.carriers and not flow.is_penalty
    }
    loads = (kw for name, kw in sizes.items() if network.flows[name].fixed)
    finite = (kw for kw in sizes.values() if kw > 0 and not is_unlimited(kw))
    return max(loads, default=0.0) or min(finite, default=1.0)


def series_ceilings(network: Network, stand_ins: Mapping[str, float]) -> dict[str, float]:
    """Where a series is nothing but a limit, its far values give way to the stand-in too."""
    ceilings: dict[str, float] = {}
    needed = {*network.sampled, *Expr.sum(network.costs.values()).symbols}
    for name, flow in network.flows.items():
        symbols = flow.max_kw.symbols & network.inputs.keys()
        if name in stand_ins and any(flow.max_kw == Expr.symbol(each) for each in symbols):
            ceilings[flow.max_kw.name] = max(ceilings.get(flow.max_kw.name, 0), stand_ins[name])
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
