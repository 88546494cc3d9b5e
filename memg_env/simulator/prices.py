"""The env's marginal prices: the step is played again, with a little more demand.

The duals of the step's LP would not do. They hold its bonuses and weights, lack what is settled
after it, and at a kink may be those of a kWh less.
"""

from typing import Any

import numpy as np

from memg_env.kernel.linear_program import ACTION_ROUNDING
from memg_env.model.extra_demand import price_decimals, with_extra_demand
from memg_env.model.network import Network
from memg_env.simulator.blind import Blind
from memg_env.simulator.program import new_state
from memg_env.utils.array_types import Floats

PROBE = 1e-4  # of a carrier's load
LEAST_PROBE = 50 * ACTION_ROUNDING  # of the largest request, so that the env does not forgive it
# The probe plays one of the steps of two short days, for what is settled after each.
DAY_STEPS, STEPS = 2, 4
WITHIN_DAY, END_OF_DAY, END_OF_EPISODE = 0, 1, 3


class PriceProbe:
    def __init__(self, network: Network, count: int) -> None:
        self._network, self._count = network, count
        probed, extras = with_extra_demand(network)
        least_kw = LEAST_PROBE * network.largest_request_kw
        self._probes_kw = [max(PROBE * probed.magnitudes[name], least_kw) for name in extras]
        self._reach = np.zeros((count, STEPS, len(network.actions), 3))
        self._blind = Blind(probed, self._reach, DAY_STEPS)
        self._state = new_state(probed, count, record=False, steps=STEPS)
        self._state.episode[:] = range(count)
        self._take = self._blind.stepper(self._state)
        self._decimals = price_decimals(network)

    def prices(
        self, step: int, inputs: Floats, stocks: Floats, actions: Floats, reach: Floats
    ) -> Floats:
        """[carrier, env], per kWh. Each array is that step's, with the env as its first axis."""
        network, state, series = self._network, self._state, len(self._network.series_names)
        place = END_OF_DAY if (step + 1) % network.day_steps == 0 else WITHIN_DAY
        place = END_OF_EPISODE if step + 1 == network.episode_steps else place
        state.inputs[:, place, :series], extra_kw = inputs[:, :series], state.inputs[:, place]
        state.actions[:], self._reach[:, place] = actions, reach
        self._blind.start_cold(state)  # so that a price depends on no earlier step
        costs = np.empty((3, len(self._probes_kw), self._count))
        for carrier, kw in enumerate(self._probes_kw):
            for multiple, cost in enumerate(costs[:, carrier], start=1):
                state.stocks[:], extra_kw[:, series + carrier] = stocks, multiple * kw
                if self._take(place):
                    raise RuntimeError(f"step {step} could not be priced; please report this")
                cost[:] = state.outcome[0] / (kw * network.step_hours)
            extra_kw[:, series + carrier] = 0.0
        # Where a unit starts or stops, the cost jumps. That spoils at most one of two slopes.
        near, far = costs[1] - costs[0], costs[2] - costs[1]
        prices: Floats = np.where(np.abs(near) <= np.abs(far), near, far).round(self._decimals)
        return prices + 0.0  # no negative zeros

    def __reduce__(self) -> tuple[Any, ...]:
        return PriceProbe, (self._network, self._count)  # machine code is not pickled
