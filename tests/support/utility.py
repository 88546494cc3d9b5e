"""The bill that a utility would send for metered flows, without the package's own equations."""

import numpy as np
import pandas as pd

from memg_env.parameters.lookup_tables import TimeOfUse


def through_tiers(amount, price, tiers):
    """`tiers` pairs where each further price begins with that price."""
    starts, prices = zip((0, price), *tiers, strict=True)
    ends = [*starts[1:], np.inf]
    return sum(p * max(min(amount, b) - a, 0) for a, b, p in zip(starts, ends, prices, strict=True))


def periods_of(times, period):
    """Each period's steps, the share of it that they cover, and its days. No clock changes."""
    step = times[1] - times[0]
    if isinstance(period, int):
        labels = (times - times[0]).days // period
    else:
        labels = times.to_period(period[0].upper())
    for label in labels.unique():
        days = period if isinstance(period, int) else (label.end_time - label.start_time).days + 1
        steps = np.asarray(labels == label)
        yield steps, steps.sum() * step / pd.Timedelta(days=days), days


def on_the_clock(value, times):
    is_table = isinstance(value, TimeOfUse)
    return value.values_at(times) if is_table else np.full(len(times), value)


def fixed_bill(device, times):
    return sum(device.price * share for _, share, _ in periods_of(times, device.period))


def top_ups(device, times, step_costs):
    """What a minimum adds to the bill of these costs, in each period's last step."""
    added, credit = np.zeros(len(times)), 0.0
    for steps, share, _ in periods_of(times, device.period):
        last = np.flatnonzero(steps)[-1]
        bill, least = step_costs[steps].sum(), share * device.price
        paid = max(bill - credit, least)
        added[last], credit = paid - bill, credit + paid - bill
        after = times[last] + (times[1] - times[0])
        expired = {"month": after.is_month_start, "year": after.is_year_start, "forever": False}
        credit *= not expired.get(device.rollover, True)
    return added


def energy_bill(device, times, bought_kw, sold_kw):
    kw = bought_kw - (0 if device.surplus_price is None else sold_kw)
    kwh = kw * on_the_clock(device.during, times) * ((times[1] - times[0]) / pd.Timedelta(hours=1))
    bill = 0.0
    for steps, share, days in periods_of(times, device.period):
        total, scale = kwh[steps].sum(), share * (days if device.tiers_per_day else 1)
        bill += through_tiers(
            total, device.price, [(t.above_kwh * scale, t.price) for t in device.tiers]
        )
        bill += min(total, 0) * (device.surplus_price or 0)
    return bill


def demand_bill(device, period, times, bought_kw, paid_rises_kw=None):
    """With `paid_rises_kw`, for the peaks that those add up to, which may not be too low."""
    counts = on_the_clock(device.during, times)
    remembered = on_the_clock(device.ratchet_share, times)
    earlier = [remembered.max() * kw for kw in device.earlier_peaks_kw]
    if isinstance(device.ratchet_share, float):
        remembered = remembered * counts
    bill, tiers = 0.0, [(tier.above_kw, tier.price) for tier in device.tiers]

    def cost_of(kw):
        fees = (s.fee for s in device.steps if kw > s.above_kw * (1 + 1e-5) or not s.above_kw)
        return through_tiers(kw, device.price or 0, tiers) + max(fees, default=0)

    for steps, share, _ in periods_of(times, period):
        meter = pd.DataFrame({"kw": bought_kw, "counts": counts, "remembered": remembered})[steps]
        windows = meter.groupby(times[steps].floor(f"{device.window_minutes}min"))
        demand, marks = windows["kw"].mean(), windows.max()
        floors = earlier[: device.ratchet_periods] if counts[steps].any() else []
        by_day = (demand * marks["counts"]).groupby(demand.index.date).max()
        peak = max(device.paid_kw, by_day.nlargest(device.daily_peaks).mean(), *floors)
        earlier.insert(0, (demand * marks["remembered"]).max())
        if paid_rises_kw is not None:
            assert device.paid_kw + paid_rises_kw[steps].sum() >= peak - 1e-6
            peak = device.paid_kw + paid_rises_kw[steps].sum()
        bill += share * (cost_of(peak) - (device.paid_kw and cost_of(device.paid_kw)))
    return bill
