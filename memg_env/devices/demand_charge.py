from itertools import pairwise, zip_longest
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from memg_env.data.runs import longest_days
from memg_env.devices.base import Device
from memg_env.devices.billing import (
    BillingPeriod,
    PeriodTotal,
    add_import_action,
    as_input,
    check_hours,
    check_tier_order,
    covered_of,
    goes_on_in,
    read_hours,
    read_shares,
    values_in,
)
from memg_env.model.expr import ZERO, Expr
from memg_env.model.periods import PeakWeight, Period
from memg_env.model.primitives import Peak
from memg_env.model.site import Site
from memg_env.model.sources import Series
from memg_env.parameters.field_types import Count, Name, NonNegative, Parameters, Positive, Power
from memg_env.utils.errors import InputError

USUAL_DAYS = 30  # of a billing period, on a plant with `episode_days`
SINGLE_PRECISION = 2e-7  # of an action's range


class DemandTier(Parameters):
    """Each kW of a period's peak beyond `above_kw` costs `price`, up to the next tier."""

    above_kw: Positive
    price: NonNegative


class DemandStep(Parameters):
    """A period whose peak is above `above_kw` costs `fee`, up to and including the next step."""

    above_kw: NonNegative
    fee: NonNegative


class DemandCharge(Device):
    """A price for each kW of a supply's highest demand in each billing period, or a fee in steps.

        demand ≤ peak' = peak + rise, starting each period from paid_kw
        cost = price · rise · (the share of the period within the episode)

    The env raises the peak only when one step justifies it. For a peak that pays off over many
    steps, the action `SUPPLY.floor` holds the import up. On a plant with `episode_days`, the
    charge's own action reserves a rise instead, which is paid for whether it is drawn or not.

    ## Fields
    - `supply`: the name of the supply, or converter, whose import is metered.
    - `price`: per kW and period, up to the first tier. With None, only `steps` are billed.
    - `billing_days`: the length of a period, counted from the episode's start.
      With neither this nor `period`, it is the calendar month; or 30 days if the plant has
      `episode_days`.
    - `paid_kw`: a peak that is paid for already. Only what exceeds it is billed.
    - `period`: "day", "month" or "year", to bill by the calendar. None goes by `billing_days`.
    - `during`: 1 in the hours that count and 0 in all others, as a time-of-use table or a column. A
      step or window counts if any part of it does.
    - `tiers`: other prices for higher peaks, in rising order of kW. Each is a table such as
      `{"above_kw": 100, "price": 17}`, and sets the price of the kW above it.
    - `steps`: a fee for each period that goes by its peak, in rising order of kW. Each is a table
      such as `{"above_kw": 5, "fee": 252}`. A peak of exactly 5 kW pays the step below, and a step
      at 0 kW is always due.
    - `daily_peaks`: the peak is the mean of so many of the period's highest daily peaks.
    - `window_minutes`: demand is the mean import over windows of the clock, such as 10:00 to 10:30.
      The default takes each step by itself.
    - `ratchet_share`: the billed peak is at least this share of the highest demand of earlier
      periods; 0 is no ratchet. A number recalls only the hours of `during`. A time-of-use table or
      a column has hours of its own.
    - `ratchet_periods`: how many earlier periods the ratchet recalls.
    - `earlier_peaks_kw`: the peaks of the periods before the episode, the latest first, for the
      ratchet.
    """

    type = "demand_charge"

    supply: Name
    price: NonNegative | None = None
    billing_days: Annotated[Count, Field(gt=0)] | None = None
    paid_kw: NonNegative = 0.0
    period: Period | None = None
    during: Power = 1.0
    tiers: Annotated[tuple[DemandTier, ...], Field(max_length=20)] = ()
    window_minutes: Annotated[Count, Field(gt=0)] = 1
    ratchet_share: Power = 0.0
    ratchet_periods: Annotated[Count, Field(gt=0, le=60)] = 11
    earlier_peaks_kw: tuple[NonNegative, ...] = ()
    steps: Annotated[tuple[DemandStep, ...], Field(max_length=20)] = ()
    daily_peaks: Annotated[Count, Field(gt=0, le=31)] = 1

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.price is None and (self.tiers or not self.steps):
            raise InputError("the field 'price' is missing")
        check_tier_order([tier.above_kw for tier in self.tiers], "above_kw")
        if any(a.above_kw >= b.above_kw or a.fee > b.fee for a, b in pairwise(self.steps)):
            raise InputError("steps: each needs a higher above_kw than the last, and no lower fee")
        if self.daily_peaks > 1 and self.billing_period not in ("month", "year"):
            raise InputError('daily_peaks needs period = "month" or "year"')
        check_hours(self.during)
        if self.period and self.billing_days not in (None, USUAL_DAYS):
            raise InputError("give either `period` or `billing_days`")
        if 24 * 60 % self.window_minutes:
            raise InputError(f"window_minutes: should divide a day, not {self.window_minutes}")
        for field in ("ratchet_periods", "earlier_peaks_kw"):
            if field in self.fields and not self.ratchet_share:
                raise InputError(f"{field} needs a ratchet_share")
        if len(self.earlier_peaks_kw) > self.ratchet_periods:
            raise InputError(f"earlier_peaks_kw: the ratchet recalls only {self.ratchet_periods}")
        return self

    @property
    def billing_period(self) -> str | int:
        return self.period or self.billing_days or "month"

    @property
    def memory_days(self) -> float:
        periods = self.ratchet_periods + 1 if self.ratchet_share else 0
        return periods * longest_days(self.billing_period)

    @property
    def hashed_fields(self) -> dict[str, Any]:
        """Without 30 `billing_days`, as commitments have hashed it."""
        return {n: v for n, v in self.fields.items() if (n, v) != ("billing_days", USUAL_DAYS)}

    def period_on(self, *, is_unbroken: bool) -> Period | int:
        """The calendar period by which it bills, or a number of days."""
        by_default: Period | int = "month" if is_unbroken or self.daily_peaks > 1 else USUAL_DAYS
        return self.period or self.billing_days or by_default

    def in_cycles(self, was_unbroken: bool) -> Self:
        period = self.period_on(is_unbroken=was_unbroken)
        return self.replace(period=period) if isinstance(period, str) else self

    def lower(self, site: Site) -> None:
        imported, max_kw = site.metered(self.supply)
        most_kw = max(site.highest(max_kw), self.paid_kw, *self.earlier_peaks_kw)
        is_plain = self.fields.keys() <= {"supply", "price", "billing_days", "paid_kw"}
        if site.is_unbroken or not is_plain:  # a mean or a ratchet may be above this step's limit
            max_kw = Expr.of(most_kw)
        period = self.period_on(is_unbroken=site.is_unbroken)
        goes_on, covered = self._billing(site, period)
        counts = self._counts(site)
        exempt_kw = (1 - counts) * most_kw
        cut_steps = period * site.day_steps if isinstance(period, int) else site.episode_steps
        demand = mean_kw = _lower_window(site, self.window_minutes, imported, most_kw, cut_steps)
        if self.daily_peaks > 1 and isinstance(period, str):
            mean_kw = self._lower_daily_peaks(site, period, demand, exempt_kw, most_kw)

        price = self._tiers()[0][1] / site.step_hours * covered
        reserved = ZERO
        if self.price is not None and not site.is_unbroken:
            range_kw = self._present_range(site, demand) or counts * max_kw
            reserved = site.flow("reserved", {}, max_kw=range_kw, price=price)
        rise = site.flow("rise", {}, max_kw=counts * max_kw, price=price, reluctant=True, peak=True)
        peak = site.stock("peak_kw", size=max_kw, initial=self.paid_kw)
        billed = peak + reserved + rise
        site.limit("peak", mean_kw, billed + exempt_kw)
        if reserved and self._present_range(site, demand):  # one action asks for a whole rise
            site.limit("largest_rise", reserved + rise, site.max_kw(reserved))
        site.update(peak, goes_on * billed + (1 - goes_on) * self.paid_kw)
        site.peak(self._as_peak(site, period, Peak(peak.name, imported, exempt_kw, 0.0, 0.0, ())))
        if reserved:
            site.action(reserved, planned=reserved + rise)
        elif self.price is not None:
            add_import_action(site, self.supply, "floor")

        if self.steps:
            self._lower_steps(site, billed, BillingPeriod(goes_on, covered), most_kw)
        if self.tiers or (self.steps and reserved):
            site.limit("largest_peak", billed, most_kw)
        if self.tiers:
            total = PeriodTotal(billed, goes_on, "kw", most_kw, 0.0, most_kw, most_rise=most_kw)
            for number, ((_, below), (kw, above)) in enumerate(pairwise(self._tiers()), start=1):
                total.bill_above(site, f"tier_{number}", Expr.of(kw), above - below, covered)
        if self.ratchet_share:
            floors = self._lower_ratchet(site, demand, exempt_kw, goes_on, most_kw)
            for ago, floor_kw in enumerate(floors, start=1):
                site.limit(f"ratchet_{ago}", floor_kw, billed + exempt_kw)
        if self.ratchet_share or self.steps or mean_kw != imported:  # an import may cost more later
            add_import_action(site, self.supply, "ceiling")

    def _as_peak(self, site: Site, period: Period | int, metered: Peak) -> Peak:
        whole_days = longest_days(period)
        days = min(whole_days, site.episode_steps / site.day_steps)
        steps = [step for step in self.steps if step.above_kw]
        price = self._tiers()[0][1] + (steps[-1].fee / steps[-1].above_kw if steps else 0.0)
        edges_kw = tuple(step.above_kw for step in steps)
        return metered._replace(price=price * days / whole_days, days=days, steps_kw=edges_kw)

    def _present_range(self, site: Site, demand: Expr) -> Expr:
        """The most that a step can raise the peak, if the supply's limit varies; else zero."""
        meter = site.metered(self.supply)
        if not (limit_kw := site.present_limit(meter)).symbols:
            return ZERO
        recalled = range(1, 1 + self.ratchet_periods * bool(self.ratchet_share))
        earlier = [f"ratchet_{ago}_ago_kw" for ago in recalled]
        earlier += ["window_kw"] * (demand != meter.kw)
        return limit_kw + Expr.sum(map(site.symbol, earlier))

    def _tiers(self) -> list[tuple[float, float]]:
        """Where each price begins, from the one that applies at `paid_kw`."""
        tiers = [(0.0, self.price or 0.0), *((tier.above_kw, tier.price) for tier in self.tiers)]
        return tiers[sum(kw <= self.paid_kw for kw, _ in tiers) - 1 :]

    def _billing(self, site: Site, period: Period | int) -> BillingPeriod:
        if isinstance(period, str):
            return BillingPeriod(goes_on_in(site, period), covered_of(site, period))
        step, period_steps = np.arange(site.episode_steps), period * site.day_steps
        billed_steps = np.minimum(period_steps, site.episode_steps - step + step % period_steps)
        covered = site.timetable("billed", billed_steps / period_steps)
        continues = (step + 1) % period_steps > 0
        continues[-1] = not (self.tiers or self.steps)  # which are settled when the episode ends
        return BillingPeriod(site.timetable("goes_on", continues), covered)

    def _counts(self, site: Site) -> Expr:
        """1 in each window of which any part lies in the hours that count."""
        hours = _highest_in_window(site, self.window_minutes, read_hours(site, self.during))
        hours = hours._replace(values=np.ceil(hours.values))
        return as_input(site, "during", self.during, hours)

    def _lower_daily_peaks(
        self, site: Site, period: Period, demand: Expr, exempt_kw: Expr, most_kw: float
    ) -> Expr:
        """The mean of today's peak and the highest earlier ones. The period's peak is its maximum.

        With p for a day's peak, the sum of the k highest follows top_k' = max(top_k, top_k−1 + p).
        That is convex, so it needs no sorting and no binary.
        """
        goes_on, day_goes_on = goes_on_in(site, period), goes_on_in(site, "day")
        so_far = site.stock("today_kw", size=most_kw)
        today = so_far + site.flow("today_rise", {}, max_kw=most_kw, reluctant=True)
        site.limit("today", demand, today + exempt_kw)
        site.update(so_far, day_goes_on * today)
        fewer = ZERO
        for k in range(1, self.daily_peaks):
            top = site.stock(f"top_{k}_kw", size=k * most_kw)
            rise = site.flow(
                f"top_{k}_rise", {}, max_kw=(1 - day_goes_on) * most_kw, reluctant=True
            )
            site.limit(f"top_{k}", fewer + today, top + rise + day_goes_on * most_kw)
            site.update(top, goes_on * (top + rise))
            fewer = top
        weight = site.calendar("peak_weight", PeakWeight(period, self.daily_peaks))
        return weight * (fewer + today)

    def _lower_steps(self, site: Site, billed: Expr, period: BillingPeriod, most_kw: float) -> None:
        """A binary for each step above the lowest, in the period's last step alone."""
        steps = [(step.above_kw, step.fee) for step in self.steps]
        lowest_fee = max((fee for kw, fee in steps if kw < self.paid_kw or not kw), default=0.0)
        steps = [(kw, fee) for kw, fee in steps if kw >= self.paid_kw and kw]
        ends = 1 - period.goes_on
        if lowest_fee and not self.paid_kw:
            due = lowest_fee / site.step_hours * ends * period.covered
            site.charge("step_0", due)
        if not steps:
            return
        edges = [*(kw for kw, _ in steps), max(most_kw, steps[-1][0])]
        allowed_kw, chosen = edges[0] + period.goes_on * most_kw, ZERO
        for number, (_, fee) in enumerate(steps, start=1):
            price = (fee - lowest_fee) / site.step_hours * period.covered
            reached = site.flow(f"step_{number}", {}, max_kw=ends, price=price, binary=True)
            allowed_kw += (edges[number] - edges[0]) * reached
            chosen += reached
        meters = site.metered(self.supply), site.exported(self.supply)
        rounding = SINGLE_PRECISION * Expr.sum(map(site.present_limit, meters))
        site.limit("step", billed, allowed_kw, rounding)
        if len(steps) > 1:
            site.limit("one_step", chosen, 1)

    def _lower_ratchet(
        self, site: Site, demand: Expr, exempt_kw: Expr, goes_on: Expr, most_kw: float
    ) -> list[Expr]:
        """The least peak that each earlier period imposes on this one, the latest first."""
        shares = read_shares(site, self.ratchet_share, "ratchet_share")
        shares = _highest_in_window(site, self.window_minutes, shares)
        share = as_input(site, "ratchet_share", self.ratchet_share, shares)
        rise = site.flow("ratchet_rise", {}, max_kw=most_kw, reluctant=True, peak=True)
        so_far = site.stock("ratchet_kw", size=most_kw)
        has_own_hours = not isinstance(self.ratchet_share, float)
        site.limit("ratchet", share * demand, so_far + rise + (0 if has_own_hours else exempt_kw))
        site.update(so_far, goes_on * (so_far + rise))
        top_share = max(values_in(self.ratchet_share), default=shares.values.max())
        earlier = zip_longest(range(self.ratchet_periods), self.earlier_peaks_kw, fillvalue=0)
        floors = [
            site.stock(f"ratchet_{index + 1}_ago_kw", size=most_kw, initial=float(top_share * kw))
            for index, kw in earlier
        ]
        for floor_kw, newer in zip(floors, [so_far + rise, *floors], strict=False):
            site.update(floor_kw, goes_on * floor_kw + (1 - goes_on) * newer)
        return floors


def _highest_in_window(site: Site, minutes: int, series: Series) -> Series:
    """The running maximum within each window, whose last step holds all of its mean."""
    wall_clock = site.sources.wall_clock
    into_window = wall_clock - wall_clock.floor(f"{max(minutes, site.step_minutes)}min")
    windows = site.sources.steady_clock - into_window  # so a repeated hour has its own
    highest = pd.Series(series.values).groupby(windows.to_numpy()).cummax()
    return series._replace(values=np.asarray(highest, float))


def _lower_window(site: Site, minutes: int, imported: Expr, most_kw: float, cut_steps: int) -> Expr:
    """Demand as a meter takes it: the mean import in each window of the clock.

    It returns what that mean has come to with this step, which only rises until the window ends.
    Windows are also cut every `cut_steps`. One that is cut short is the mean of its steps.
    """
    if site.step_minutes % minutes == 0:  # a power holds throughout its step
        return imported
    if minutes % site.step_minutes:
        raise InputError(
            f"window_minutes: {minutes} is no whole number of steps of {site.step_minutes} minutes"
        )
    day_starts = site.sources.wall_clock[site.sources.day_rows[:, 0]]
    if ((60 * day_starts.hour + day_starts.minute) % minutes).nunique() > 1:
        raise InputError(
            f"window_minutes: windows of {minutes} minutes do not survive the change of the "
            "clocks; take one that divides 60"
        )
    step = np.arange(site.episode_steps)
    window = (site.sources.day_start_minute + step * site.step_minutes) // minutes
    window += step // cut_steps
    weights = 1 / np.bincount(window)[window]
    if np.ptp(weights):  # a flow of its own, as a term holds two symbols at most
        added = site.flow("window_added", {}, max_kw=most_kw, reluctant=True)
        site.limit("window", site.timetable("window_weight", weights) * imported, added)
    else:
        added = float(weights[0]) * imported
    so_far = site.stock("window_kw", size=most_kw)
    goes_on = site.timetable("window_goes_on", np.diff(window, append=-1) == 0)
    site.update(so_far, goes_on * (so_far + added))
    return so_far + added
