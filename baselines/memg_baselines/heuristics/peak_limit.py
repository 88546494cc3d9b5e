"""Peak shaving: a limit on the import, above which each kWh pays a surcharge.

The limit is the period's peak so far, since that is paid for. Under a fee in steps it is the upper
edge of the step that has been reached.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from memg_env.model.expr import ZERO, Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Flow, Input, Limit, Peak
from memg_env.simulator.rollout_model import RolloutModel
from memg_env.utils.array_types import Floats

PEAK_HOURS = 2.0  # above the limit in a day's period; a longer one has √days times as many
BELOW_EDGE = 0.999  # so that no rounding tips the fee
SLICES = 6  # of each rung of a merit order, so that the highest imports are shaved first


class PeakLimits:
    def __init__(self, network: Network) -> None:
        self._network, self._peaks = network, network.peaks
        self._surcharges = [
            peak.price / (PEAK_HOURS * math.sqrt(peak.days)) for peak in self._peaks
        ]
        self.surcharge = max(self._surcharges, default=0.0)
        devices = {network.stocks[peak.stock].device for peak in self._peaks}
        names = (*network.flows, *network.stocks)
        self.replaced = {name for name in names if name.rpartition(".")[0] in devices}

    def added_to(self, network: Network) -> Network:
        """To the plant without the flows that are `replaced`, and without their limits."""
        limits = {
            n: e
            for n, e in network.limits.items()
            if self.replaced.isdisjoint([n, *e.margin.symbols])
        }
        inputs, flows, sizes = dict(network.inputs), dict(network.flows), dict(network.magnitudes)
        for peak, surcharge in zip(self._peaks, self._surcharges, strict=True):
            limit, over = _names(peak)
            most_kw = sizes[limit] = sizes[over] = network.magnitude_of(peak.demand_kw)
            inputs[limit] = Input(limit, published=True, sampled=False)
            flows[over] = Flow(over, {}, Expr.of(1e3 * most_kw), Expr.of(surcharge))
            allowed_kw = Expr.symbol(limit) + Expr.symbol(over) + peak.exempt_kw
            limits[over] = Limit(allowed_kw - peak.demand_kw, ZERO)
        return replace(network, inputs=inputs, flows=flows, limits=limits, magnitudes=sizes)

    def series(self, levels: Mapping[str, float], steps: int) -> dict[str, Floats]:
        limits_kw = {}
        for peak in self._peaks:
            kw = levels[peak.stock]
            kw = min((BELOW_EDGE * edge for edge in peak.steps_kw if edge >= kw), default=kw)
            limits_kw[_names(peak)[0]] = np.full(steps, kw)
        return limits_kw

    def levelled(self, model: RolloutModel, kw: Floats, costs: Floats) -> tuple[Floats, Floats]:
        """The `kw` and `costs` of the model's copies, in slices, with a surcharge that rises."""
        if not self._peaks:
            return kw, costs
        places = np.linspace(0, model.copies - 1, SLICES * (model.copies - 1) + 1)
        between = np.maximum(1 - np.abs(places[:, None] - np.arange(model.copies)), 0)
        costs = between @ costs
        for peak, surcharge in zip(self._peaks, self._surcharges, strict=True):
            over = _names(peak)[1]
            over_kw = between @ model.history[..., model.columns[over]]
            costs += surcharge * over_kw**2 / self._network.magnitudes[peak.stock]
        return np.tensordot(between, kw, 1), costs


def _names(peak: Peak) -> tuple[str, str]:
    """Of its limit, and of the import above that."""
    return f"{peak.stock}\0limit", f"{peak.stock}\0peak.over"
