"""Laying out the limits that the kernel applies without a row of its LP."""

from collections.abc import Mapping

import numpy as np

from memg_env.kernel.arrays import CAP
from memg_env.kernel.linear_program import Records
from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Cap
from memg_env.simulator.slots import Slots, slot


def request_caps(network: Network) -> dict[str, Cap]:
    """The cap of a flow that no action requests stays a row."""
    requested = {name for action in network.actions for name in action.flows}
    limits = network.limits.items()
    return {n: each for n, each in limits if isinstance(each, Cap) and each.flow in requested}


def cap_formulas(network: Network, units: Mapping[str, float]) -> dict[str, Expr]:
    formulas = {}
    for name, cap in request_caps(network).items():
        formulas[slot("cap", name)] = (cap.margin + Expr.symbol(cap.flow)) * units.get(cap.flow, 1)
        if cap.slack_hours is not None:
            formulas[slot("slack_hours", name)] = cap.slack_hours
    return formulas


def cap_rules(network: Network, column_of: Mapping[str, int], space: Slots) -> Records:
    rules = [
        (column_of[cap.flow], *(space.position(slot(kind, n)) for kind in ("cap", "slack_hours")))
        for n, cap in request_caps(network).items()
    ]
    return np.array(rules, CAP)
