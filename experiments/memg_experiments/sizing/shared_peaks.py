"""Charges by the billing period, when a year is solved episode by episode.

The env bills a demand charge whose period is split between episodes pro rata, on each episode's own
peak. Over a year, the episodes of a period share one peak instead. This is the only file of the
sizing study that names devices.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from memg_env import DemandCharge, EnergyCharge, InputError, Plant
from memg_env.model.expr import ZERO, Expr
from memg_env.model.network import Network
from memg_env.model.periods import Period, Times, bounds_of, row_shares
from memg_env.model.primitives import Flow, Input
from memg_env.utils.array_types import Floats

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class SharedPeak:
    """A demand charge whose periods span several episodes.

    Its powers count from what the contract has already paid for.
    """

    device: str
    prices: Floats  # [period]: the yearly cost of a kW
    # A block is a day; or a step, if periods end within a day.
    periods: Indices  # [real episode, block]
    stands_for: Indices  # [real episode]: the episode of the model

    @property
    def prepaid(self) -> str:
        """The symbol for the peak that an episode finds paid for."""
        return f"{self.device}.prepaid"

    @property
    def blocks(self) -> int:
        return self.periods.shape[1]

    def periods_of(self, episode: int) -> Indices:
        return self.periods[self.stands_for == episode]

    def as_flow(self, network: Network) -> Network:
        """For the sizing model, in which the periods' columns pay for the whole peak."""
        flows = {n: replace(f, max_kw=ZERO) for n, f in self._own_flows(network).items()}
        flows[self.prepaid] = Flow(self.prepaid, {}, ZERO)  # the model sets its limit
        return replace(self._with_prepaid(network), flows={**network.flows, **flows})

    def as_inputs(self, network: Network) -> Network:
        """For the oracle, which is told what is prepaid and what a rise beyond it costs."""
        rise_price = f"{self.device}.rise_price"
        own_flows = self._own_flows(network)
        magnitudes = {
            self.prepaid: max(network.magnitudes[name] for name in own_flows),
            rise_price: self.prices.max() or 1,
        }
        price = Expr.symbol(rise_price) / network.step_hours
        flows = {name: replace(flow, price=price) for name, flow in own_flows.items()}
        return replace(
            self._with_prepaid(network),
            flows={**network.flows, **flows},
            inputs={**network.inputs, **{name: Input(name, True, False) for name in magnitudes}},
            magnitudes={**network.magnitudes, **magnitudes},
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
        peak = f"{self.device}.peak_kw"
        margin = network.limits[f"{self.device}.peak"].margin
        margin_kw = margin.evaluate({**values, **unpaid, peak: network.stocks[peak].initial})
        return np.reshape(-margin_kw, (self.blocks, -1)).max(axis=1)

    def billed_kw(self, drawn_kw: Floats) -> Floats:
        """Each period's peak, from `drawn_kw`, [episode, block]."""
        peaks_kw = np.zeros(len(self.prices))
        np.maximum.at(peaks_kw, self.periods, drawn_kw[self.stands_for])
        return peaks_kw

    def _own_flows(self, network: Network) -> dict[str, Flow]:
        names = f"{self.device}.reserved", f"{self.device}.rise"
        return {name: network.flows[name] for name in names if name in network.flows}

    def _with_prepaid(self, network: Network) -> Network:
        name = f"{self.device}.peak"
        limit = network.limits[name]
        limit = replace(limit, margin=limit.margin + Expr.symbol(self.prepaid))
        return replace(network, limits={**network.limits, name: limit})


def shared_peaks(
    plant: Plant, wall_clock: Times, day_numbers: Indices, stands_for: Indices, repeats: float
) -> list[SharedPeak]:
    """The demand charges whose billing periods span several episodes.

    Each period is billed for the part that is present, `repeats` times. A charge is refused if its
    episodes share more than one peak, as under tiers or a ratchet.
    """
    peaks = []
    for name, charge in plant.all_devices.items():
        if isinstance(charge, EnergyCharge) and not charge.is_linear:
            if _is_split(charge.period, wall_clock):
                raise _refusal(name, "tiers" if charge.tiers else "surplus_price", plant)
        elif isinstance(charge, DemandCharge):
            period = charge.period_on(is_unbroken=plant.is_unbroken)
            if isinstance(period, str):
                is_split = _is_split(period, wall_clock)
            else:
                is_split = period > plant.partition.episode_days
            field = _joining_field(charge, is_split, wall_clock)
            if field and len(wall_clock) > 1:
                raise _refusal(name, field, plant)
            if is_split and charge.price is not None and field in (None, "window_minutes"):
                periods, shares = _periods(period, wall_clock, day_numbers, plant.step_minutes)
                peaks.append(SharedPeak(name, charge.price * repeats * shares, periods, stands_for))
    return peaks


def _is_split(period: Period, wall_clock: Times) -> bool:
    starts, _ = bounds_of(period, wall_clock)
    return bool((starts[1:, 0] == starts[:-1, -1]).any())


def _joining_field(charge: DemandCharge, is_split: bool, wall_clock: Times) -> str | None:
    if charge.ratchet_share:
        return "ratchet_share"
    minutes = wall_clock[0, :2].astype("datetime64[m]").astype(int)
    window = charge.window_minutes
    if minutes[0] // window == (2 * minutes[0] - minutes[1]) // window:  # as the step before
        return "window_minutes"
    by_period = (field for field in ("tiers", "steps", "daily_peaks") if field in charge.fields)
    return next(by_period, None) if is_split else None


def _refusal(name: str, field: str, plant: Plant) -> InputError:
    return InputError(
        f"devices.{name}: with `{field}`, its bill joins several episodes, which sizing solves one "
        f"by one. Size the plant as one episode without gaps (episode_days = "
        f"{min(len(plant.days), 366)}), or drop `{field}` and set the price that you expect to pay "
        "at the margin"
    )


def _periods(
    period: Period | int, wall_clock: Times, day_numbers: Indices, step_minutes: int
) -> tuple[Indices, Floats]:
    """Each block's period, [episode, block], and the share of each period that is present."""
    if isinstance(period, int):  # they count from day 0
        numbers = day_numbers // period
        _, periods, days = np.unique(numbers, return_inverse=True, return_counts=True)
        return periods.reshape(numbers.shape), days / period
    periods = np.unique(bounds_of(period, wall_clock)[0], return_inverse=True)[1]
    minutes = 24 * 60 * day_numbers[..., None] + np.arange(0, 24 * 60, step_minutes)
    steady_clock = minutes.ravel().astype("datetime64[m]")
    passing = row_shares(period, wall_clock.ravel(), steady_clock, step_minutes)
    shares = np.bincount(periods.ravel(), passing)
    by_day = periods.reshape(minutes.shape)
    is_whole = (by_day == by_day[..., :1]).all()
    return by_day[..., 0] if is_whole else periods.reshape(wall_clock.shape), shares.astype(float)
