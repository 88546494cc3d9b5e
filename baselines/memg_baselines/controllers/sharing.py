"""What the limits on several flows together leave to each, as the rule plans them in turn."""

from collections.abc import Callable, Collection

import numpy as np

from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats

PLANNED_POWER = 0.85  # of a flow's own limit in later steps, which leaves room for surprises


class SharedLimits:
    """The limits that hold only these `flows` and series. In each step, call `open` first."""

    def __init__(self, network: Network, flows: Collection[str]) -> None:
        known = {*flows, *network.series_names}
        self._max_kw = {name: network.flows[name].max_kw for name in flows}
        margins = (each.margin for each in network.limits.values())
        self._margins = [margin for margin in margins if margin.symbols <= known]
        self._shares = [margin.split(flows)[0] for margin in self._margins]

    def open(self, values_of: Callable[[Expr], Floats]) -> None:
        """`values_of` gives a formula's value in each step, with the flows as planned so far."""
        self._values_of = values_of
        self._rooms = [values_of(margin) for margin in self._margins]

    def book(self, flow: str, kw: Floats) -> None:
        """Negative powers give the room back."""
        for shares, room in zip(self._shares, self._rooms, strict=True):
            if flow in shares:
                room += self._values_of(shares[flow]) * kw

    def room_kw(self, flow: str) -> Floats:
        """In each step, what the flow may add to the powers that are booked."""
        room_kw = PLANNED_POWER * self._values_of(self._max_kw[flow])
        room_kw[0] = np.inf
        for shares, room in zip(self._shares, self._rooms, strict=True):
            if flow in shares and (need := -shares[flow].constant) > 0:
                room_kw = np.minimum(room_kw, room / need)
        return room_kw
