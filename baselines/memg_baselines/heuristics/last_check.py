"""Trying the rule's action on the whole plant, beside two plainer ones.

A merit order knows no minimum load, shared limit or reserve, so a request may misfire.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from memg_baselines.heuristics.buffers import Buffer, Service
from memg_baselines.heuristics.self_consumption import SelfConsumptionDispatch
from memg_baselines.milp.highs import SolverError
from memg_env.model.network import Network
from memg_env.model.primitives import Role
from memg_env.simulator.rollout_model import RolloutModel
from memg_env.utils.array_types import Floats

PLANNED, IDLE, SELF_CONSUMING = range(3)
ROUNDING = 1e-6


class LastCheck:
    def __init__(self, network: Network, buffers: Sequence[Buffer]) -> None:
        self._network, self._model = network, RolloutModel(network, 1, 3, relaxed=True)
        for each in buffers:
            self._model.bounds[0, 0, each.entry, :2] = each.stock.minimum, each.stock.maximum
        self._services = [each for each in buffers if isinstance(each, Service)]
        self._stores: list[Buffer] = []
        own = [flow for flow in network.flows.values() if flow.role is Role.PLANT]
        if {flow.device for flow in own if flow.binary} & {f.device for f in own if f.carriers}:
            others = (each for each in buffers if not isinstance(each, Service))
            self._stores = [each for each in others if each.flows[0].role is Role.PLANT]
            self._self_consumption = SelfConsumptionDispatch(network, limit_to_levels=True)

    def best(self, planned: Floats, present: Mapping[str, float], worths: Floats) -> Floats:
        """`worths` has, for each action, what a unit of its stock is worth."""
        model, network, stores = self._model, self._network, [each.entry for each in self._stores]
        actions = np.array([planned, 0 * planned, planned])
        if stores:
            series = {name: np.array([present[name]]) for name in network.series_names}
            actions[SELF_CONSUMING, stores] = self._self_consumption.actions(series, present, 1)[
                stores, 0
            ]
        model.inputs[:] = [present[name] for name in network.series_names]
        model.initial_stocks[:] = [present[name] for name in network.stocks]
        model.reset()
        try:
            costs = model.step(0, actions)
        except RuntimeError as error:  # a state far outside the plant's magnitudes
            raise SolverError("the step cannot be balanced") from error
        after, chosen = model.history[:, 0], PLANNED

        if stores:  # draining may have failed to stop a unit, or filling may have started one
            levels = after[:, [model.columns[each.stock.name] for each in self._stores]]
            net = costs - levels @ worths[stores] * network.step_hours
            if net[SELF_CONSUMING] < net[PLANNED] - ROUNDING * network.cost_floor:
                chosen = SELF_CONSUMING
        penalty_kwh = model.penalty_kwh[:, 0]
        if penalty_kwh[chosen] > penalty_kwh[IDLE] + ROUNDING * network.typical_kw:
            return actions[IDLE]
        for service in self._services:  # it asks for more than idle, and would get less
            for sign, flow in zip((1, -1), service.flows, strict=False):
                kw = after[:, model.columns[flow.name]]
                if sign * planned[service.entry] > 0 and kw[chosen] < kw[IDLE] * (1 - ROUNDING):
                    actions[chosen, service.entry] = 0.0
        return actions[chosen]
