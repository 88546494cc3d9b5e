"""A rate's demand charges: flat and time-of-use prices per kW, their window and the ratchet."""

from typing import Any

from memg_experiments.urdb.rate import Rate, Tier
from memg_experiments.urdb.tariff import (
    Tariff,
    monthly,
    rounded,
    scheduled,
    unless_always,
)

KW_PER_UNIT = {"kw": 1.0, "kva": 1.0, "hp": 0.7457}
DAYS_A_MONTH = 365 / 12
RATCHET_MONTHS = 11


def add_demand(tariff: Tariff, rate: Rate) -> None:
    flat = _flat_charges(tariff, rate)
    timed = _time_of_use_charges(tariff, rate)
    ratchet = _ratchet(tariff, rate)
    if ratchet and not flat:
        tariff.leave_out(
            "ratchet",
            "the ratchet (lookbackpercent or demandratchetpercentage), as there is no flat demand "
            "charge for it. Set ratchet_share on the charges to which it applies",
        )
    elif ratchet:
        tariff.assumed.append(
            "the ratchet holds for flat demand only, and recalls nothing before an episode unless "
            "you set earlier_peaks_kw"
        )
    window = _window(tariff, rate.demandwindow) if flat or timed else None
    for name, fields in (flat | timed).items():
        fields = {"period": "month", "window_minutes": window, **fields}
        if name in flat and ratchet:
            fields |= ratchet
            share = ratchet["ratchet_share"]
            if fields["during"] and isinstance(share, float):
                fields["ratchet_share"] = {"00:00": share}  # so that other seasons' peaks count
        tariff.add(name, "demand_charge", supply=tariff.supply, **fields)


def _flat_charges(tariff: Tariff, rate: Rate) -> dict[str, dict[str, Any]]:
    """The fields of each charge on a month's peak at any hour."""
    if not rate.flatdemandstructure:
        return {}
    unit = rate.flatdemandunit or rate.demandunits
    charges = {}
    for period in sorted(set(rate.flatdemandmonths)):
        place = f"flatdemandstructure, period {period}"
        if prices := _prices(tariff, rate.flatdemandstructure[period], unit, place):
            hours = monthly([each == period for each in rate.flatdemandmonths])
            charges[f"flat_demand_{period}"] = prices | {"during": unless_always(hours)}
    return charges


def _time_of_use_charges(tariff: Tariff, rate: Rate) -> dict[str, dict[str, Any]]:
    """The fields of each charge on a month's peak within a period."""
    if not rate.demandratestructure:
        return {}
    schedules = [rate.demandweekdayschedule, rate.demandweekendschedule]
    unit = rate.demandrateunit or rate.demandunits
    charges = {}
    for period in sorted({period for days in schedules for day in days for period in day}):
        place = f"demandratestructure, period {period}"
        if prices := _prices(tariff, rate.demandratestructure[period], unit, place):
            hours = scheduled(schedules, lambda _, each: each == period)  # noqa: B023
            charges[f"demand_{period}"] = prices | {"during": unless_always(hours)}
    return charges


def _prices(tariff: Tariff, tiers: list[Tier], unit: str, place: str) -> dict[str, Any]:
    """The fields `price` and `tiers`; or nothing, if there is nothing to bill."""
    if any(tier.sell for tier in tiers):
        tariff.leave_out("sell", f"{place}: sell")
    if not any(tier.price for tier in tiers):
        return {}
    own = {tier.unit.strip() for tier in tiers if tier.unit and tier.unit.strip().lower() != "kw"}
    unit = " and ".join(sorted(own)) or unit.strip()
    kind = unit.lower().removesuffix(" daily")
    if kind not in KW_PER_UNIT or min(tier.price for tier in tiers) < 0:
        reason = "a negative price" if kind in KW_PER_UNIT else f"prices in {unit}"
        tariff.leave_out("demand_price", f"{place}: {reason}. The period is not billed")
        return {}
    kw = KW_PER_UNIT[kind]
    days = 1.0 if kind == unit.lower() else DAYS_A_MONTH
    if kind != "kw":
        tariff.leave_out(
            "demand_unit", f"{place}: demand in {unit}. One counts as {kw:g} kW of import"
        )
    if days > 1:
        tariff.leave_out(
            "demand_unit", f"{place}: a price in {unit}. Each month counts as {days:.2f} days"
        )
    prices = [rounded(tier.price * days / kw) for tier in tiers]
    later = [
        {"above_kw": rounded(start * kw), "price": price}
        for start, price in zip(tariff.thresholds(tiers, place), prices[1:], strict=True)
    ]
    return {"price": prices[0], "tiers": later or None}


def _window(tariff: Tariff, minutes: float) -> int | None:
    if minutes > 0 and minutes.is_integer() and 24 * 60 % minutes == 0:
        tariff.assumed.append(
            f"demandwindow: its {minutes:g} minutes follow the clock, and do not roll. A series "
            "with longer steps hides peaks that the utility would bill"
        )
        return int(minutes)
    if minutes:
        tariff.leave_out(
            "demandwindow", f"demandwindow: {minutes:g} minutes. Each step counts alone"
        )
    return None


def _ratchet(tariff: Tariff, rate: Rate) -> dict[str, Any]:
    share = rate.lookbackpercent
    by_month = set(rate.demandratchetpercentage) - {0.0}
    if by_month and not share and len(set(rate.demandratchetpercentage)) == 1:
        (share,) = by_month
    elif by_month and set(rate.demandratchetpercentage) != {share}:
        tariff.leave_out("ratchet", f"demandratchetpercentage: {rate.demandratchetpercentage}")
    if not share:
        if rate.lookbackrange or any(rate.lookbackmonths):
            tariff.leave_out(
                "ratchet", "lookbackrange or lookbackmonths, as lookbackpercent is missing"
            )
        return {}
    if share > 1:
        tariff.assumed.append(f"the ratchet of {share:g} is in percent, not a share")
        share /= 100
    if not rate.lookbackrange:
        tariff.assumed.append(f"without lookbackrange, the ratchet recalls {RATCHET_MONTHS} months")
    months = rate.lookbackmonths if any(rate.lookbackmonths) else [True] * 12
    return {
        "ratchet_share": monthly([share * counts for counts in months]),
        "ratchet_periods": rate.lookbackrange or RATCHET_MONTHS,
    }
