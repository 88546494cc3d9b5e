"""Limits that mean "no limit", and the implied bounds that replace them.

A limit of 1e9 or infinity can be neither a switch's big-M nor the whole of an action's range. Any
limit that is far beyond what can flow is therefore replaced by one that is near, yet never binds.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

from memg_env.model.bounds import BoundPropagation
from memg_env.model.expr import Expr, is_unlimited
from memg_env.model.intervals import HEADROOM, Interval, interval_of
from memg_env.model.network import Network
from memg_env.model.presolve import earning_flows
from memg_env.model.primitives import Flow
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

FAR = 1e3  # times what can flow
LARGE = 10.0  # times the largest load
LONGEST_CHAIN = 4  # of conversions whose losses an implied bound allows for


def find_implied_bounds(
    network: Network, intervals: Mapping[str, Interval], series: Mapping[str, Floats]
) -> dict[str, float]:
    """For each flow or store whose limit is far beyond its use, a limit that it never needs."""
    bounds = BoundPropagation(network, intervals)
    capped = _cap_unprofitable_flows(network, bounds, series)
    far_kw = FAR * _plant_size_kw(network, bounds)
    implied_bounds = {
        name: min(bounds.allowed[name], HEADROOM * bounds[name])
        for name, flow in bounds.adjustable.items()
        if flow.carriers and (name in capped or bounds.typed[name] > FAR * bounds[name])
        if bounds[name] > 0 or bounds.typed[name] > far_kw
    }
    for name, stock in network.stocks.items():
        if stock.has_capacity and stock.maximum > FAR * bounds[name] > 0:
            implied_bounds[name] = HEADROOM * bounds[name]
    return implied_bounds


def present_bounds(
    network: Network,
    intervals: Mapping[str, Interval],
    implied: Mapping[str, float],
    metered: Collection[str],
) -> dict[str, Expr]:
    """For `metered` flows without a real limit, a formula of the step's own inputs and stocks.

    An implied bound follows the table's highest load, and as an action's range it would give that
    away. But such a flow only serves the flows that have limits, perhaps through others like it.
    """
    flows = [flow for flow in network.flows.values() if flow.carriers and not flow.is_penalty]
    limits = {flow.name: flow.max_kw for flow in flows if flow.name not in implied}
    for name in implied.keys() & network.flows.keys():  # a store moves no more than it holds
        for stock in network.stocks_reading.get(name, ()):
            if stock.has_capacity and (gain := stock.update.coefficient(name).constant):
                limits[name] = Expr.of(implied.get(stock.name, stock.maximum) / abs(gain))
    ports = {flow.name: list(_ports(flow, intervals)) for flow in flows}
    unlimited = [own for name, own in ports.items() if name not in limits]
    bounds = {}
    for name in implied.keys() & metered:
        # For a carrier's takers or givers, the kW of this flow that each of theirs may need.
        gains = {port.opposite: 1 / port.least for port in ports[name]}
        for _ in range(LONGEST_CHAIN):
            reached = [
                (other.opposite, gains[port.side] * port.most / other.least)
                for own in unlimited
                for port, other in permutations(own, 2)
                if port.side in gains
            ]
            gains |= {side: max(gain, gains.get(side, 0)) for side, gain in sorted(reached)}
        bounds[name] = HEADROOM * Expr.sum(
            gains[port.side] * port.most * limit
            for other, limit in limits.items()
            for port in ports[other]
            if port.side in gains
        )
    return bounds


class _Port(NamedTuple):
    """Where a flow meets a carrier, and the kW that each of its own moves there."""

    side: tuple[str, bool]  # the carrier, and whether the flow gives it
    least: float
    most: float

    @property
    def opposite(self) -> tuple[str, bool]:
        return self.side[0], not self.side[1]


def _ports(flow: Flow, intervals: Mapping[str, Interval]) -> Iterator[_Port]:
    """A yield that varies is widened to powers of 2, so that the table's extremes hardly show."""
    for carrier, share in flow.carriers.items():
        interval = interval_of(share, intervals)
        if ends := [abs(end) for end in interval if end]:
            least, most = min(ends), max(ends)
            if share.symbols:
                least, most = 2 ** math.floor(math.log2(least)), 2 ** math.ceil(math.log2(most))
            yield _Port((carrier, interval.high > 0), least, most)


def possible_bounds(
    network: Network, intervals: Mapping[str, Interval], series: Mapping[str, Floats]
) -> BoundPropagation:
    """Propagated bounds, with those flows capped that could be vast but never gain by it."""
    bounds = BoundPropagation(network, intervals)
    _cap_unprofitable_flows(network, bounds, series)
    return bounds


def typical_bounds(
    network: Network, intervals: Mapping[str, Interval], series: Mapping[str, Floats]
) -> BoundPropagation:
    """Tighter than `possible_bounds`: what is likely to flow, for the solvers' magnitudes."""
    bounds = BoundPropagation(network, intervals)
    largest_kw = max((bounds[name] for name in bounds.adjustable), default=0)
    if largest_kw > LARGE * _plant_size_kw(network, bounds):
        _cap_unprofitable_flows(network, bounds, series, LARGE, longest_chain=0)
    return bounds


def _cap_unprofitable_flows(
    network: Network,
    bounds: BoundPropagation,
    series: Mapping[str, Floats],
    far: float = FAR,
    longest_chain: int = LONGEST_CHAIN,
) -> set[str]:
    """Vast flows may feed each other, as gas feeds a boiler and that a heat dump.

    Unless that pays, an optimum uses them only to serve the rest of the plant.
    """
    far_kw = far * _plant_size_kw(network, bounds)
    vast = [n for n, f in bounds.adjustable.items() if f.carriers and bounds.allowed[n] > far_kw]
    vast = [name for name in vast if name not in bounds.storing and name not in bounds.forced]
    while vast and (earning := earning_flows(network, vast, series)):
        binding = min(sorted(earning), key=bounds.allowed.__getitem__)
        if is_unlimited(bounds.allowed[binding]):
            raise InputError(
                f"the plant is unbounded: {' and '.join(sorted(earning))} can earn without limit; "
                "give a finite limit to one of them, or check the prices"
            )
        vast.remove(binding)
    capped = {name for name in vast if bounds[name] > far_kw}
    if not capped:
        return capped
    rest_kw, gains = 0.0, []
    for name, flow in network.flows.items():
        shares = [bounds.of(share) for share in flow.carriers.values()]
        if name in capped:
            ends = [abs(end) for share in shares for end in share if end]
            gains.append(max(1, *ends) / min(1, *ends))
        elif shares and not flow.is_penalty:
            rest_kw += bounds[name] * max(share.size for share in shares)
    chain_gain = math.prod(sorted(gains, reverse=True)[:longest_chain])
    bounds.cap(dict.fromkeys(capped, rest_kw * chain_gain))
    return {name for name in capped if bounds[name] * HEADROOM < bounds.typed[name]}


def _plant_size_kw(network: Network, bounds: BoundPropagation) -> float:
    """The largest load; or in a plant without any, its smallest flow."""
    sizes = {
        flow.name: bounds[flow.name] * max(bounds.of(s).size for s in flow.carriers.values())
        for flow in network.flows.values()
        if flow.carriers and not flow.is_penalty
    }
    loads = (kw for name, kw in sizes.items() if network.flows[name].fixed)
    finite = (kw for kw in sizes.values() if kw > 0 and not is_unlimited(kw))
    return max(loads, default=0.0) or min(finite, default=1.0)


def series_ceilings(network: Network, implied_bounds: Mapping[str, float]) -> dict[str, float]:
    """Where a series is nothing but a limit, the implied bound clips its far values too."""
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
        size = interval_of(stock.size, intervals).size
        sizes[name] = Interval(-size, size)
    for name, flow in network.flows.items():
        sizes[name] = Interval(0, interval_of(flow.max_kw, sizes).size)
    limits = {}
    for name, limit in network.limits.items():
        room = limit.margin.constant
        if not room > FAR * interval_of(limit.margin - room, sizes).size:
            limits[name] = limit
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
