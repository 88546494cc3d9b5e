"""A schedule that the env has played, for a MILP to start from."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from memg_baselines.milp.plan import Plan
from memg_env.model.ledger import symbol_values
from memg_env.model.network import Network
from memg_env.simulator.rollout_model import RolloutModel
from memg_env.utils.array_types import Floats


def played_start(
    network: Network,
    playback: RolloutModel,
    series: Mapping[str, Floats],
    stocks: Mapping[str, float],
    guide: Plan | None = None,
) -> Plan:
    """The cheaper of idling and of following a plan as far as the env allows."""
    playback.load(series, stocks)
    idle = _played(network, playback, np.zeros((playback.steps, len(network.actions))))
    if guide is None:
        return idle
    followed = _played(network, playback, _actions(network, series, stocks, guide))
    return replace(min(idle, followed, key=lambda each: each.cost), bound=guide.bound)


def replayed(
    network: Network,
    playback: RolloutModel,
    series: Mapping[str, Floats],
    stocks: Mapping[str, float],
    plan: Plan,
) -> Plan:
    """What the env makes of the plan's actions."""
    playback.load(series, stocks)
    return _played(network, playback, _actions(network, series, stocks, plan))


def _actions(
    network: Network, series: Mapping[str, Floats], stocks: Mapping[str, float], plan: Plan
) -> Floats:
    return plan.actions(network, symbol_values(network, series, plan.record, stocks))


def _played(network: Network, playback: RolloutModel, actions: Floats) -> Plan:
    cost, record = playback.cost(actions), playback.record
    flows, levels = ({name: record[name] for name in n} for n in (network.flows, network.stocks))
    return Plan(flows, levels, cost, -np.inf, "time_limit", played_actions=actions)


def first_runs(flows: Mapping[str, Floats], first: str, second: str) -> Floats:
    """A switch's binary in each step."""
    return (flows[first] >= flows[second]).astype(float)
