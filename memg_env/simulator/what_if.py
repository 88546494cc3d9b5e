"""What the env would do, and at what marginal prices, on series that a controller expects."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from memg_env.array_types import Floats
from memg_env.kernel.arrays import State
from memg_env.kernel.batch import roll_out
from memg_env.kernel.jit import specialise
from memg_env.model.network import Network
from memg_env.model.unserved import penalty_range
from memg_env.simulator.program import build_program, new_state, recorded_names
from memg_env.simulator.reach import reachable_levels


class WhatIf:
    """Plays up to an episode. No end target is due, and no store is ever too full or too empty."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._program = build_program(network)
        _, self._highest_penalty = penalty_range(network)
        self._state = new_state(network, 1, record=True)
        self._column = {name: index for index, name in enumerate(recorded_names(network))}
        self._reach = np.zeros((network.episode_steps, len(network.actions), 3))
        self._reach[..., :2] = -np.inf, np.inf
        self._day_steps = 0
        self._costs = np.zeros(network.episode_steps)
        self._prices = np.zeros((network.episode_steps, self._state.basis.shape[1]))
        self._series_column = {name: index for index, name in enumerate(network.series_names)}
        self._opening: list[float] = []
        self._variants: list[tuple[State, Floats]] = []
        self._steps = 0
        self._kernel = specialise(roll_out, *self._arguments(self._state.actions))

    def expect(self, series: Mapping[str, Floats], stocks: Mapping[str, float]) -> None:
        """Set the inputs and timetables of the steps ahead, and the stocks before them."""
        inputs = self._state.inputs[0]
        for name, index in self._series_column.items():
            inputs[: len(series[name]), index] = series[name]
        self._opening = [stocks[name] for name in self._network.stocks]

    def replace(self, name: str, values: Floats) -> None:
        """Expect other values of one series."""
        self._state.inputs[0, : len(values), self._series_column[name]] = values

    def cost(self, actions: Floats) -> float:
        """Play `actions`, [step, action]; `step_costs`, `kw` and `prices` then describe it."""
        self._state.stocks[0] = self._opening
        self._steps = len(actions)
        self._kernel(*self._arguments(np.ascontiguousarray(actions, float)))
        return float(self.step_costs.sum())

    def vary(self, actions: Floats, index: int, settings: Floats) -> Floats:
        """Play up to a day of `actions` once for each row of `settings`, as their column `index`.

        Returns the costs, [row, step]. Afterwards only `varied_kw` describes what was played.
        """
        rows, steps = len(settings), len(actions)
        if steps > self._network.day_steps:  # the kernel checks no index
            raise ValueError(f"{steps} steps are more than a day")
        if rows > len(self._variants):
            self._make_variants(rows)
        self._varied = rows, steps
        plans = self._varied_plans[:rows, :steps]
        plans[:], plans[:, :, index] = actions, settings
        self._varied_stocks[:] = self._opening
        kernel, program, reach, prices = self._kernel, self._program, self._reach, self._prices
        for plan, (state, costs) in zip(plans, self._variants, strict=False):
            kernel(program, state, plan, reach, self._day_steps, costs, prices)
        return self._varied_costs[:rows, :steps].copy()

    def varied_kw(self, flow: str) -> Floats:
        """[row, step]: like `kw`, after `vary`."""
        rows, steps = self._varied
        return self._varied_records[:rows, :steps, self._column[flow]]

    def _make_variants(self, rows: int) -> None:
        """They share the inputs, and each has its own plan, stocks, costs and record."""
        network = self._network
        self._varied_plans = np.zeros((rows, network.day_steps, len(network.actions)))
        self._varied_costs = np.zeros((rows, network.day_steps))
        stocks = self._varied_stocks = np.zeros((rows, len(network.stocks)))
        records = self._varied_records = np.zeros((rows, network.day_steps, len(self._column)))
        self._variants = [
            (self._state._replace(stocks=stocks[k : k + 1], record=records[k : k + 1]), costs)
            for k, costs in enumerate(self._varied_costs)
        ]

    @property
    def step_costs(self) -> Floats:
        return self._costs[: self._steps]

    def kw(self, flow: str) -> Floats:
        """A flow in each step, or a stock after it."""
        return self._state.record[0, : self._steps, self._column[flow]]

    @property
    def prices(self) -> dict[str, Floats]:
        """What one more kWh of each carrier would cost in each step."""
        limit = self._highest_penalty
        prices = self._prices[: self._steps].T.clip(-limit, limit)
        return dict(zip(self._network.carriers, prices, strict=False))

    def marginal_prices(self, carrier: str) -> Floats:
        """Like `prices`, but also above the penalty, as a new peak's can be."""
        return self._prices[: self._steps, self._network.carriers.index(carrier)].copy()

    def _arguments(self, actions: Floats) -> tuple[Any, ...]:
        results = self._costs, self._prices
        return self._program, self._state, actions, self._reach, self._day_steps, *results

    def __reduce__(self) -> tuple[Any, ...]:
        return WhatIf, (self._network,)  # a pickled program would lose its shared views


class Playback(WhatIf):
    """Plays whole days exactly as the env does, with the stores' limits and targets."""

    def __init__(self, network: Network, steps: int) -> None:
        super().__init__(network)
        self._day_steps = network.day_steps
        self.steps = steps

    def expect(self, series: Mapping[str, Floats], stocks: Mapping[str, float]) -> None:
        super().expect(series, stocks)
        self._reach = reachable_levels(self._network, series, 1, self.steps)[0]

    @property
    def reach(self) -> Floats:
        return self._reach

    @property
    def record(self) -> dict[str, Floats]:
        names = *self._network.flows, *self._network.stocks
        return {name: self.kw(name).copy() for name in names}

    def __reduce__(self) -> tuple[Any, ...]:
        return Playback, (self._network, self.steps)
