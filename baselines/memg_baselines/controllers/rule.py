"""An operator's rules of thumb."""

import numpy as np
from numpy.typing import ArrayLike

from memg_baselines.optimize.matrix import Floats
from memg_env import Situation, Task
from memg_env.model.primitives import Flow
from memg_env.simulator.merit_order import MeritOrder
from memg_env.simulator.reach import Reservoir, find_reservoir


class Rule:
    """Buys in the cheapest hours left and sells in the dearest, device by device, with no solver.

    1. Estimate each carrier's price in the hours ahead from the tariff, the forecasts and the merit
       order. Spare PV makes an hour free.
    2. For a store or a shifted load, pick the break-even price at which filling in all cheaper
       hours and draining in all dearer ones ends on target, losses and fees counted.
    3. Cut a load when that saves more than the fee and the rebound will cost.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        network = task.network
        self._merit_order = MeritOrder(network)
        self._reservoirs = {a.name: find_reservoir(network, a) for a in network.actions}
        self._echoes = {a.name: _echo(task, a.positive) for a in network.actions}

    def act(self, observation: ArrayLike) -> Floats:
        network, situation = self._task.network, self._task.decode(observation)
        outlook = _Outlook(self._task, situation, self._merit_order)
        flows_kw: dict[str, float] = {}
        for action in network.actions:
            flows = [network.flows[name] for name in action.flows]
            if reservoir := self._reservoirs[action.name]:
                powers = outlook.trade(reservoir, *flows)
                flows_kw.update(zip(action.flows, powers, strict=True))
            elif outlook.pays(flows[0], self._echoes[action.name]):
                flows_kw[action.positive] = outlook.limit_kw(flows[0])[0]
        return self._task.request(situation, flows_kw)


class _Outlook:
    """The hours ahead, as the operator expects them."""

    def __init__(self, task: Task, situation: Situation, merit_order: MeritOrder) -> None:
        network = self._network = task.network
        self._situation = situation
        steps = self._steps = min(network.day_steps, network.episode_steps - situation.step)
        ahead = slice(situation.step, situation.step + steps)
        self._values = situation.outlook | {n: at[ahead] for n, at in network.timetables.items()}
        self._values |= {name: np.zeros(steps) for name in network.stocks}
        flows_kw, self._prices = merit_order.dispatch(self._values, steps)
        self._paid_kw = {carrier: np.zeros(steps) for carrier in network.carriers}
        self._spare_kw = {carrier: np.zeros(steps) for carrier in network.carriers}
        for name, kw in flows_kw.items():
            flow = network.flows[name]
            is_free = len(flow.carriers) == 1 and not flow.max_kw.symbols.isdisjoint(
                network.sampled
            )
            for carrier, share in flow.carriers.items():
                if is_free:
                    self._spare_kw[carrier] += flow.max_kw.evaluate(self._values) - kw
                else:
                    self._paid_kw[carrier] += np.maximum(share.evaluate(self._values) * kw, 0)

    def cost(self, flow: Flow) -> Floats:
        """Per kWh of the flow, with what it takes and gives at market prices."""
        cost = np.zeros(self._steps) + flow.price.evaluate(self._values)
        for carrier, share in flow.carriers.items():
            cost -= share.evaluate(self._values) * self._prices[carrier]
        return cost

    def limit_kw(self, flow: Flow) -> Floats:
        """No more than there is to replace, nor than there is to spare of what is free."""
        limit_kw = np.zeros(self._steps) + flow.max_kw.evaluate(self._values)
        for carrier, share in flow.carriers.items():
            if share.constant > 0:
                limit_kw = np.minimum(limit_kw, self._paid_kw[carrier] / share.constant)
            elif share.constant < 0:
                spare_kw = np.where(self._spare_kw[carrier] > 0, self._spare_kw[carrier], np.inf)
                limit_kw = np.minimum(limit_kw, spare_kw / -share.constant)
        return limit_kw

    def pays(self, flow: Flow, echo: dict[str, Floats]) -> bool:
        later = sum(
            kw[: self._steps] @ self.cost(self._network.flows[name]) for name, kw in echo.items()
        )
        return bool(self.cost(flow)[0] + later < 0)

    def trade(self, reservoir: Reservoir, fill: Flow, drain: Flow) -> tuple[float, float]:
        """The present step's powers under the break-even price."""
        stock, network = reservoir.stock, self._network
        level = self._situation.stocks[stock.name]
        today = network.day_steps - self._situation.step % network.day_steps
        steps = today if stock.daily else self._steps
        fill_kw, drain_kw = self.limit_kw(fill)[:steps], self.limit_kw(drain)[:steps]
        # Start from draining in every step. Each option then adds to the final level at a price:
        # filling in a step, or not draining in it. Among equals, the present step acts first.
        prices = np.concatenate(
            [
                -self.cost(drain)[:steps][::-1] / reservoir.drain_gain,
                self.cost(fill)[:steps] / reservoir.fill_gain,
            ]
        )
        sizes = np.concatenate(
            [drain_kw[::-1] * reservoir.drain_gain, fill_kw * reservoir.fill_gain]
        )
        target = level if stock.target is None else stock.target
        needed = target - level * stock.retention**steps + sizes[:steps].sum()
        order = prices.round(6).argsort(kind="stable")
        taken = np.empty_like(sizes)
        taken[order] = np.diff(sizes[order].cumsum().clip(max=max(needed, 0)), prepend=0)
        return taken[steps] / reservoir.fill_gain, drain_kw[0] - taken[
            steps - 1
        ] / reservoir.drain_gain


def _echo(task: Task, flow: str) -> dict[str, Floats]:
    """The fixed flows that 1 kW of `flow` sets off over the next day, such as a rebound."""
    network = task.network
    followers = [
        f for f in network.flows.values() if f.fixed and f.max_kw.symbols <= network.stocks.keys()
    ]
    rest = dict.fromkeys(
        [*network.inputs, *network.timetables, *network.flows, *network.stocks], 0.0
    )
    state = rest | {flow: 1.0}
    echo = {follower.name: np.zeros(network.day_steps) for follower in followers}
    for step in range(1, network.day_steps):
        state = rest | {name: s.update.evaluate(state) for name, s in network.stocks.items()}
        for follower in followers:
            echo[follower.name][step] = follower.max_kw.evaluate(state) - follower.max_kw.constant
    return {name: kw for name, kw in echo.items() if kw.any()}
