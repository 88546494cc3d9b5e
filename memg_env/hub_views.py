"""What one hub's agent observes and drives."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.observation import CLOCK


def actions_of_hub(action_names: Sequence[str], hub: str) -> NDArray[np.intp]:
    return np.flatnonzero([name.partition(".")[0] == hub for name in action_names])


def entries_seen_by(network: Network, hub: str) -> NDArray[np.bool_]:
    """Of the whole observation: the clock, its stocks, and the series that its devices read."""
    formulas: list[tuple[str, Expr]] = [*network.costs.items()]
    formulas += [(name, Expr.symbol(name) + s.update) for name, s in network.stocks.items()]
    formulas += [(name, limit.margin) for name, limit in network.limits.items()]
    formulas += [(n, e) for n, f in network.flows.items() for e in (f.max_kw, *f.carriers.values())]
    read = {s for name, formula in formulas if name.startswith(f"{hub}.") for s in formula.symbols}
    read |= {name for name in network.events if name.startswith(f"{hub}.")}
    series = [name for name in network.inputs if name not in network.events]
    outlooks = (name for name in series for _ in range(network.day_steps))
    names = [*network.stocks, *outlooks, *network.events]
    return np.array([True] * len(CLOCK) + [name in read for name in names])
