"""What the chance-constrained MILP refuses."""

from collections.abc import Mapping

import numpy as np

from memg_env.model.network import Network
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError, suggest


def check_arguments(
    network: Network,
    days: Mapping[str, Floats],
    signs: Mapping[str, int],
    confidence: float,
    time_limit_s: float,
) -> None:
    if not 0 < confidence <= 1:
        raise InputError(f"confidence: should be above 0 and at most 1, not {confidence}")
    if not time_limit_s >= 0:
        raise InputError(f"time_limit_s: should be 0 or more, not {time_limit_s}")
    if not days:
        raise InputError("days: should name at least one uncertain input")
    shape = (*np.shape(next(iter(days.values())))[:1], network.day_steps)
    for name, courses in days.items():
        if name not in network.inputs:
            raise InputError(f"days: no input {name!r}; {suggest(name, list(network.inputs))}")
        if np.shape(courses) != shape or not np.size(courses) or not np.isfinite(courses).all():
            raise InputError(
                f"days: {name!r} should have as many days as the others, "
                f"each of {network.day_steps} finite numbers"
            )
        if signs.get(name) not in (1, -1):
            raise InputError(f"signs: {name!r} should have +1 or -1, not {signs.get(name)}")


def check_linear(network: Network, uncertain: set[str]) -> None:
    """An uncertain input may multiply a known series or one binary, and nothing else."""
    binaries = {name for name, flow in network.flows.items() if flow.binary}
    known = set(network.series_names) - uncertain
    formulas = [*network.balances.values(), *network.costs.values()]
    formulas += [flow.max_kw for flow in network.flows.values()]
    formulas += [limit.margin for limit in network.limits.values()]
    formulas += [each for stock in network.stocks.values() for each in (stock.update, stock.due)]
    for factors in (factors for formula in formulas for factors in formula.terms):
        unknown = sorted((f for f in factors if f not in known), key=lambda f: f not in uncertain)
        if len(unknown) > 1 and (len(unknown) > 2 or unknown[1] not in binaries):
            raise InputError(
                f"the cheapest point cannot take {unknown[0]!r} as uncertain, "
                f"since it multiplies {unknown[-1]!r}"
            )
