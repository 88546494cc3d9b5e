"""The rule of real inverters."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from memg_baselines.baseline import Baseline
from memg_env import Situation, Task
from memg_env.model.expr import ZERO, Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Action, Input, Role
from memg_env.simulator.rollout_model import RolloutModel
from memg_env.simulator.viable_bounds import Reservoir, find_reservoir
from memg_env.utils.array_types import Floats

# Beside 1 for a kWh that is bought. So a store covers a deficit and takes a surplus, but neither
# buys energy nor passes any to another store.
DRAINING, FILLING = 1e-2, -1e-4


class SelfConsumption(Baseline):
    """Stores any surplus and covers any deficit, at once, on every carrier.

    A surplus is what would otherwise be exported, curtailed or dumped, and a deficit what would be
    bought. It looks at no price and no forecast, and drives nothing but the stores.

    `task` is that of the env to be played.
    """

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._balance = OwnBalance(task.network, minds_levels=True)

    def _decide(self, situation: Situation) -> Floats:
        series = {name: np.array([at]) for name, at in self._task.present(situation).items()}
        levels = self._task.network.observed(situation.stocks)
        return self._balance.actions(series, levels, steps=1)[:, 0]


class OwnBalance:
    """The env's dispatch on a copy of the plant, in which it runs the stores so as to buy least.

    Unless it `minds_levels`, which suits a single step, no store is ever full or empty.
    """

    def __init__(self, network: Network, minds_levels: bool = False) -> None:
        self._count = len(network.actions)
        self._stores = {
            index: reservoir
            for index, action in enumerate(network.actions)
            if (reservoir := find_reservoir(network, action))
            and network.flows[action.positive].role is Role.PLANT
        }
        self._indices = np.array(list(self._stores), int)
        actions = [network.actions[index] for index in self._stores]
        self._limits = {  # fill, drain, fill…
            name: network.flows[name].max_kw for action in actions for name in action.flows
        }
        self._constant_kw = np.array([[limit.constant] for limit in self._limits.values()])
        self._is_constant = not any(limit.symbols for limit in self._limits.values())
        self._minds_levels = minds_levels
        blind = _price_blind(network, actions)
        if minds_levels:
            blind = _with_limits_as_inputs(blind, self._limits)
        self._model = RolloutModel(blind, network.day_steps, relaxed=True) if actions else None

    def actions(
        self, series: Mapping[str, Floats], levels: Mapping[str, float], steps: int
    ) -> Floats:
        """[action, step]."""
        actions, model = np.zeros((self._count, steps)), self._model
        if model is None:
            return actions
        most_kw = self._most_kw(series, steps)
        if self._minds_levels:
            rooms_kw = np.array([_rooms_kw(store, levels) for store in self._stores.values()])
            allowed_kw = np.minimum(most_kw, rooms_kw.reshape(-1, 1).clip(min=0))
            series = {**series, **dict(zip(map(_allowed, self._limits), allowed_kw, strict=True))}
        model.load(series, levels)
        model.run(np.zeros((steps, self._count - len(self._stores))))
        kw = np.array([model.values(name) for name in self._limits])
        shares = kw / np.where(most_kw > 0, most_kw, np.inf)
        actions[self._indices] = shares[::2] - shares[1::2]
        return actions

    def _most_kw(self, series: Mapping[str, Floats], steps: int) -> Floats:
        """[flow, step]."""
        if self._is_constant:
            return self._constant_kw
        return np.array([np.zeros(steps) + each.evaluate(series) for each in self._limits.values()])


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
    for action in stores:
        for name, cost in zip(action.flows, (FILLING, DRAINING), strict=True):
            flows[name] = replace(flows[name], price=Expr.of(cost))
    actions = tuple(action for action in network.actions if action not in stores)
    return replace(network, flows=flows, actions=actions, charges={})


def _with_limits_as_inputs(network: Network, names: Iterable[str]) -> Network:
    flows, inputs, magnitudes = dict(network.flows), dict(network.inputs), dict(network.magnitudes)
    for name in names:
        limit = _allowed(name)
        flows[name] = replace(flows[name], max_kw=Expr.symbol(limit))
        inputs[limit], magnitudes[limit] = Input(limit, True, False), magnitudes[name]
    return replace(network, flows=flows, inputs=inputs, magnitudes=magnitudes)
