"""A network in which the sizes of some devices are flows, to be chosen with all the others.

Each sized device is lowered at its largest size. Its equations a·x ≤ b then become a·x ≤ b · share,
where share = size / largest size. That is their perspective, and is linear in the share. A binary
becomes binary · share, which McCormick's envelope states exactly.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from memg_env.model.expr import ZERO, Expr, is_unlimited
from memg_env.model.network import Network
from memg_env.model.primitives import Equation, Flow, Limit, Stock
from memg_env.plant.assembly import Assembly

# Timetables that are 1 in an episode's first step, and in its last.
IS_FIRST, IS_LAST = "sizing.is_first", "sizing.is_last"


def growth_of(device: str) -> str:
    """The flow by which a device exceeds its smallest size, as a share of its largest."""
    return f"{device}.growth"


def state_of(stock: str) -> str:
    """The binary that equals a unit's on/off stock after the step."""
    return f"{stock}_after"


def with_sizes(assembly: Assembly, least_shares: Mapping[str, float]) -> Network:
    """`assembly` has each sized device at its largest, of which it keeps at least a given share."""
    return _SizedNetwork(assembly, least_shares).build()


class _SizedNetwork:
    """Rewrites a network's limits, charges, flows and stocks for variable sizes."""

    def __init__(self, assembly: Assembly, least_shares: Mapping[str, float]) -> None:
        self._network = network = _with_states(assembly.network)
        # An implied bound, which replaces "no limit", must not shrink with the size. So a sized
        # device takes its limits as they were typed.
        self._typed = _with_states(assembly.as_typed)
        self._least_shares = least_shares
        self._variables = {*network.flows, *network.stocks}
        self._share_of: dict[str, Expr] = {}  # for all that belongs to a sized device
        for name in (*self._variables, *self._typed.limits, *network.charges):
            device = name.rpartition(".")[0]
            if device in least_shares:
                self._share_of[name] = least_shares[device] + Expr.symbol(growth_of(device))
        self._substitutes = _substitutes(network, self._share_of)
        self._flows: dict[str, Flow] = {}
        self._margins: dict[str, Expr] = {}  # each must not be negative
        self._charges: dict[str, Expr] = {}

    def build(self) -> Network:
        network = self._network
        typed_limits = {n: limit for n, limit in self._typed.limits.items() if n in self._share_of}
        for name, limit in {**network.limits, **typed_limits}.items():
            self._margins[name] = self._rewritten(name, limit.margin)
            if isinstance(limit, Equation):
                self._margins[f"{name}_reversed"] = -self._margins[name]
        for name, charge in network.charges.items():
            self._charges[name] = self._rewritten(name, charge)
        for name, flow in network.flows.items():
            self._add_flow(name, flow)
        stocks = {name: self._sized_stock(name, stock) for name, stock in network.stocks.items()}
        for device, least in self._least_shares.items():
            self._flows[growth_of(device)] = Flow(growth_of(device), {}, Expr.of(1 - least))
        is_first = (np.arange(network.episode_steps) == 0).astype(float)
        return replace(
            network,
            timetables={**network.timetables, IS_FIRST: is_first, IS_LAST: is_first[::-1]},
            flows=self._flows,
            stocks=stocks,
            limits={
                name: Limit(each, ZERO) for name, each in self._margins.items() if _binds(each)
            },
            charges=self._charges,
        )

    def _rewritten(self, owner: str, formula: Expr) -> Expr:
        """With the substitutes, and with its constant part times its owner's share."""
        coefficients, constant = formula.split(self._variables)
        terms = (
            scale * self._substitutes.get(name, Expr.symbol(name))
            for name, scale in coefficients.items()
        )
        return Expr.sum(terms) + constant * self._share_of.get(owner, 1.0)

    def _add_flow(self, name: str, flow: Flow) -> None:
        is_sized = name in self._share_of
        max_kw = self._rewritten(name, (self._typed.flows[name] if is_sized else flow).max_kw)
        if not is_sized or flow.is_penalty or flow.fixed:
            self._flows[name] = replace(flow, max_kw=max_kw)
        elif flow.binary:  # so that a start, or an hour without load, costs in proportion
            scaled = self._substitutes[name]
            self._flows[name] = Flow(name, {}, Expr.of(1), binary=True)
            self._flows[scaled.name] = replace(
                flow, name=scaled.name, max_kw=Expr.of(1), binary=False
            )
            self._margins[f"{name}_allowed"] = max_kw - scaled
            self._margins |= _mccormick(scaled, Expr.symbol(name), self._share_of[name])
        elif flow.max_kw.symbols & self._variables:
            self._flows[name] = replace(flow, max_kw=max_kw)
        else:
            self._flows[name] = flow
            self._margins[f"{name}_within_size"] = max_kw - Expr.symbol(name)

    def _sized_stock(self, name: str, stock: Stock) -> Stock:
        """Its bounds, its end price and its due level become limits, charges and flows."""
        network = self._network
        level = self._rewritten(name, stock.update)
        if name not in self._share_of:
            return replace(stock, update=level)
        share = self._share_of[name]
        maximum = self._typed.stocks[name].maximum
        if math.isfinite(stock.minimum):
            self._margins[f"{name}_min"] = level - stock.minimum * share
        if math.isfinite(maximum):
            self._margins[f"{name}_max"] = -(level - maximum * share)
        if stock.end_prices:  # in cycles both are the stated one, which is 0 before the last step
            end_price = Expr.symbol(stock.end_prices[0]) / network.step_hours
            self._charges[f"{name}_end_cost"] = end_price * (stock.initial * share - level)
        if stock.due:
            short = f"{name}_short"
            penalty = Expr.of(network.penalty_price / network.step_hours)
            self._flows[short] = Flow(short, {}, stock.due, penalty)
            self._margins[f"{name}_due"] = level + Expr.symbol(short) - stock.due * share
        origin = stock.target or 0.0
        return replace(
            stock,
            end_prices=None,
            due=ZERO,
            initial=0.0,
            minimum=min(stock.minimum - origin, 0),
            maximum=max(stock.maximum - origin, 0),
            target=None if stock.target is None else 0.0,
            update=level - origin * share,
        )


def _with_states(network: Network) -> Network:
    """The same plant, with a binary for each committed unit's on/off state.

    A device states unit commitment by starts and stops. Here, a limit that holds only while the
    unit is on names a single binary, on which `disjunctions` can split.
    """
    flows, limits = dict(network.flows), dict(network.limits)
    binaries = {name for name, flow in flows.items() if flow.binary}
    for name, stock in network.stocks.items():
        change = stock.update - Expr.symbol(name)
        is_toggled = change.symbols <= binaries and sorted(change.terms.values()) == [-1, 1]
        if not is_toggled or stock.size != Expr.of(1):
            continue
        flows[state_of(name)] = Flow(state_of(name), {}, Expr.of(1), binary=True)
        zero = Expr.symbol(state_of(name)) - stock.update
        for key, limit in limits.items():
            if key.rpartition(".")[0] == name.rpartition(".")[0]:
                margin = limit.margin + limit.margin.coefficient(name) * zero
                limits[key] = replace(limit, margin=margin)
        limits |= {f"{name}_at_least": Limit(zero, ZERO), f"{name}_at_most": Limit(-zero, ZERO)}
    return replace(network, flows=flows, limits=limits)


def _binds(margin: Expr) -> bool:
    return bool(margin) and not any(map(is_unlimited, margin.terms.values()))


def _substitutes(network: Network, share_of: Mapping[str, Expr]) -> dict[str, Expr]:
    """What stands for a sized device's binaries, and for its stocks.

    A stock counts from its target and starts at 0, so that neither depends on the size.
    """
    substitutes = {
        name: Expr.symbol(f"{name}_times_share")
        for name, flow in network.flows.items()
        if flow.binary and name in share_of
    }
    for name, stock in network.stocks.items():
        if name in share_of:
            origin = stock.target or 0.0
            offset = origin + (stock.initial - origin) * Expr.symbol(IS_FIRST)
            substitutes[name] = Expr.symbol(name) + offset * share_of[name]
    return substitutes


def _mccormick(product: Expr, binary: Expr, share: Expr) -> dict[str, Expr]:
    """The margins of McCormick's envelope for product = binary · share."""
    least, rest = share.constant, share - product
    margins = [binary - product, product - least * binary]
    margins += [1 - binary - rest, rest - least * (1 - binary)]
    return {f"{product.name}_{k}": margin for k, margin in enumerate(margins)}
