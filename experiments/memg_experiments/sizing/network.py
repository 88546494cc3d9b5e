"""A network in which the sizes of some devices are flows, to be chosen with all the others."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from memg_env.model.expr import ZERO, Expr, is_unlimited
from memg_env.model.network import Network
from memg_env.model.primitives import Flow, Limit, Role, Switch
from memg_env.plant.assembly import Assembly
from memg_env.utils.array_types import Floats

# A unit's state as one binary, where its device states it by starts and stops.


def state_of(stock: str) -> str:
    """The binary that equals the stock's level after the step."""
    return f"{stock}_after"


def with_states(network: Network) -> Network:
    """The same plant; but a limit that holds only while a unit is on now names a single binary."""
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


IS_FIRST, IS_LAST = "sizing.is_first", "sizing.is_last"


def growth_of(device: str) -> str:
    """The flow by which a device exceeds its smallest size, as a share of its largest."""
    return f"{device}.growth"


def with_sizes(assembly: Assembly, least_shares: Mapping[str, float]) -> Network:
    """The plant has each sized device at its largest, of which it keeps at least a given share.

    In that device's equations, each term without a flow or stock is multiplied by the share. So its
    binaries become 0 or the share, and a start or an hour without load costs in proportion.
    """
    network, typed = with_states(assembly.network), with_states(assembly.as_typed)
    shares = {name: least + Expr.symbol(growth_of(name)) for name, least in least_shares.items()}
    variables = {*network.flows, *network.stocks}
    share_of = {
        name: shares[device]
        for name in (*variables, *typed.limits, *network.charges)
        if (device := name.rpartition(".")[0]) in shares
    }
    meanings = _meanings(network, share_of)

    def rewritten(name: str, formula: Expr) -> Expr:
        coefficients, given = formula.split(variables)
        terms = (scale * meanings.get(n, Expr.symbol(n)) for n, scale in coefficients.items())
        return Expr.sum(terms) + given * share_of.get(name, 1.0)

    # A limit that stands in for an idle one does not shrink with the size, but the typed one does.
    limits = {**network.limits, **{n: limit for n, limit in typed.limits.items() if n in share_of}}
    margins = {name: rewritten(name, limit.margin) for name, limit in limits.items()}
    charges = {name: rewritten(name, charge) for name, charge in network.charges.items()}
    flows, stocks = {}, {}
    for name, flow in network.flows.items():
        max_kw = rewritten(name, (typed.flows[name] if name in share_of else flow).max_kw)
        if name not in share_of or flow.is_penalty or flow.fixed:
            flows[name] = replace(flow, max_kw=max_kw)
        elif flow.binary:
            scaled, share = meanings[name], share_of[name]
            flows[name] = Flow(name, {}, Expr.of(1), binary=True)
            flows[scaled.name] = replace(flow, name=scaled.name, max_kw=Expr.of(1), binary=False)
            margins[f"{name}_allowed"] = max_kw - scaled
            margins |= _product(scaled, Expr.symbol(name), share)
        elif flow.max_kw.symbols & variables:
            flows[name] = replace(flow, max_kw=max_kw)
        else:
            flows[name] = flow
            margins[f"{name}_within_size"] = max_kw - Expr.symbol(name)
    for name, stock in network.stocks.items():
        update = rewritten(name, stock.update)
        if name not in share_of:
            stocks[name] = replace(stock, update=update)
            continue
        share, origin = share_of[name], stock.target or 0.0
        for side, sign, level in (
            ("min", 1, stock.minimum),
            ("max", -1, typed.stocks[name].maximum),
        ):
            if math.isfinite(level):
                margins[f"{name}_{side}"] = sign * (update - level * share)
        if stock.end_price:
            price = stock.end_price / network.step_hours * Expr.symbol(IS_LAST)
            charges[f"{name}_left_cost"] = price * (stock.initial * share - update)
        if stock.due:
            short, price = f"{name}_short", Expr.of(network.penalty_price / network.step_hours)
            flows[short] = Flow(short, {}, stock.due, price)
            margins[f"{name}_due"] = update + Expr.symbol(short) - stock.due * share
        stocks[name] = replace(
            stock,
            end_price=0.0,
            due=ZERO,
            initial=0.0,
            minimum=min(stock.minimum - origin, 0),
            maximum=max(stock.maximum - origin, 0),
            target=None if stock.target is None else 0.0,
            update=update - origin * share,
        )
    for name, least in least_shares.items():
        flows[growth_of(name)] = Flow(growth_of(name), {}, Expr.of(1 - least))
    is_first = (np.arange(network.episode_steps) == 0).astype(float)
    return replace(
        network,
        timetables={**network.timetables, IS_FIRST: is_first, IS_LAST: is_first[::-1]},
        flows=flows,
        stocks=stocks,
        limits={name: Limit(margin, ZERO) for name, margin in margins.items() if _binds(margin)},
        charges=charges,
    )


def _binds(margin: Expr) -> bool:
    return bool(margin) and not any(map(is_unlimited, margin.terms.values()))


def _meanings(network: Network, share_of: Mapping[str, Expr]) -> dict[str, Expr]:
    """What stands for a sized device's binaries, and for its stocks.

    A stock counts from its target and starts at 0, so that neither depends on the size.
    """
    meanings = {
        name: Expr.symbol(f"{name}_times_share")
        for name, flow in network.flows.items()
        if flow.binary and name in share_of
    }
    for name, stock in network.stocks.items():
        if name in share_of:
            origin = stock.target or 0.0
            offset = origin + (stock.initial - origin) * Expr.symbol(IS_FIRST)
            meanings[name] = Expr.symbol(name) + offset * share_of[name]
    return meanings


def _product(product: Expr, binary: Expr, share: Expr) -> dict[str, Expr]:
    """McCormick's margins for product = binary · share."""
    least, rest = share.constant, share - product
    margins = [binary - product, product - least * binary]
    margins += [1 - binary - rest, rest - least * (1 - binary)]
    return {f"{product.name}_{k}": margin for k, margin in enumerate(margins)}


# A network's switches as binaries, and inequalities that leave a relaxed binary little to gain.


NEGLIGIBLE_SHARE = 1e-6


def binary_of(switch: Switch) -> str:
    """The flow that is 1 when the first may run."""
    return f"{switch.first}_not_{switch.second.rpartition('.')[2]}"


def broken_choices(network: Network, flows: Mapping[str, Floats]) -> set[str]:
    """The binaries that relaxed schedules split, and those of the switches that they break."""
    rivals = {binary_of(s): (flows[s.first], flows[s.second]) for s in network.switches}
    rivals = {n: (flows[n], 1 - flows[n]) for n, f in network.flows.items() if f.binary} | rivals
    return {
        name
        for name, pair in rivals.items()
        if np.minimum(*pair).max() > NEGLIGIBLE_SHARE * np.max(pair)
    }


def with_choices(network: Network, tightened: Iterable[str]) -> Network:
    """Each switch gets a binary, and the `tightened` binaries get further inequalities."""
    flows, margins = dict(network.flows), {}
    for switch in network.switches:
        runs = Expr.symbol(name := binary_of(switch))
        flows[name] = Flow(name, {}, Expr.of(1), binary=True)
        for side, (flow, share) in enumerate([(switch.first, runs), (switch.second, 1 - runs)]):
            margins[f"{name}_{side}"] = flows[flow].max_kw * share - Expr.symbol(flow)
    network = switched = _extended(network, flows, margins)
    for name in sorted(flows.keys() & set(tightened)):
        network = _extended(network, *_both_cases(switched, name))
    return network


def _extended(network: Network, flows: Mapping[str, Flow], margins: Mapping[str, Expr]) -> Network:
    limits = {name: Limit(margin, ZERO) for name, margin in margins.items()}
    return replace(network, flows={**network.flows, **flows}, limits={**network.limits, **limits})


def _both_cases(network: Network, binary: str) -> tuple[dict[str, Flow], dict[str, Expr]]:
    """Split the flows around a device into their parts while its binary is 1 and while it is 0.

    Each part must balance and keep the limits by itself (Balas's disjunctive hull). For a grid that
    implies import ≤ load · binary + charging, so it cannot feed its own export.
    """
    on, series = Expr.symbol(binary), set(network.series_names)
    device = network.flows[binary].device
    carriers = {c for f in network.flows.values() if f.device == device for c in f.carriers}
    near = [f for f in network.flows.values() if f.device == device or carriers & f.carriers.keys()]
    growths = {growth_of(flow.device) for flow in near}
    near += [f for name, f in network.flows.items() if name in growths and f not in near]

    products, while_on, margins = {}, {binary: on}, []
    for flow in near:
        if flow.name == binary:
            continue
        if flow.fixed and flow.max_kw.symbols <= series:
            while_on[flow.name] = flow.max_kw * on
            continue
        if flow.fixed and min(flow.max_kw.terms.values(), default=0) < 0:
            continue  # it may be negative, so its carriers get no inequality
        part = while_on[flow.name] = Expr.symbol(f"{flow.name}_while_{binary}")
        role = Role.SURPLUS if flow.is_penalty else Role.PLANT  # a penalty has no limit
        products[part.name] = Flow(part.name, {}, flow.max_kw, role=role)
        margins.append(Expr.symbol(flow.name))
        if not flow.is_penalty:
            margins.append(flow.max_kw - Expr.symbol(flow.name))
    margins += [limit.margin for limit in network.limits.values()]

    def times_on(formula: Expr) -> Expr:
        coefficients, given = formula.split(while_on)
        return Expr.sum(scale * while_on[n] for n, scale in coefficients.items()) + given * on

    known, cases = series | while_on.keys(), []
    for margin in margins:
        if margin.symbols <= known and margin.symbols - series:
            cases += [times_on(margin), margin - times_on(margin)]
    for balance in (network.balances[carrier] for carrier in sorted(carriers)):
        if balance.symbols <= known:
            cases += [times_on(balance), -times_on(balance)]
    return products, {f"{binary}_case_{k}": case for k, case in enumerate(cases) if case}
