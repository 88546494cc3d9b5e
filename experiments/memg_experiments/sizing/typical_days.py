"""The episodes that stand for a year."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env import DemandCharge, EnergyCharge, InputError, Plant
from memg_env.model.expr import ZERO, Expr
from memg_env.model.network import Network
from memg_env.model.periods import Period, Times, bounds_of, row_shares
from memg_env.model.primitives import Flow, Input, Role
from memg_env.utils.array_types import Floats
from memg_env.utils.extras import require

# Demand charges whose billing periods are split between episodes.
#
# The env bills such a charge pro rata, on each episode's own peak. Over a year, the episodes of a
# period share one peak instead.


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


# What becomes of charges by the period when a year is solved episode by episode.
#
# This is the only file of the sizing study that names devices.


Indices = NDArray[np.intp]


def shared_peaks(
    plant: Plant, wall_clock: Times, day_numbers: Indices, stands_for: Indices, repeats: float
) -> list[SharedPeak]:
    """The demand charges whose billing periods span several episodes.

    Each period is billed for the part that is present, `repeats` times. A charge is refused if its
    episodes share more than one peak, as under tiers or a ratchet.
    """
    peaks, is_alone = [], len(wall_clock) == 1
    for name, charge in plant.all_devices.items():
        if isinstance(charge, EnergyCharge) and not charge.is_linear:
            if _is_split(charge.period, wall_clock):
                raise _refusal(name, "tiers" if charge.tiers else "surplus_price", plant)
        elif isinstance(charge, DemandCharge):
            if charge.period:
                is_split = _is_split(charge.period, wall_clock)
            else:
                is_split = charge.billing_days > plant.episode_days
            if not is_alone and (field := _joining_field(charge, is_split, wall_clock)):
                raise _refusal(name, field, plant)
            if is_split and not (charge.tiers or charge.ratchet_share):
                periods, shares = _periods(charge, wall_clock, day_numbers, plant.step_minutes)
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
    return "tiers" if charge.tiers and is_split else None


def _refusal(name: str, field: str, plant: Plant) -> InputError:
    return InputError(
        f"devices.{name}: with `{field}`, its bill joins several episodes, which sizing solves one "
        f"by one. Size the plant as one episode without gaps (episode_days = "
        f"{min(len(plant.days), 366)}), or drop `{field}` and set the price that you expect to pay "
        "at the margin"
    )


def _periods(
    charge: DemandCharge, wall_clock: Times, day_numbers: Indices, step_minutes: int
) -> tuple[Indices, Floats]:
    """Each block's period, [episode, block], and the share of each period that is present."""
    if charge.period is None:  # they count from day 0
        numbers = day_numbers // charge.billing_days
        _, periods, days = np.unique(numbers, return_inverse=True, return_counts=True)
        return periods.reshape(numbers.shape), days / charge.billing_days
    periods = np.unique(bounds_of(charge.period, wall_clock)[0], return_inverse=True)[1]
    minutes = 24 * 60 * day_numbers[..., None] + np.arange(0, 24 * 60, step_minutes)
    steady_clock = minutes.ravel().astype("datetime64[m]")
    passing = row_shares(charge.period, wall_clock.ravel(), steady_clock, step_minutes)
    shares, by_day = np.bincount(periods.ravel(), passing), periods.reshape(minutes.shape)
    is_whole = (by_day == by_day[..., :1]).all()
    return by_day[..., 0] if is_whole else periods.reshape(wall_clock.shape), shares.astype(float)


DAYS_A_YEAR = 365


@dataclass(frozen=True)
class Year:
    inputs: Floats  # [episode, step, input]
    wall_clock: NDArray[np.datetime64]  # [episode, step]; of a typical one, that of a member
    weights: Floats  # [episode]: how often each occurs in a year
    peaks: list[SharedPeak]
    days: int  # counting those that repeat another
    is_typical: bool

    def inputs_of(self, plant: Plant) -> list[pd.DataFrame]:
        """A series that stands for no limit has a ceiling, which depends on the sizes."""
        inputs = np.minimum(self.inputs, plant.days.values.max(axis=(0, 1)))
        return [pd.DataFrame(*each) for each in zip(inputs, self.wall_clock, strict=True)]


def year_of(plant: Plant, typical_days: int | None) -> Year:
    """All the episodes of a plant without splits, or clusters of them and each load's peak."""
    episodes, network = plant.episodes("train"), plant.task().network
    first = plant.days.wall_clock[0, 0]
    # Rounded, since the clocks may have changed.
    elapsed = (episodes.wall_clock[:, :: network.day_steps] - first) / np.timedelta64(1, "D")
    day_numbers = elapsed.round().astype(np.intp)
    inputs, clock = episodes.values, episodes.wall_clock
    _, kind = _distinct(inputs)
    if network.clock_rules:  # equal series are another episode if they begin at another hour
        _, kind = _distinct(np.column_stack([kind, (clock - clock.astype("M8[D]")).astype(int)]))
    if is_typical := typical_days is not None and typical_days <= kind.max():
        assert typical_days is not None
        inputs, stands_for = _typical(network, inputs, typical_days)
        days = len(inputs) * plant.episode_days
    else:  # equal episodes under the same peaks have the same optimum, and are solved once
        periods = [peak.periods for peak in shared_peaks(plant, clock, day_numbers, kind, 1)]
        kept, stands_for = _distinct(np.column_stack([kind, *periods]))
        inputs, days = inputs[kept], day_numbers.size
    repeats = DAYS_A_YEAR / day_numbers.size
    peaks = shared_peaks(plant, clock, day_numbers, stands_for, repeats)
    clock = clock[np.unique(stands_for, return_index=True)[1]]
    return Year(inputs, clock, repeats * np.bincount(stands_for), peaks, days, is_typical)


def _distinct(items: np.ndarray) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Where each distinct item first stands, and which of them each item is."""
    which, _ = pd.factorize(np.array([item.tobytes() for item in items], object))
    return np.unique(which, return_index=True)[1], which


def _typical(network: Network, inputs: Floats, count: int) -> tuple[Floats, NDArray[np.intp]]:
    """The typical episodes, and which of them stands for each real one.

    The peaks are set aside first: tsam would rescale one that is also a cluster's centre.
    """
    loads = [f.max_kw for f in network.flows.values() if f.role is Role.DEMAND and f.fixed]
    is_peak = np.zeros(len(inputs), bool)
    for name, values in zip(network.inputs, np.moveaxis(inputs, 2, 0), strict=True):
        if any(load.symbols == {name} for load in loads) and (values != values[0]).any():
            is_peak[values.max(axis=1).argmax()] = True
        if name in network.outages:  # an average of days would shorten or lose them
            is_peak |= values.any(axis=1)
    stands_for = np.empty(len(inputs), np.intp)
    centres, stands_for[~is_peak] = _cluster(network, inputs[~is_peak], count)
    stands_for[is_peak] = len(centres) + np.arange(is_peak.sum())
    return np.concatenate([centres, inputs[is_peak]]), stands_for


def _cluster(network: Network, inputs: Floats, count: int) -> tuple[Floats, NDArray[np.intp]]:
    kept, kind = _distinct(inputs)
    if len(kept) <= count:
        return inputs[kept], kind
    require("sizing")
    import tsam

    steps = pd.date_range(
        "2001", periods=inputs[..., 0].size, freq=pd.Timedelta(hours=network.step_hours)
    )
    table = pd.DataFrame(np.concatenate(inputs), steps, list(network.inputs))
    dated, exact = _billing_inputs(network)
    if not dated.all():  # the length of its month does not make a day different
        table.loc[:, dated] = 0.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns whenever its rescaling touches a limit
        result = tsam.aggregate(table, count, period_duration=24 * network.episode_days)
    centres = result.cluster_representatives[table.columns].to_numpy()
    centres = centres.reshape(-1, *inputs.shape[1:]).copy()
    stands_for = np.asarray(result.cluster_assignments)
    sizes = np.abs(inputs).max(axis=(0, 1)).clip(min=1e-300)
    for number, centre in enumerate(centres):
        members = inputs[stands_for == number]
        nearest = (np.abs(members - centre) / sizes)[..., ~dated].sum((1, 2)).argmin()
        centre[:, dated] = members.mean(axis=0)[:, dated]
        centre[:, exact] = members[nearest][:, exact]
    return centres, stands_for


def _billing_inputs(network: Network) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Two masks: the inputs that only tell the calendar, and those that may not be rescaled."""
    names = pd.Series(list(network.inputs))
    is_calendar = np.array([series.calendar is not None for series in network.inputs.values()])
    is_fixed = names.str.contains(r"\.(?:day|month|year)_passes$").to_numpy(bool)
    is_hours = names.str.contains(r"\.(?:during|ratchet_share)$").to_numpy(bool)
    return is_calendar | is_fixed, is_calendar | is_hours
