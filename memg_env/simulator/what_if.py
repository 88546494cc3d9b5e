"""What the env would do, and at what marginal prices, on series that a controller expects."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from memg_env.array_types import Floats
from memg_env.kernel.batch import roll_out
from memg_env.kernel.jit import specialise
from memg_env.model.network import Network
from memg_env.simulator.program import build_program, new_state, recorded_names


class WhatIf:
    """Plays up to a day. No end target is due, and no store is ever too full or too empty."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._program = build_program(network)
        self._state = new_state(network, 1, record=True)
        self._column = {name: index for index, name in enumerate(recorded_names(network))}
        self._reach = np.zeros((network.day_steps, len(network.actions), 3))
        self._reach[..., :2] = -np.inf, np.inf
        self._costs = np.zeros(network.day_steps)
        self._prices = np.zeros((network.day_steps, self._state.basis.shape[1]))
        self._opening: list[float] = []
        self._steps = 0
        self._kernel = specialise(
            roll_out,
            self._program,
            self._state,
            self._state.actions,
            self._reach,
            self._costs,
            self._prices,
        )

    def expect(self, series: Mapping[str, Floats], stocks: Mapping[str, float]) -> None:
        """Set the inputs and timetables of the steps ahead, and the stocks before them."""
        for index, name in enumerate(self._network.series_names):
            self._state.inputs[0, : len(series[name]), index] = series[name]
        self._opening = [stock.observed(stocks[n]) for n, stock in self._network.stocks.items()]

    def cost(self, actions: Floats) -> float:
        """Play `actions`, [step, action]; `step_costs`, `kw` and `prices` then describe it."""
        self._state.stocks[0] = self._opening
        self._steps, actions = len(actions), np.ascontiguousarray(actions, float)
        self._kernel(self._program, self._state, actions, self._reach, self._costs, self._prices)
        return float(self.step_costs.sum())

    @property
    def step_costs(self) -> Floats:
        return self._costs[: self._steps]

    def kw(self, flow: str) -> Floats:
        return self._state.record[0, : self._steps, self._column[flow]]

    @property
    def prices(self) -> dict[str, Floats]:
        """What one more kWh of each carrier would cost in each step."""
        limit = self._network.penalty_price
        prices = self._prices[: self._steps].T.clip(-limit, limit)
        return dict(zip(self._network.carriers, prices, strict=False))

    def __reduce__(self) -> tuple[Any, ...]:
        return WhatIf, (self._network,)  # a pickled program would lose its shared views
