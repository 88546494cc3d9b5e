"""A network's switches as binaries, and cuts that leave a relaxed binary little to gain.

The cuts come from the convex hull of a disjunction (Balas 1979). For a binary z, each flow x near
it is split into its parts while z is 1 and while it is 0, and each row a·x ≤ b must hold for both:

    x = x₁ + x₀,    a·x₁ ≤ b · z,    a·x₀ ≤ b · (1 − z)
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from memg_env.model.expr import ZERO, Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Flow, Limit, Role, Switch
from memg_env.utils.array_types import Floats
from memg_experiments.sizing.network import growth_of

NEGLIGIBLE_SHARE = 1e-6


def binary_of(switch: Switch) -> str:
    """The flow that is 1 when the first may run."""
    return f"{switch.first}_not_{switch.second.rpartition('.')[2]}"


def violated_binaries(network: Network, flows: Mapping[str, Floats]) -> set[str]:
    """The binaries that are fractional in relaxed schedules, or whose switch runs both ways."""
    rivals = {n: (flows[n], 1 - flows[n]) for n, flow in network.flows.items() if flow.binary}
    for switch in network.switches:
        rivals[binary_of(switch)] = flows[switch.first], flows[switch.second]
    return {
        name
        for name, pair in rivals.items()
        if np.minimum(*pair).max() > NEGLIGIBLE_SHARE * np.max(pair)
    }


def with_switch_binaries(network: Network, tightened: Iterable[str]) -> Network:
    """Each switch gets a binary, and the `tightened` binaries get cuts."""
    flows, margins = dict(network.flows), {}
    for switch in network.switches:
        name = binary_of(switch)
        runs = Expr.symbol(name)
        flows[name] = Flow(name, {}, Expr.of(1), binary=True)
        for side, (flow, share) in enumerate([(switch.first, runs), (switch.second, 1 - runs)]):
            margins[f"{name}_{side}"] = flows[flow].max_kw * share - Expr.symbol(flow)
    network = switched = _extended(network, flows, margins)
    for name in sorted(flows.keys() & set(tightened)):
        network = _extended(network, *_hull_cuts(switched, name))
    return network


def _extended(network: Network, flows: Mapping[str, Flow], margins: Mapping[str, Expr]) -> Network:
    limits = {name: Limit(margin, ZERO) for name, margin in margins.items()}
    return replace(network, flows={**network.flows, **flows}, limits={**network.limits, **limits})


def _hull_cuts(network: Network, binary: str) -> tuple[dict[str, Flow], dict[str, Expr]]:
    """The new flows x₁ and the cuts' margins, for the flows on the carriers of a binary's device.

    For a grid they imply import ≤ load · binary + charging, so it cannot feed its own export.
    """
    on = Expr.symbol(binary)
    series = set(network.series_names)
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

    known = series | while_on.keys()
    cases = []
    for margin in margins:
        if margin.symbols <= known and margin.symbols - series:
            cases += [times_on(margin), margin - times_on(margin)]
    for balance in (network.balances[carrier] for carrier in sorted(carriers)):
        if balance.symbols <= known:
            cases += [times_on(balance), -times_on(balance)]
    return products, {f"{binary}_case_{k}": case for k, case in enumerate(cases) if case}
