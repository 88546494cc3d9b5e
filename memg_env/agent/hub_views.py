"""What one hub's agent observes and drives."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from memg_env.agent.observation import CLOCK
from memg_env.model.expr import Expr
from memg_env.model.network import Network


def actions_of_hub(action_names: Sequence[str], hub: str) -> NDArray[np.intp]:
    return np.flatnonzero([name.partition(".")[0] == hub for name in action_names])


def entries_seen_by(network: Network, hub: str) -> NDArray[np.bool_]:
    """Of the whole observation: the clock, its stocks, and the series that its devices read."""
    own = (formula for name, formula in _formulas(network) if name.startswith(f"{hub}."))
    read = {symbol for formula in own for symbol in formula.symbols}
    read |= {name for name in network.events if name.startswith(f"{hub}.")}
    series = [name for name in network.inputs if name not in network.events]
    outlooks = (name for name in series for _ in range(network.day_steps))
    names = [*network.stocks, *outlooks, *network.events]
    return np.array([True] * len(CLOCK) + [name in read for name in names])


def _formulas(network: Network) -> Iterator[tuple[str, Expr]]:
    """All that a step depends on, each under the name of its owner."""
    yield from network.costs.items()
    yield from ((name, limit.margin) for name, limit in network.limits.items())
    for name, stock in network.stocks.items():
        yield from ((name, each) for each in (Expr.symbol(name), stock.update, stock.due))
    for name, flow in network.flows.items():
        yield from ((name, each) for each in (flow.max_kw, *flow.carriers.values()))
    for action in network.actions:
        yield from ((action.name, each) for each in action.idle or ())
