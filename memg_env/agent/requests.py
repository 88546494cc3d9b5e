"""From powers as a controller names them to the flows that actions request."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from memg_env.model.expr import ZERO, Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Action, Equation
from memg_env.utils.errors import InputError, suggest

UNIT_POWERS = ("input_kw", "output_kw")  # how the reports of a unit's powers end


class LoadCurve(NamedTuple):
    """One of a unit's powers, at each load between which it is linear."""

    flow: str  # which requests the load
    loads_kw: tuple[Expr, ...]
    powers_kw: tuple[Expr, ...]

    @property
    def symbols(self) -> set[str]:
        return {name for each in self.loads_kw + self.powers_kw for name in each.symbols}

    def load_for(self, kw: float, values: Mapping[str, float]) -> float:
        """The least load that gives this power, or else comes nearest."""
        loads, powers = (np.array([e.evaluate(values) for e in each], float) for each in self[1:])
        kw = min(kw, powers.max())
        above = int((powers >= kw).argmax())
        segment = slice(max(above - 1, 0), above + 1)
        return float(np.interp(kw, powers[segment], loads[segment]))


def load_curves(network: Network) -> dict[str, LoadCurve]:
    """For each power of a unit that one action decides, by its column without the `_kw`."""
    actions = {action.positive: action for action in network.actions + network.optional_actions}
    curves = {}
    for name, formula in network.reports.items():
        deciding = [actions[flow] for flow in formula.symbols if flow in actions]
        if name.endswith(UNIT_POWERS) and len(deciding) == 1:
            curves[name.removesuffix("_kw")] = _curve(network, deciding[0], formula)
    return curves


def _curve(network: Network, action: Action, power: Expr) -> LoadCurve:
    """A part-load curve's equation is Σ share · weight = load. At a point, one weight is full."""
    load, flows = action.positive, network.flows
    points = [{load: flows[load].max_kw}]
    for limit in network.limits.values() if load in network.tied else ():
        if isinstance(limit, Equation) and load in limit.margin.symbols:
            factors, _ = limit.margin.split(flows)
            shares = {n: -each.constant / factors[load].constant for n, each in factors.items()}
            weights = sorted((n for n in shares if shares[n] > 0), key=shares.__getitem__)
            points = [{load: shares[n] * flows[n].max_kw, n: flows[n].max_kw} for n in weights]
    gains, _ = power.split(flows)
    powers = (Expr.sum(gains.get(name, ZERO) * kw for name, kw in at.items()) for at in points)
    return LoadCurve(load, (ZERO, *(at[load] for at in points)), (ZERO, *powers))


def requested_flows(
    network: Network,
    curves: Mapping[str, LoadCurve],
    powers_kw: Mapping[str, float],
    values: Mapping[str, float],
) -> dict[str, float]:
    """A power may be named as its flow, or as its column in the episode table."""
    driven = [name for action in network.actions for name in action.flows]
    flows_kw: dict[str, float] = {}
    for given, kw in powers_kw.items():
        name = given if given in driven else given.removesuffix("_kw")
        flow = curves[name].flow if name in curves else name
        if flow not in driven:
            for action in (a for a in network.optional_actions if flow in a.flows):
                raise InputError(
                    f"no action requests {given!r}: the env dispatches it, unless `control` "
                    f"names {action.name}"
                )
            known = [*driven, *(n for n, curve in curves.items() if curve.flow in driven)]
            raise InputError(f"no action requests {given!r}; {suggest(name, known)}")
        if flow in flows_kw:
            raise InputError(f"{given}: another power of that device is requested too; give one")
        if name in curves:
            for lacking in sorted(curves[name].symbols - values.keys()):
                raise InputError(f"a request of {given} needs {lacking}, which is not observed")
            kw = curves[name].load_for(kw, values)
        flows_kw[flow] = kw
    return flows_kw
