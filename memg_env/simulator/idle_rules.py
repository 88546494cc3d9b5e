"""What the kernel needs to know to run idle devices; see `kernel/idle.py`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Action, Role
from memg_env.simulator.slots import SlotArray, slot
from memg_env.simulator.viable_bounds import find_reservoir
from memg_env.utils.array_types import Floats

PAYBACK_HOURS = 24  # of running at the present prices, which must repay a start and a stop
RETURN_PRICES = 10  # times the dearest energy: enough for any losses, and short of a peak's price


def load_limits(network: Network) -> dict[str, Expr]:
    """By slot, the formulas that limit an idle unit's load from above, and then from below."""
    return {
        slot("follows", action.name, k): kw
        for action in network.actions
        if action.following
        for k, kw in enumerate(action.following.most_kw + action.following.reserve_kw)
    }


@dataclass(frozen=True)
class IdleRules:
    network: Network
    column_of: Mapping[str, int]
    units: Mapping[str, float]  # of the columns that are not in kW
    space: SlotArray
    bonus_shares: Floats

    def of(self, action: Action) -> tuple[float, ...]:
        """The last fields of its `ACTION` record."""
        network = self.network
        flows = network.flows[action.positive], network.flows[action.flows[-1]]
        is_plant = all(f.role is Role.PLANT and f.carriers and not f.binary for f in flows)
        stands_by = is_plant and find_reservoir(network, action) is not None
        is_flexible = is_plant and bool(stands_by or action.idle)
        takes = (is_flexible and all(s.constant < 0 for s in f.carriers.values()) for f in flows)
        # Stores go before rooms, and otherwise the first name goes first.
        rank = sum(other.name < action.name for other in network.actions) / len(network.actions)
        standby_share = 1.0 + 0.01 * rank + 0.1 * (not stands_by)
        lead = network.lead_steps(action) * stands_by, -math.inf
        return (
            False,
            stands_by,
            *takes,
            *self._following(action),
            standby_share,
            self._return_price,
            *lead,
        )

    def _following(self, action: Action) -> tuple[float, ...]:
        if action.following is None or action.overrun is None:
            return (0,) * 12
        most_kw, start, stop, reserve_kw, min_load_kw = action.following
        load, overrun = self.column_of[action.positive], self.column_of[action.overrun]
        prices = {n: self.network.flows[n].price.constant for n in (start, stop) if n}
        spread = sum(prices.values()) * self.network.step_hours / PAYBACK_HOURS
        switches = [self.column_of[name] for name in prices] or [0, 0]
        changes = [(spread - price) / self.units[name] for name, price in prices.items()] or [0, 0]
        limits = self.space.position(slot("follows", action.name, 0)), len(most_kw)
        shares, reserves = self.bonus_shares[[load, overrun]], (len(reserve_kw), min_load_kw, 0.0)
        return (overrun, *switches, *limits, *shares, *changes, *reserves)

    @cached_property
    def _return_price(self) -> float:
        network = self.network
        prices, _ = Expr.sum(network.costs.values()).split(network.flows)
        flows = (network.flows[name] for name in prices)
        powers = (flow for flow in flows if flow.carriers and flow.unit == "kw" and not flow.binary)
        energy = (flow for flow in powers if not flow.is_penalty)
        return RETURN_PRICES * max(
            (network.magnitude_of(prices[f.name]) for f in energy), default=0.0
        )
