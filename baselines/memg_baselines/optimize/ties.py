"""Which of several equally cheap plans a controller should follow.

A solver picks among them by rounding noise, so that results would depend on the plant's units. And
on forecasts they are not equally good. So three nudges, each far below any real price difference,
make the optimum unique:

1. Pay later and earn sooner, since more will be known by then.
2. Keep the stores full rather than count on energy that is only forecast.
3. A fixed, arbitrary order for all else.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from memg_env.array_types import Floats
from memg_env.model.network import Network

DISCOUNT_AN_HOUR = 2e-5
STORED_AN_HOUR = 1e-6  # this and the next are shares of a typical price
ARBITRARY = 2e-7


class Nudges:
    def __init__(self, network: Network, variables: Sequence[Any], scenarios: int) -> None:
        hours = network.step_hours * np.array([variable.index()[-1] for variable in variables])
        self._discount = 1 - DISCOUNT_AN_HOUR * hours
        kinds = [(each.parent_component().local_name, each.index()[0]) for each in variables]
        is_stored = [kind == "stock" and network.stocks[name].has_capacity for kind, name in kinds]
        kw = np.array([_power(network, name) if kind == "flow" else 0.0 for kind, name in kinds])
        order = np.random.default_rng(0).uniform(size=len(kinds))
        shares = ARBITRARY * order * kw - STORED_AN_HOUR * np.array(is_stored)
        self._added = shares * network.typical_price * network.step_hours / scenarios

    def apply(self, cost: Floats) -> Floats:
        return cost * self._discount + self._added


def _power(network: Network, name: str) -> float:
    """The kW that one unit of the flow stands for."""
    flow = network.flows[name]
    if flow.binary and not flow.carriers:
        return network.largest_kw
    return max(map(network.magnitude_of, flow.carriers.values()), default=1.0)
