"""Schedules as the env plays them: to check a plan, and as a MILP's warm start."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from memg_baselines.milp.plan import Plan
from memg_env.model.ledger import symbol_values
from memg_env.model.network import Network
from memg_env.simulator.rollout_model import RolloutModel
from memg_env.utils.array_types import Floats

Series = Mapping[str, Floats]
Levels = Mapping[str, float]


class Replay:
    """Plays whole days in the env's kernel. Whatever it returns is feasible, and proves nothing."""

    def __init__(self, network: Network, steps: int) -> None:
        self._network, self._steps = network, steps
        self._model = RolloutModel(network, steps)

    def run(self, series: Series, levels: Levels, actions: Floats) -> Plan:
        """What the env makes of `actions`, which are [step, action], from these initial levels."""
        self._model.load(series, levels)
        cost = self._model.cost(actions)
        record = self._model.record
        flows = {name: record[name] for name in self._network.flows}
        stocks = {name: record[name] for name in self._network.stocks}
        return Plan(flows, stocks, cost, -np.inf, "time_limit", played_actions=actions)

    def idle(self, series: Series, levels: Levels) -> Plan:
        return self.run(series, levels, np.zeros((self._steps, len(self._network.actions))))

    def follow(self, series: Series, levels: Levels, plan: Plan) -> Plan:
        """What the env makes of the plan's actions."""
        values = symbol_values(self._network, series, plan.record, levels)
        return self.run(series, levels, plan.actions(self._network, values))

    def warm_start(self, series: Series, levels: Levels, plan: Plan) -> Plan:
        """The cheaper of idling and of following the plan in the env, with the plan's bound."""
        played = self.idle(series, levels), self.follow(series, levels, plan)
        return replace(min(played, key=lambda each: each.cost), bound=plan.bound)
