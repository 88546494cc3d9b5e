"""A schedule's marginal prices: the duals of its LP, once its on/off decisions are fixed.

This is the restricted pricing of a unit commitment (O'Neill et al., 2005).
"""

import time
from collections.abc import Mapping

import numpy as np

from memg_baselines.milp.highs import SolverError, TimeLimitError
from memg_baselines.milp.plan import Plan
from memg_baselines.milp.tiling import TiledDispatch
from memg_baselines.oracle.load_priority import with_loads_first
from memg_baselines.oracle.relaxation import LARGE_LP_COLUMNS, Relaxation
from memg_env.model.extra_demand import price_decimals, with_extra_demand
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats

# Of each carrier's load. At a kink, it selects duals of more demand rather than of less.
PERTURBATION = 1e-6


def marginal_prices(
    network: Network, series: Mapping[str, Floats], plan: Plan, time_limit_s: float
) -> Floats:
    """[carrier, step], per kWh. Only a large LP is held to the time limit."""
    deadline = time.monotonic() + time_limit_s
    if plan.loads_first:
        network = with_loads_first(network, plan.loads_first, series, room=2.0)
    probed, extras = with_extra_demand(network)
    tiling = TiledDispatch(probed, network.episode_steps)
    columns = dict(zip(probed.flows, tiling.named_columns["flow"], strict=True))
    values = np.zeros(tiling.first_columns[-1])
    for name, kw in (plan.flows | plan.auxiliary_flows).items():
        values[columns[name]] = kw
    for share in (PERTURBATION, 0.0):  # the fixed decisions may leave no room for it
        extra_kw = {
            name: np.full(network.episode_steps, share * probed.magnitudes[flow])
            for flow, name in extras.items()
        }
        relaxation = Relaxation(probed, tiling, {**series, **extra_kw}, probed.initial_levels)
        if len(values) >= LARGE_LP_COLUMNS:
            relaxation.deadline = deadline
        if relaxation.fix_and_dive(values) is not None:
            # An extra demand is a fixed column without a price.
            costs = relaxation.milp.reduced_costs(relaxation.duals())
            prices = costs[[columns[flow] for flow in extras]] / network.step_hours
            return prices.round(price_decimals(network)) + 0.0  # no negative zeros
        if time.monotonic() >= relaxation.deadline:
            raise TimeLimitError("their LP needs a longer time limit (--time-limit, time_limit_s)")
    raise SolverError("HiGHS found no prices for this schedule's on/off decisions")
