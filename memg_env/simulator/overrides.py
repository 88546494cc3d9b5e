"""Where a device did not do what its action asked, and why, as derived from the finished steps."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.primitives import ASKED, Action, Cap, Excess, Stock
from memg_env.simulator.viable_bounds import Reservoir, find_reservoir
from memg_env.utils.array_types import Floats

OVERRIDE = "override."
NOTICEABLE = 2e-5  # of a flow's size, or of the largest request: less is rounding

Values = Mapping[str, Floats]


def overrides(
    network: Network, values: Values, actions: Floats, viable: Floats
) -> dict[str, Floats]:
    """A column `override.ACTION.REASON_kw` for each reason that applied in some step.

    An action's columns add up to the power that it got less the power that it asked for, both in
    the direction of a positive action. `actions` is [step, action], and NaN where none was given.
    """
    columns: dict[str, Floats] = {}
    for index, action in enumerate(network.actions):
        share = actions[:, index].clip(-1, 1)
        for reason, kw in _Request(network, action, values, share).explain(viable[:, index]):
            if kw.any():
                name = f"{OVERRIDE}{action.name}.{reason}_kw"
                columns[name] = columns.get(name, 0.0) + kw
    return columns


class _Request:
    """One action over an episode."""

    def __init__(self, network: Network, action: Action, values: Values, share: Floats) -> None:
        self._network, self._action, self._values, self._share = network, action, values, share
        lowest_kw, idle_kw, highest_kw = action.request_range(network.flows, values)
        self._range_kw = lowest_kw * (action.negative is not None), highest_kw
        extreme_kw = np.where(share > 0, highest_kw, self._range_kw[0])
        self._asked_kw = idle_kw + np.abs(share) * (extreme_kw - idle_kw)
        self._got_kw = values[action.positive] + sum(
            sign * values[name]
            for name, sign in ((action.overrun, 1), (action.negative, -1))
            if name
        )
        is_left_to_env = np.isnan(share) | ((share == 0) & bool(action.following))
        self._asked_kw = np.where(is_left_to_env, self._got_kw, self._asked_kw)
        size_kw = max(network.magnitudes[action.positive], network.largest_request_kw / 5)
        self._tolerance_kw = NOTICEABLE * size_kw

    def explain(self, viable: Floats) -> Iterator[tuple[str, Floats]]:
        """A store's clips come first, as in the env. The first rule that binds gets the rest."""
        kw = self._asked_kw
        is_power = self._network.flows[self._action.positive].carriers
        if not is_power or not self._noticed(self._got_kw - kw).any():
            return
        if reservoir := find_reservoir(self._network, self._action):
            stock = reservoir.stock
            within = self._clipped(reservoir, kw, stock.minimum, stock.maximum, viable[:, 2])
            yield "full", self._noticed(np.minimum(within - kw, 0))
            yield "empty", self._noticed(np.maximum(within - kw, 0))
            kw = self._clipped(reservoir, within, *viable.T)
            yield "due_level", self._noticed(kw - within)
        rest_kw = self._noticed(self._got_kw - kw)
        if reservoir:
            is_early = (rest_kw > 0) & self._is_due_soon(reservoir.stock)
            yield "due_level", rest_kw * is_early
            rest_kw = np.where(is_early, 0.0, rest_kw)
            returns = self._is_returning(reservoir, rest_kw)
            yield "return", rest_kw * returns
            rest_kw = np.where(returns, 0.0, rest_kw)
        for reason, applies in self._reasons(np.sign(rest_kw), kw):
            if not rest_kw.any():
                return
            yield reason, rest_kw * applies
            rest_kw = np.where(applies, 0.0, rest_kw)

    def _noticed(self, kw: Floats) -> Floats:
        return np.where(np.abs(kw) > self._tolerance_kw, kw, 0.0)

    def _clipped(
        self, reservoir: Reservoir, kw: Floats, lowest: Any, highest: Any, drift: Floats
    ) -> Floats:
        stock, fill_gain, drain_gain, _ = reservoir
        drifted = stock.retention * self._values[stock.name] + drift
        level = drifted + kw * np.where(kw > 0, fill_gain, drain_gain)
        change = np.minimum(np.maximum(level, lowest), highest) - drifted
        clipped: Floats = change / np.where(change > 0, fill_gain, drain_gain)
        return np.where(np.isnan(self._share), kw, clipped.clip(*self._range_kw))

    def _is_due_soon(self, stock: Stock) -> Any:
        """Whether an idle store lies below a level that is due within its lead time."""
        due = np.append(
            stock.due.evaluate(self._values) + 0 * self._share, [0.0] * stock.lead_steps
        )
        soon = (due[ahead:][: len(self._share)] for ahead in range(stock.lead_steps))
        is_below = np.any([self._values[stock.name] < level for level in soon], axis=0)
        return (self._share == 0) & is_below

    def _is_returning(self, reservoir: Reservoir, rest_kw: Floats) -> Any:
        """Whether an idle store makes up for what it has given or taken unasked."""
        is_idle = self._share == 0
        unasked_kw = rest_kw * is_idle * (rest_kw * self._got_kw > 0)
        gain = unasked_kw * np.where(unasked_kw > 0, reservoir.fill_gain, reservoir.drain_gain)
        before = gain.cumsum() - gain
        taken_over = np.maximum.accumulate(np.arange(len(gain)) * ~is_idle)
        lent_kw = self._noticed((before[taken_over] - before) / reservoir.fill_gain)
        return lent_kw * unasked_kw > 0

    def _reasons(self, direction: Floats, asked_kw: Floats) -> Iterator[tuple[str, Any]]:
        """Each with the steps in which it keeps the power on that side of the request."""
        network, action = self._network, self._action
        for name, limit in network.limits.items():
            is_own = name.rpartition(".")[0] == network.flows[action.positive].device
            if isinstance(limit, Excess) or (is_own and action.holds):
                continue
            for flow, sign in zip(action.flows, (1, -1), strict=False):
                is_cut = (direction == -sign) & (sign * asked_kw > 0)
                if flow in limit.margin.symbols and is_cut.any():
                    is_upper = limit.margin.coefficient(flow).evaluate(self._values) < 0
                    yield self._limit_reason(name), is_cut & is_upper & self._binds(limit.margin)
        for hold in action.holds:
            yield hold.reason, (direction == hold.direction) & self._binds(hold.margin)

        # The balance: what was turned down had no supply or no taker, and the rest was needed.
        is_positive = (asked_kw > 0) | ((asked_kw == 0) & (self._got_kw > 0))
        gives = np.where(is_positive, *(self._gives(action.flows[k]) for k in (0, -1)))
        is_cut = np.abs(self._got_kw) < np.abs(asked_kw)
        yield "balance", is_cut
        yield "demand", gives
        yield "surplus", True

    def _gives(self, flow: str) -> bool:
        shares = self._network.flows[flow].carriers.values()
        return any(sum(share.terms.values()) > 0 for share in shares)

    def _limit_reason(self, name: str) -> str:
        limit, network = self._network.limits[name], self._network
        if isinstance(limit, Cap):
            return "limit" if limit.margin.symbols.isdisjoint(network.outages) else "outage"
        return name.rpartition(".")[2].removesuffix("_kw")

    def _binds(self, margin: Expr) -> Any:
        values = {**self._values, ASKED.name: self._asked_kw}
        return margin.evaluate(values) <= NOTICEABLE * self._network.magnitude_of(margin)
