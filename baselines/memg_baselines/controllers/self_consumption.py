"""The rule of real inverters."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from memg_env import Task
from memg_env.array_types import Floats
from memg_env.model.expr import ZERO, Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Action, Input, Role
from memg_env.simulator.reach import Reservoir, find_reservoir
from memg_env.simulator.what_if import WhatIf

# Beside 1 for a kWh that is bought. So a store covers a deficit and takes a surplus, but neither
# buys energy nor passes any to another store.
DRAINING, FILLING = 1e-2, -1e-4


class SelfConsumption:
    """Stores any surplus and covers any deficit, at once, on every carrier.

    A surplus is what would otherwise be exported, curtailed or dumped, and a deficit what would be
    bought. It looks at no price and no forecast, and drives nothing but the stores.

    `task` is that of the env to be played.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self._balance = OwnBalance(task.network)

    def act(self, observation: ArrayLike) -> Floats:
        """The action that balances the present step of one env's `observation`."""
        situation = self._task.decode(observation)
        series = {name: np.array([at]) for name, at in self._task.present(situation).items()}
        levels = self._task.network.observed(situation.stocks)
        return self._balance.actions(series, levels, steps=1, minds_levels=True)[:, 0]


class OwnBalance:
    """The env's dispatch on a copy of the plant, in which it runs the stores so as to buy least."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._stores = {
            index: reservoir
            for index, action in enumerate(network.actions)
            if (reservoir := find_reservoir(network, action))
            and network.flows[action.positive].role is Role.PLANT
        }
        actions = [network.actions[index] for index in self._stores]
        self._what_if = WhatIf(_price_blind(network, actions)) if actions else None
        self._flows = [name for action in actions for name in action.flows]  # fill, drain, fill…
        self._allowed = [_allowed(name) for name in self._flows]

    def actions(
        self,
        series: Mapping[str, Floats],
        levels: Mapping[str, float],
        steps: int,
        minds_levels: bool = False,
    ) -> Floats:
        """[action, step]. Unless it `minds_levels`, no store is ever full or empty."""
        network = self._network
        actions = np.zeros((len(network.actions), steps))
        if self._what_if is None:
            return actions
        allowed_kw = most_kw = np.empty((len(self._flows), steps))
        for row, name in enumerate(self._flows):
            most_kw[row] = network.flows[name].max_kw.evaluate(series)
        if minds_levels:
            rooms_kw = np.array([_rooms_kw(store, levels) for store in self._stores.values()])
            allowed_kw = np.minimum(most_kw, rooms_kw.reshape(-1, 1).clip(min=0))
        self._what_if.expect(
            {**series, **dict(zip(self._allowed, allowed_kw, strict=True))}, levels
        )
        self._what_if.play(np.zeros((steps, len(actions) - len(self._stores))))
        kw = np.array([self._what_if.kw(name) for name in self._flows])
        shares = kw / np.where(most_kw > 0, most_kw, np.inf)
        actions[list(self._stores)] = shares[::2] - shares[1::2]
        return actions


def _rooms_kw(store: Reservoir, levels: Mapping[str, float]) -> tuple[float, float]:
    """What would fill it, and what would empty it, in one step."""
    stock = store.stock
    level = stock.retention * levels[stock.name]
    return (stock.maximum - level) / store.fill_gain, (level - stock.minimum) / store.drain_gain


def _allowed(flow: str) -> str:
    return f"{flow}\0allowed"


def _price_blind(network: Network, stores: list[Action]) -> Network:
    drawn = Expr.sum(network.connections.values())
    flows = {}
    for name, flow in network.flows.items():
        is_bought = drawn.coefficient(name).constant > 0 and flow.price
        price = flow.price if flow.is_penalty else Expr.of(1) if is_bought else ZERO
        flows[name] = replace(flow, price=price)
    inputs, magnitudes = dict(network.inputs), dict(network.magnitudes)
    for action in stores:
        for name, cost in zip(action.flows, (FILLING, DRAINING), strict=True):
            limit = _allowed(name)
            flows[name] = replace(flows[name], price=Expr.of(cost), max_kw=Expr.symbol(limit))
            inputs[limit], magnitudes[limit] = Input(limit, True, False), magnitudes[name]
    actions = tuple(action for action in network.actions if action not in stores)
    return replace(
        network, flows=flows, inputs=inputs, magnitudes=magnitudes, actions=actions, charges={}
    )
