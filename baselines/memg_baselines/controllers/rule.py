"""An operator's rules of thumb."""

import numpy as np
from numpy.typing import ArrayLike

from memg_baselines.controllers.outlook import Outlook
from memg_baselines.optimize.matrix import Floats
from memg_env import Situation, Task
from memg_env.model.network import Network
from memg_env.model.primitives import Flow
from memg_env.simulator.merit_order import MeritOrder
from memg_env.simulator.reach import Reservoir, find_reservoir


class Rule:
    """Buys in the cheapest hours left and sells in the dearest, one device after another.

    1. Read each carrier's price in the hours ahead off the merit order, under the tariff and the
       forecasts. Spare PV makes an hour free.
    2. For a store or a shifted load, pick the break-even price at which filling in all cheaper
       hours and draining in all dearer ones ends on target, losses and fees counted.
    3. Cut a load when that saves more than the fee and the rebound will cost.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        network = task.network
        self._merit_order = MeritOrder(network)
        self._reservoirs = {a.name: find_reservoir(network, a) for a in network.actions}
        self._echoes = {a.name: _echo(network, a.positive) for a in network.actions}

    def act(self, observation: ArrayLike) -> Floats:
        network, situation = self._task.network, self._task.decode(observation)
        outlook = Outlook(network, situation, self._merit_order)
        flows_kw: dict[str, float] = {}
        for action in network.actions:
            flows = [network.flows[name] for name in action.flows]
            if reservoir := self._reservoirs[action.name]:
                plans = self._trade(situation, outlook, reservoir, *flows)
                for flow, plan_kw in zip(flows, plans, strict=True):
                    outlook.book(flow, plan_kw)
                    flows_kw[flow.name] = plan_kw[0]
            elif self._pays(outlook, flows[0], self._echoes[action.name]):
                flows_kw[action.positive] = outlook.room_kw(flows[0])[0]
        return self._task.request(situation, flows_kw)

    def _pays(self, outlook: Outlook, flow: Flow, echo: dict[str, Floats]) -> bool:
        flows = self._task.network.flows
        later = sum(kw[: outlook.steps] @ outlook.cost(flows[name]) for name, kw in echo.items())
        return bool(outlook.cost(flow)[0] + later < 0)

    def _trade(
        self, situation: Situation, outlook: Outlook, reservoir: Reservoir, fill: Flow, drain: Flow
    ) -> tuple[Floats, Floats]:
        """The powers to fill and to drain in each step, under the break-even price."""
        stock, fill_gain, drain_gain = reservoir
        day_steps, level = self._task.network.day_steps, situation.stocks[stock.name]
        steps = day_steps - situation.step % day_steps if stock.daily else outlook.steps
        fill_kwh = outlook.room_kw(fill)[:steps] * fill_gain
        drain_kwh = outlook.room_kw(drain)[:steps] * drain_gain
        # Start from draining in every step. Each option then adds to the final level at a price:
        # not draining in a step, or filling in it. Among equals, earlier steps act first.
        fill_price = outlook.cost(fill)[:steps] / fill_gain
        drain_price = -outlook.cost(drain)[:steps] / drain_gain
        order = np.concatenate([drain_price[::-1], fill_price]).round(6).argsort(kind="stable")
        options_kwh = np.concatenate([drain_kwh[::-1], fill_kwh])
        target = level if stock.target is None else stock.target
        needed_kwh = max(target - level * stock.retention**steps + drain_kwh.sum(), 0)
        before_kwh = options_kwh[order].cumsum() - options_kwh[order]
        taken_kwh = np.empty_like(options_kwh)
        taken_kwh[order] = (needed_kwh - before_kwh).clip(0, options_kwh[order])
        return taken_kwh[steps:] / fill_gain, (drain_kwh - taken_kwh[:steps][::-1]) / drain_gain


def _echo(network: Network, flow: str) -> dict[str, Floats]:
    """The fixed flows that 1 kW of `flow` sets off over the next day, such as a rebound."""
    followers = [
        f for f in network.flows.values() if f.fixed and f.max_kw.symbols <= network.stocks.keys()
    ]
    symbols = [*network.inputs, *network.timetables, *network.flows, *network.stocks]
    rest = dict.fromkeys(symbols, 0.0)
    state = rest | {flow: 1.0}
    echo = {follower.name: np.zeros(network.day_steps) for follower in followers}
    for step in range(1, network.day_steps):
        state = rest | {name: s.update.evaluate(state) for name, s in network.stocks.items()}
        for follower in followers:
            echo[follower.name][step] = follower.max_kw.evaluate(state) - follower.max_kw.constant
    return {name: kw for name, kw in echo.items() if kw.any()}
