"""A fee in steps on a period's peak, as a cap that is chosen for the period and then defended.

The fee is not convex, and its LP relaxation would gladly pass an edge by a little. So a plan has no
fee. It has a soft cap on demand instead, at the edge of the step that is cheapest on sample weeks.
A kWh above the cap has a price, which makes the stores keep a reserve against losing the step.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from memg_baselines.milp.highs import HighsSolver, SolverError
from memg_baselines.milp.problem import LinearProblem
from memg_env.model.expr import ZERO, Expr
from memg_env.model.network import Network
from memg_env.model.penalties import penalty_range
from memg_env.model.primitives import Flow, Limit, Peak
from memg_env.utils.array_types import Floats

EXCESS_HOURS = 5.0  # at the cap's own power: so much energy above it is priced like the next step
ROUNDING = 2e-6  # of an edge, for observations and actions in single precision
BISECTIONS = 24

Series = Mapping[str, Floats]


class SteppedFee:
    """That of one of the network's peaks.

    `cap_kw` is the cap in force, and `price` that of a kWh above it.
    """

    def __init__(self, network: Network, peak: Peak) -> None:
        device = self._device = network.stocks[peak.stock].device
        binaries = [f for f in settling_binaries(network) if f.device == device and f.price]
        self._network, self._binaries = network, binaries
        own = [limit for name, limit in network.limits.items() if name.startswith(f"{device}.")]
        margins = [e.margin for e in own if not e.margin.symbols.isdisjoint(network.stocks)]
        (step,) = (margin for margin in margins if binaries[0].name in margin.symbols)
        self._margins = [margin for margin in margins if margin is not step]
        self._edges_kw = step.constant + np.array(
            [0, *(step.coefficient(flow.name).constant for flow in binaries)]
        )
        self._billed = _part(network, -step)
        self._metered = _part(network, self._margins[0])  # the first meter to see the demand
        self._demand_kw = peak.demand_kw - peak.exempt_kw
        self.names = f"{device}.cap_kw", f"{device}.above_cap_price"
        self._above = f"{device}.above_cap"
        self.period_ends = binaries[0].max_kw  # 1 in a period's last step
        self.cap_kw = self.price = 0.0

    @staticmethod
    def all_in(network: Network) -> list["SteppedFee"]:
        priced = {flow.device for flow in settling_binaries(network) if flow.price}
        stepped = (peak for peak in network.peaks if network.stocks[peak.stock].device in priced)
        return [SteppedFee(network, peak) for peak in stepped]

    def as_cap(self, network: Network) -> Network:
        """With the soft cap in place of the fee, and without the meters that only the fee reads."""
        cap_kw, price = map(Expr.symbol, self.names)
        own = {n for n in (*network.flows, *network.stocks) if n.startswith(f"{self._device}.")}
        gone = {flow.name for flow in self._binaries}
        if all((cost.symbols & own) <= gone for cost in network.costs.values()):
            read = self._demand_kw.symbols & own
            read = read.union(*(network.stocks[n].update.symbols for n in read & {*network.stocks}))
            gone = own - read
        most_kw = network.magnitude_of(self._metered)
        above = Flow(self._above, {}, Expr.of(2 * self._edges_kw[-1] + most_kw), price)
        cap = Limit(cap_kw + Expr.symbol(above.name) - self._demand_kw, ZERO)
        limits = {n: each for n, each in network.limits.items() if not each.margin.symbols & gone}
        zeros = np.zeros(network.episode_steps)
        return replace(
            network,
            timetables={**network.timetables, **dict.fromkeys(self.names, zeros)},
            flows={n: f for n, f in network.flows.items() if n not in gone} | {above.name: above},
            stocks={name: stock for name, stock in network.stocks.items() if name not in gone},
            limits=limits | {f"{self._device}.cap": cap},
            magnitudes={**network.magnitudes, above.name: most_kw, self.names[1]: 0.0},
        )

    def is_passed(self, stocks: Mapping[str, float]) -> bool:
        """Whether demand has gone above the cap, so that it must be chosen anew."""
        level = sum(stocks[name] for name in self._metered.symbols & stocks.keys())
        return level > self._highest_kw * (1 + 5 * ROUNDING)

    def choose(
        self,
        stocks: Mapping[str, float],
        today: Series,
        days_left: int,
        weeks: Callable[[Mapping[str, float]], list[LinearProblem]],
        week_days: int,
    ) -> None:
        """Take the lowest step that is worth trying. `weeks` gives the samples' LPs under a cap.

        Trying a step saves its fee if all weeks left can keep it, and forgoes what a higher cap
        would gain until one cannot.
        """
        last = {name: values[-1] for name, values in today.items()}
        fees = [0.0, *(f.price.evaluate(last) * self._network.step_hours for f in self._binaries)]
        caps_kw = [self._cap_for(edge_kw, stocks, last, days_left) for edge_kw in self._edges_kw]
        options = [(kw, fee) for kw, fee in zip(caps_kw[:-1], fees, strict=False) if kw > 0]
        options.append((2 * self._edges_kw[-1], fees[-1]))
        self.cap_kw, self.price = options[-1][0], 0.0
        tried = None
        for (cap_kw, fee), (next_kw, next_fee) in pairwise(options):
            costs, holds = tried or self._tried(weeks, cap_kw)
            tried = self._tried(weeks, next_kw) if holds.any() else None
            if tried is None:
                continue
            repeats = max(days_left / week_days, 1)
            chance = holds.mean() ** repeats
            lasts = repeats if holds.all() else (1 - chance) / (1 - holds.mean())
            forgone = lasts * (costs - tried[0])[holds].mean()
            if chance * (next_fee - fee) > forgone:
                self.cap_kw = cap_kw
                self.price = min((next_fee - fee) / (EXCESS_HOURS * cap_kw), self.highest_price)
                break
        level = sum(stocks[name] for name in self._metered.symbols & stocks.keys())
        self._highest_kw = max(self.cap_kw, level)

    @property
    def highest_price(self) -> float:
        """In the present step the cap is as good as hard, but gives way before any load does."""
        return penalty_range(self._network)[0] / 2

    def _tried(
        self, weeks: Callable[[Mapping[str, float]], list[LinearProblem]], cap_kw: float
    ) -> tuple[Floats, np.ndarray]:
        """Each week's cost under that cap, and whether it can be kept."""
        costs, holds = [], []
        for lp in weeks(dict(zip(self.names, (cap_kw, self.highest_price), strict=True))):
            try:
                result = HighsSolver().solve_lp(lp)
            except SolverError:
                costs.append(0.0)
                holds.append(False)
                continue
            above_kw = result[self._above]
            costs.append(
                result.cost - self.highest_price * self._network.step_hours * above_kw.sum()
            )
            holds.append(above_kw.max() <= 5 * ROUNDING * cap_kw)
        return np.array(costs), np.array(holds)

    def _cap_for(
        self, edge_kw: float, stocks: Mapping[str, float], last: Mapping[str, float], days: int
    ) -> float:
        """The highest demand that all the days left may have, or 0 if the edge is lost."""

        def is_kept(kw: float) -> bool:
            return self._billed_after(kw, stocks, last, days) <= edge_kw * (1 + ROUNDING / 2)

        low, high = 0.0, edge_kw
        if is_kept(high):
            return high * (1 - ROUNDING)
        for _ in range(BISECTIONS if is_kept(low) else 0):
            middle = (low + high) / 2
            low, high = (middle, high) if is_kept(middle) else (low, middle)
        return low * (1 - ROUNDING)

    def _billed_after(
        self, kw: float, stocks: Mapping[str, float], last: Mapping[str, float], days: int
    ) -> float:
        """Run the meters through days of this peak, each as one last step that counts."""
        network, levels = self._network, dict(stocks)
        counting = {name: 1.0 for name, each in network.inputs.items() if not each.calendar}
        for _ in range(days):
            values = {**last, **counting, **levels, **dict.fromkeys(network.flows, 0.0)}
            for margin in (self._metered - kw, *self._margins[1:]):
                for rise in sorted(_part(network, margin).symbols & network.flows.keys())[:1]:
                    values[rise] += max(-margin.evaluate(values), 0.0)
            own = (s for s in network.stocks.values() if s.device == self._device)
            before, levels = levels, levels | {s.name: s.update.evaluate(values) for s in own}
            if levels == before:
                break
        return float(self._billed.evaluate(values))


def settling_binaries(network: Network) -> list[Flow]:
    """Those that choose a bill's step or tier. They are open only in a period's last step."""
    dated = {*network.timetables, *(n for n, each in network.inputs.items() if each.calendar)}
    return [
        flow
        for name, flow in network.flows.items()
        if flow.binary and not flow.carriers and name not in network.stocks_reading
        if flow.max_kw.symbols and flow.max_kw.symbols <= dated
    ]


def _part(network: Network, margin: Expr) -> Expr:
    """The stocks and flows that widen a limit."""
    shares, _ = margin.split({*network.stocks, *network.flows})
    return Expr.sum(Expr.symbol(name) for name, share in shares.items() if share.constant > 0)
