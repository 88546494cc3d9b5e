"""Maximising self-consumption, as the inverters of real home batteries do."""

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

# The stores' prices per kWh, where a bought one costs 1. So a store covers a deficit and takes a
# surplus, but neither buys energy nor passes any to another store.
DRAIN_PRICE = 1e-2
FILL_PRICE = -1e-4


class SelfConsumption(Baseline):
    """Stores any surplus and covers any deficit, at once, on every carrier.

    A surplus is what would otherwise be exported, curtailed or dumped, and a deficit what would be
    bought. It looks at no price and no forecast, and drives nothing but the stores.

    `task` is that of the env to be played.
    """

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._dispatch = SelfConsumptionDispatch(task.network, limit_to_levels=True)

    def _decide(self, situation: Situation) -> Floats:
        series = {name: np.array([at]) for name, at in self._task.present(situation).items()}
        levels = self._task.network.observed(situation.stocks)
        return self._dispatch.actions(series, levels, steps=1)[:, 0]


class SelfConsumptionDispatch:
    """Runs the stores so as to buy the least energy in each step.

    That is the env's own economic dispatch, on a copy of the plant in which the stores need no
    request and every bought kWh costs 1. With `limit_to_levels`, which suits only a single step, a
    store gives no more than it holds and takes no more than fits.
    """

    def __init__(self, network: Network, limit_to_levels: bool = False) -> None:
        self._count = len(network.actions)
        self._stores = {
            index: reservoir
            for index, action in enumerate(network.actions)
            if (reservoir := find_reservoir(network, action))
            and network.flows[action.positive].role is Role.PLANT
        }
        self._indices = np.array(list(self._stores), int)
        actions = [network.actions[index] for index in self._stores]
        self._limits = {  # of each store's filling and then its draining
            name: network.flows[name].max_kw for action in actions for name in action.flows
        }
        self._constant_kw = np.array([[limit.constant] for limit in self._limits.values()])
        self._is_constant = not any(limit.symbols for limit in self._limits.values())
        self._limits_to_levels = limit_to_levels
        simplified = _with_unit_prices(network, actions)
        if limit_to_levels:
            simplified = _with_limits_as_inputs(simplified, self._limits)
        self._model = RolloutModel(simplified, network.day_steps, relaxed=True) if actions else None

    def actions(
        self, series: Mapping[str, Floats], levels: Mapping[str, float], steps: int
    ) -> Floats:
        """[action, step], with 0 for all but the stores."""
        actions = np.zeros((self._count, steps))
        model = self._model
        if model is None:
            return actions
        most_kw = self._most_kw(series, steps)
        if self._limits_to_levels:
            rooms_kw = np.array([_rooms_kw(store, levels) for store in self._stores.values()])
            allowed_kw = np.minimum(most_kw, rooms_kw.reshape(-1, 1).clip(min=0))
            names = map(_limit_input, self._limits)
            series = {**series, **dict(zip(names, allowed_kw, strict=True))}
        model.load(series, levels)
        model.run(np.zeros((steps, self._count - len(self._stores))))
        kw = np.array([model.values(name) for name in self._limits])
        shares = kw / np.where(most_kw > 0, most_kw, np.inf)
        actions[self._indices] = shares[::2] - shares[1::2]
        return actions

    def _most_kw(self, series: Mapping[str, Floats], steps: int) -> Floats:
        """[flow, step]: the stores' power limits."""
        if self._is_constant:
            return self._constant_kw
        return np.array([np.zeros(steps) + each.evaluate(series) for each in self._limits.values()])


def _rooms_kw(store: Reservoir, levels: Mapping[str, float]) -> tuple[float, float]:
    """What would fill it, and what would empty it, in one step."""
    stock = store.stock
    level = stock.retention * levels[stock.name]
    return (stock.maximum - level) / store.fill_gain, (level - stock.minimum) / store.drain_gain


def _limit_input(flow: str) -> str:
    return f"{flow}\0allowed"


def _with_unit_prices(network: Network, stores: list[Action]) -> Network:
    """A bought kWh costs 1, penalties stay, and the dispatch decides these stores' flows."""
    drawn = Expr.sum(network.connections.values())
    flows = {}
    for name, flow in network.flows.items():
        if flow.is_penalty:
            flows[name] = flow
        else:
            is_bought = drawn.coefficient(name).constant > 0 and flow.price
            flows[name] = replace(flow, price=Expr.of(1) if is_bought else ZERO)
    for action in stores:
        for name, cost in zip(action.flows, (FILL_PRICE, DRAIN_PRICE), strict=True):
            flows[name] = replace(flows[name], price=Expr.of(cost))
    actions = tuple(action for action in network.actions if action not in stores)
    return replace(network, flows=flows, actions=actions, charges={})


def _with_limits_as_inputs(network: Network, names: Iterable[str]) -> Network:
    """Each of these flows is limited by an input of its own."""
    flows, inputs, magnitudes = dict(network.flows), dict(network.inputs), dict(network.magnitudes)
    for name in names:
        limit = _limit_input(name)
        flows[name] = replace(flows[name], max_kw=Expr.symbol(limit))
        inputs[limit], magnitudes[limit] = Input(limit, True, False), magnitudes[name]
    return replace(network, flows=flows, inputs=inputs, magnitudes=magnitudes)
