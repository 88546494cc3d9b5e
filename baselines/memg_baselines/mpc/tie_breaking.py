"""Which of several equally cheap plans a controller should follow.

A solver picks among them by rounding noise, so that results would depend on the plant's units. And
on forecasts they are not equally good. So the costs are perturbed, each time by far less than any
real price difference, which makes the optimum unique:

1. Pay later and earn sooner, since more will be known by then.
2. Keep the stores full rather than count on energy that is only forecast. Under a peak charge this
   comes first, as a store that is drained early cannot meet a surprise.
3. A fixed, arbitrary order for all else. It follows the order of the LP's columns.

What is owed, such as a car's energy, is delivered early unless waiting gains something, since
further cars may come.

Free energy that is here now is also worth a little more than the same in a forecast. That is
enough to outweigh what keeping it loses, so that none is let go in the hope of more.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Role
from memg_env.utils.array_types import Floats

DISCOUNT_AN_HOUR = 2e-5
STORED_AN_HOUR = 1e-6  # this and the next four are shares of a typical price
ARBITRARY = 2e-7
IN_HAND = 2e-5
RESERVE_AN_HOUR = 1e-4
OWED_AN_HOUR = 1e-3


class TieBreakingCosts:
    """The perturbation of each of an LP's columns, given as their Pyomo `variables`."""

    def __init__(self, network: Network, variables: Sequence[Any], scenarios: int) -> None:
        self._step = np.array([variable.index()[-1] for variable in variables])
        self._discount = 1 - DISCOUNT_AN_HOUR * network.step_hours * self._step
        kinds = [(each.parent_component().local_name, each.index()[0]) for each in variables]
        is_stored = [kind == "stock" and network.stocks[name].has_capacity for kind, name in kinds]
        kw = np.array([_power(network, name) if kind == "flow" else 0.0 for kind, name in kinds])
        order = np.random.default_rng(0).uniform(size=len(kinds))
        stored = RESERVE_AN_HOUR if network.peaks else STORED_AN_HOUR
        shares = ARBITRARY * order * kw - stored * np.array(is_stored)
        owed = {name for formula in owed_energy(network).values() for name in formula.symbols}
        shares += OWED_AN_HOUR * np.array(
            [kind == "stock" and name in owed for kind, name in kinds]
        )
        unit = network.typical_price * network.step_hours / scenarios
        self._added = shares * unit
        is_free = [kind == "flow" and _is_free(network, name) for kind, name in kinds]
        self._in_hand = in_hand_price(network) * network.step_hours / scenarios * kw * is_free

    def apply(self, cost: Floats, now: int) -> Floats:
        return cost * self._discount + self._added - self._in_hand * (self._step == now)


def owed_energy(network: Network) -> dict[str, Expr]:
    """The excesses that are energy, such as what a car leaves without, and not money."""
    return {n: each for n, each in network.excesses.items() if network.flows[n].unit == "kwh"}


def in_hand_price(network: Network) -> float:
    """Storing a surplus early costs only the wear on what the store then loses."""
    moves = {n for s in network.stocks.values() if s.has_capacity for n in s.update.symbols}
    prices = (
        flow.price.constant
        for name, flow in network.flows.items()
        if name in moves and flow.role is Role.PLANT
    )
    return max(prices, default=0.0) / 2 + IN_HAND * network.typical_price


def _is_free(network: Network, name: str) -> bool:
    """Whether it is a source that the weather limits, and that is lost unless it is used."""
    flow = network.flows[name]
    gives = all(share.constant > 0 for share in flow.carriers.values())
    is_weather = not flow.max_kw.symbols.isdisjoint(network.sampled)
    return is_weather and gives and flow.role is Role.PLANT


def _power(network: Network, name: str) -> float:
    """The kW that one unit of the flow stands for."""
    flow = network.flows[name]
    if flow.binary and not flow.carriers:
        return network.largest_kw
    return max(map(network.magnitude_of, flow.carriers.values()), default=1.0)
