"""Demand charges whose billing periods are split between episodes.

The env bills such a charge pro rata, on each episode's own peak. Over a year, the episodes of a
period share one peak instead.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from memg_env.model.expr import ZERO, Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Flow, Input
from memg_env.utils.array_types import Floats


@dataclass(frozen=True)
class SharedPeak:
    """One such charge. Its powers count from what the contract has already paid for."""

    device: str
    prices: Floats  # [period]: the yearly cost of a kW
    # A block is a day; or a step, if periods end within a day.
    periods: NDArray[np.intp]  # [real episode, block]
    stands_for: NDArray[np.intp]  # [real episode]: the episode of the model

    @property
    def prepaid(self) -> str:
        """The symbol for the peak that an episode finds paid for."""
        return f"{self.device}.prepaid"

    @property
    def blocks(self) -> int:
        return self.periods.shape[1]

    def periods_of(self, episode: int) -> NDArray[np.intp]:
        return self.periods[self.stands_for == episode]

    def as_flow(self, network: Network) -> Network:
        """For the sizing model, in which the periods' columns pay for the whole peak."""
        flows = {n: replace(f, max_kw=ZERO) for n, f in self._own_flows(network).items()}
        flows[self.prepaid] = Flow(self.prepaid, {}, ZERO)  # the model sets its limit
        return replace(self._with_prepaid(network), flows={**network.flows, **flows})

    def as_inputs(self, network: Network) -> Network:
        """For the oracle, which is told what is prepaid and what a rise beyond it costs."""
        names = (self.prepaid, f"{self.device}.rise_price")
        sizes = max(network.magnitudes[n] for n in self._own_flows(network)), self.prices.max() or 1
        price = Expr.symbol(names[1]) / network.step_hours
        flows = {n: replace(f, price=price) for n, f in self._own_flows(network).items()}
        return replace(
            self._with_prepaid(network),
            flows={**network.flows, **flows},
            inputs={**network.inputs, **{name: Input(name, True, False) for name in names}},
            magnitudes={**network.magnitudes, **dict(zip(names, sizes, strict=True))},
        )

    def inputs(self, episode: int, weight: float, peaks_kw: Floats, steps: int) -> Floats:
        """[step, input]. A rise is paid once in each period, and all else `weight` times."""
        periods = self.periods_of(episode)
        prepaid_kw = peaks_kw[periods].min(axis=0).repeat(steps // self.blocks)
        rise_price = self.prices[np.unique(periods)].sum() / weight
        return np.column_stack([prepaid_kw, np.full(len(prepaid_kw), rise_price)])

    def drawn_kw(self, network: Network, values: Mapping[str, Floats]) -> Floats:
        """The highest draw of each block of a schedule."""
        unpaid = dict.fromkeys([self.prepaid, *self._own_flows(network)], 0.0)
        paid = {(name := f"{self.device}.peak_kw"): network.stocks[name].initial}
        margin_kw = network.limits[f"{self.device}.peak"].margin.evaluate(
            {**values, **unpaid, **paid}
        )
        return np.reshape(-margin_kw, (self.blocks, -1)).max(axis=1)

    def billed_kw(self, drawn_kw: Floats) -> Floats:
        """Each period's peak, from `drawn_kw`, [episode, block]."""
        peaks_kw = np.zeros(len(self.prices))
        np.maximum.at(peaks_kw, self.periods, drawn_kw[self.stands_for])
        return peaks_kw

    def _own_flows(self, network: Network) -> dict[str, Flow]:
        return {n: network.flows[n] for n in (f"{self.device}.reserved", f"{self.device}.rise")}

    def _with_prepaid(self, network: Network) -> Network:
        limit = network.limits[name := f"{self.device}.peak"]
        limit = replace(limit, margin=limit.margin + Expr.symbol(self.prepaid))
        return replace(network, limits={**network.limits, name: limit})
