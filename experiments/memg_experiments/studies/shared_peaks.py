"""Demand charges whose billing period is longer than an episode.

The env bills such a charge pro rata, on each episode's own peak. Over a year, the episodes of a
period share one peak instead. This is the only file of the sizing study that names a device.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from memg_env import DemandCharge, Plant
from memg_env.array_types import Floats
from memg_env.model.expr import ZERO, Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Flow, Input


@dataclass(frozen=True)
class SharedPeak:
    """Its powers count from what the contract has already paid for."""

    device: str
    prices: Floats  # [period]: the yearly cost of a kW
    periods: NDArray[np.intp]  # [real episode, day]
    stands_for: NDArray[np.intp]  # [real episode]: the episode of the model

    @property
    def prepaid(self) -> str:
        """The symbol for the peak that an episode finds paid for."""
        return f"{self.device}.prepaid"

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

    def inputs(self, episode: int, weight: float, peaks_kw: Floats, day_steps: int) -> Floats:
        """[step, input]. A rise is paid once in each period, and all else `weight` times."""
        periods = self.periods_of(episode)
        prepaid_kw = peaks_kw[periods].min(axis=0).repeat(day_steps)
        rise_price = self.prices[np.unique(periods)].sum() / weight
        return np.column_stack([prepaid_kw, np.full(len(prepaid_kw), rise_price)])

    def drawn_kw(self, network: Network, values: Mapping[str, Floats]) -> Floats:
        """The highest draw of each day of a schedule."""
        unpaid = dict.fromkeys([self.prepaid, *self._own_flows(network)], 0.0)
        paid = {n: s.initial for n, s in network.stocks.items() if self._owns(n)}
        margin_kw = network.limits[f"{self.device}.peak"].margin.evaluate(
            {**values, **unpaid, **paid}
        )
        return np.reshape(-margin_kw, (-1, network.day_steps)).max(axis=1)

    def billed_kw(self, drawn_kw: Floats) -> Floats:
        """Each period's peak, from `drawn_kw`, [episode, day]."""
        peaks_kw = np.zeros(len(self.prices))
        np.maximum.at(peaks_kw, self.periods, drawn_kw[self.stands_for])
        return peaks_kw

    def _owns(self, name: str) -> bool:
        return name.rpartition(".")[0] == self.device

    def _own_flows(self, network: Network) -> dict[str, Flow]:
        return {n: f for n, f in network.flows.items() if self._owns(n) and not f.is_penalty}

    def _with_prepaid(self, network: Network) -> Network:
        limit = network.limits[name := f"{self.device}.peak"]
        limit = replace(limit, margin=limit.margin + Expr.symbol(self.prepaid))
        return replace(network, limits={**network.limits, name: limit})


def shared_peaks(
    plant: Plant, day_numbers: NDArray[np.intp], stands_for: NDArray[np.intp], repeats: float
) -> list[SharedPeak]:
    """Periods count from day 0, and are billed for the days present, each `repeats` times."""
    peaks = []
    for name, charge in plant.all_devices.items():
        if isinstance(charge, DemandCharge) and charge.billing_days > plant.episode_days:
            numbers = day_numbers // charge.billing_days
            _, periods, days = np.unique(numbers, return_inverse=True, return_counts=True)
            prices = charge.price * repeats * days / charge.billing_days
            peaks.append(SharedPeak(name, prices, periods.reshape(numbers.shape), stands_for))
    return peaks
