"""A schedule that the env has played, for a MILP to start from."""

from collections.abc import Mapping

import numpy as np

from memg_baselines.optimize.plan import Plan
from memg_env.model.ledger import symbol_values
from memg_env.model.network import Network
from memg_env.simulator.what_if import Playback
from memg_env.utils.array_types import Floats


def played_start(
    network: Network,
    playback: Playback,
    series: Mapping[str, Floats],
    stocks: Mapping[str, float],
    guide: Plan | None = None,
) -> Plan:
    """The cheaper of idling and of following a plan as far as the env allows."""
    playback.expect(series, stocks)
    candidates = [np.zeros((playback.steps, len(network.actions)))]
    if guide is not None:
        values = symbol_values(network, series, guide.record, stocks)
        candidates.append(guide.actions(network, values))
    cost = playback.cost(min(candidates, key=playback.cost))
    record = playback.record
    flows, levels = ({name: record[name] for name in n} for n in (network.flows, network.stocks))
    return Plan(flows, levels, cost, -np.inf if guide is None else guide.bound, "time_limit")


def first_runs(flows: Mapping[str, Floats], first: str, second: str) -> Floats:
    """A switch's binary in each step."""
    return (flows[first] >= flows[second]).astype(float)
