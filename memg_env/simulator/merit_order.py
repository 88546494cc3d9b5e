"""What the env would dispatch, and at what marginal prices, if the agent stayed idle."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from memg_env.kernel.batch import price_batch
from memg_env.kernel.simplex import Floats
from memg_env.model.network import Network
from memg_env.simulator.program import build_program, kernel_order


class MeritOrder:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._program = build_program(network)
        self._symbols = [*network.inputs, *network.timetables, *network.stocks]
        self._flows = [flow.name for flow in kernel_order(network)]

    def dispatch(
        self, values: Mapping[str, Floats], steps: int
    ) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """Each flow in kW and each carrier's price per kWh, for steps taken one by one."""
        carriers, penalty_price = self._network.carriers, self._network.penalty_price
        cases = np.empty((steps, len(self._symbols)))
        for index, symbol in enumerate(self._symbols):
            cases[:, index] = values[symbol]
        rows = len(carriers)
        flows, prices = np.empty((steps, len(self._flows))), np.empty((steps, rows))
        basis, inverse = np.empty(rows, np.uint32), np.empty((rows, rows))
        price_batch(self._program, cases, basis, inverse, flows, prices)
        return (
            dict(zip(self._flows, flows.T, strict=True)),
            dict(zip(carriers, prices.T.clip(-penalty_price, penalty_price), strict=True)),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return MeritOrder, (self._network,)  # a pickled program would lose its shared views
