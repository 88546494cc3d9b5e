"""The hours ahead as an operator expects them: prices, and how much room there is at each."""

import numpy as np

from memg_baselines.optimize.matrix import Floats
from memg_env import Situation
from memg_env.model.network import Network
from memg_env.model.primitives import Flow
from memg_env.simulator.merit_order import MeritOrder


class Outlook:
    def __init__(self, network: Network, situation: Situation, merit_order: MeritOrder) -> None:
        steps = self.steps = min(network.day_steps, network.episode_steps - situation.step)
        ahead = slice(situation.step, situation.step + steps)
        self._values = situation.outlook | {n: at[ahead] for n, at in network.timetables.items()}
        self._values |= {name: np.full(steps, s.initial) for name, s in network.stocks.items()}
        for name, level in situation.stocks.items():
            self._values[name][0] = level
        flows_kw, self._prices = merit_order.dispatch(self._values, steps)
        self._paid_kw = {carrier: np.zeros(steps) for carrier in network.carriers}
        self._spare_kw = {carrier: np.zeros(steps) for carrier in network.carriers}
        for name, kw in flows_kw.items():
            flow = network.flows[name]
            is_renewable = not flow.max_kw.symbols.isdisjoint(network.sampled)
            for carrier, share in flow.carriers.items():
                if is_renewable:
                    self._spare_kw[carrier] += flow.max_kw.evaluate(self._values) - kw
                elif share.constant >= 0:
                    self._paid_kw[carrier] += share.evaluate(self._values) * kw
        self._is_free = {carrier: kw > 0 for carrier, kw in self._spare_kw.items()}

    def cost(self, flow: Flow) -> Floats:
        """Per kWh of the flow, with what it takes and gives at the carriers' prices."""
        cost = np.zeros(self.steps) + flow.price.evaluate(self._values)
        for carrier, share in flow.carriers.items():
            cost -= share.evaluate(self._values) * self._prices[carrier]
        return cost

    def room_kw(self, flow: Flow) -> Floats:
        """A flow gives no more than there is to replace, and takes no more than is free."""
        room_kw = np.zeros(self.steps) + flow.max_kw.evaluate(self._values)
        for carrier, share in flow.carriers.items():
            if share.constant > 0:
                room_kw = np.minimum(room_kw, self._paid_kw[carrier] / share.constant)
            elif share.constant < 0:
                spare_kw = np.where(self._is_free[carrier], self._spare_kw[carrier], np.inf)
                room_kw = np.minimum(room_kw, spare_kw / -share.constant)
        return np.maximum(room_kw, 0)

    def book(self, flow: Flow, plan_kw: Floats) -> None:
        """Take one device's plan out of the room left for the next."""
        for carrier, share in flow.carriers.items():
            room = self._paid_kw if share.constant > 0 else self._spare_kw
            room[carrier][: len(plan_kw)] -= abs(share.constant) * plan_kw
