"""A rate's prices per kWh and per kW."""

from collections import defaultdict
from typing import Any, NamedTuple

from memg_experiments.urdb.rate import Rate, Tier
from memg_experiments.urdb.tariff import (
    MONTHS,
    Tariff,
    monthly,
    rounded,
    scheduled,
    unless_always,
)

# A rate's prices per kWh.


NO_LIMIT = float("inf")


class Surcharges(NamedTuple):
    """What a period's tiers add to its first price, and from how many kWh."""

    changes: tuple[tuple[float, float], ...]
    per_day: bool


def add_energy(tariff: Tariff, rate: Rate, carrier: str, net_metering: bool | None) -> None:
    structure = rate.energyratestructure or [[Tier()]]
    schedules = [rate.energyweekdayschedule, rate.energyweekendschedule]
    schedules = schedules if rate.energyratestructure else [[[0] * 24] * 12] * 2
    periods_in = [sorted({*schedules[0][m], *schedules[1][m]}) for m in MONTHS]
    first = {period: structure[period][0] for period in sorted(set().union(*periods_in))}
    is_netted, fuel = _is_netted(tariff, rate, net_metering), rate.fueladjustmentsmonthly
    if any(fuel):
        tariff.assumed.append("fueladjustmentsmonthly comes on top of each tier's rate and adj")
    if is_netted:
        price = export_price = monthly(fuel)
    else:
        price = scheduled(schedules, lambda month, period: first[period].price + fuel[month])
        export_price = scheduled(schedules, lambda _, period: first[period].sell)
    limits = {"max_kw": NO_LIMIT, "max_export_kw": NO_LIMIT}
    tariff.add("", "supply", carrier=carrier, **limits, price=price, export_price=export_price)
    for period, tier in first.items() if is_netted else ():
        tariff.add(
            f"energy_{period}",
            "energy_charge",
            supply=tariff.supply,
            price=rounded(tier.price),
            surplus_price=tier.sell,
            during=unless_always(scheduled(schedules, lambda _, p: p == period)),  # noqa: B023
        )

    surcharges = {period: _surcharges(tariff, structure[period], period) for period in first}
    # Each group is the months and periods whose kWh count towards the same tiers.
    groups: dict[tuple[Surcharges, int | None], set[tuple[int, int]]] = defaultdict(set)
    for month, periods in enumerate(periods_in):
        are_alike = len({surcharges[period] for period in periods}) == 1
        for period in periods:
            groups[surcharges[period], None if are_alike else period].add((month, period))
        if not are_alike:
            tariff.leave_out(
                "shared_tiers",
                f"energyratestructure: periods {periods} share a month, and their tiers differ. "
                "Here each counts only its own kWh; the utility may count the month's",
            )
    tiered = [(each, hours) for (each, _), hours in groups.items() if each.changes]
    for number, ((changes, per_day), hours) in enumerate(tiered, start=1):
        tariff.add(
            f"tiers_{number}",
            "energy_charge",
            supply=tariff.supply,
            price=0.0,
            surplus_price=0.0 if is_netted else None,
            tiers=[{"above_kwh": kwh, "price": change} for kwh, change in changes],
            tiers_per_day=per_day or None,
            during=unless_always(scheduled(schedules, lambda m, p: (m, p) in hours)),  # noqa: B023
        )


def _surcharges(tariff: Tariff, tiers: list[Tier], period: int) -> Surcharges:
    place = f"energyratestructure, period {period}"
    if len({tier.sell for tier in tiers}) > 1:
        tariff.leave_out(
            "sell", f"{place}: sell differs by tier. All export earns the first tier's"
        )
    # A tier's unit is that of its max, which the last one does not need.
    units = {(tier.unit or tiers[0].unit or "kWh").strip() for tier in tiers[:-1]}
    kinds = {unit.lower() for unit in units}
    if len(kinds) > 1 or kinds - {"kwh", "kwh daily"}:
        later = ", ".join(f"{tier.price:g}" for tier in tiers[1:])
        tariff.leave_out(
            "energy_tiers",
            f"{place}: tiers in {' and '.join(sorted(units))}. Every kWh costs the first tier's "
            f"{tiers[0].price:g}, where later ones cost {later}",
        )
        return Surcharges((), False)
    changes = [
        (kwh, rounded(tier.price - tiers[0].price))
        for kwh, before, tier in zip(
            tariff.thresholds(tiers, place), tiers, tiers[1:], strict=False
        )
        if rounded(tier.price - before.price)
    ]
    return Surcharges(tuple(changes), bool(changes) and kinds == {"kwh daily"})


def _is_netted(tariff: Tariff, rate: Rate, wanted: bool | None) -> bool:
    stated = {True: "Net Metering", False: "Net Billing Instantaneous", None: ""}
    rules = (rate.dgrules or stated[rate.usenetmetering]).strip()
    is_netted = rules.lower() == "net metering" if wanted is None else wanted
    if is_netted:
        tariff.leave_out(
            "rollover",
            "dgrules: credits that roll over to the next month. Each month is netted alone, and "
            'its surplus earns surplus_price. For a yearly true-up, set period = "year"',
        )
    if wanted is not None:
        if rules and wanted != (rules.lower() == "net metering"):
            tariff.assumed.append(f"the option on net metering overrules dgrules ({rules})")
    elif not rules:
        tariff.assumed.append(
            "without dgrules, export earns sell (or nothing) as it flows; else use --net-metering"
        )
    elif rules.lower() == "net billing hourly":
        tariff.assumed.append("dgrules nets each hour; here each step is netted")
    elif rules.lower() == "net billing":
        tariff.assumed.append("dgrules does not say what is netted; here each step is")
    elif rules.lower() not in ("net metering", "net billing instantaneous"):
        advice = ". To sell all, give the generator a carrier and a supply of its own"
        tariff.leave_out(
            "dgrules",
            f"dgrules: {rules}. Here the site uses its own generation first, and the rest earns "
            f"sell{advice if rules.lower() == 'buy all sell all' else ''}",
        )
    return is_netted


# A rate's prices per kW.


KW_PER_UNIT = {"kw": 1.0, "kva": 1.0, "hp": 0.7457}
DAYS_A_MONTH = 365 / 12
RATCHET_MONTHS = 11


def add_demand(tariff: Tariff, rate: Rate) -> None:
    schedules = [rate.demandweekdayschedule, rate.demandweekendschedule]
    flat, timed = {}, {}
    for period in sorted(set(rate.flatdemandmonths)) if rate.flatdemandstructure else ():
        place, unit = f"flatdemandstructure, period {period}", rate.flatdemandunit
        tiers = rate.flatdemandstructure[period]
        if prices := _prices(tariff, tiers, unit or rate.demandunits, place):
            hours = monthly([each == period for each in rate.flatdemandmonths])
            flat[f"flat_demand_{period}"] = prices | {"during": unless_always(hours)}
    used = {period for schedule in schedules for day in schedule for period in day}
    for period in sorted(used) if rate.demandratestructure else ():
        place, unit = f"demandratestructure, period {period}", rate.demandrateunit
        tiers = rate.demandratestructure[period]
        if prices := _prices(tariff, tiers, unit or rate.demandunits, place):
            hours = scheduled(schedules, lambda _, each: each == period)  # noqa: B023
            timed[f"demand_{period}"] = prices | {"during": unless_always(hours)}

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
            if fields["during"] and isinstance(share := ratchet["ratchet_share"], float):
                fields["ratchet_share"] = {"00:00": share}  # so that other seasons' peaks count
        tariff.add(name, "demand_charge", supply=tariff.supply, **fields)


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
    kw, days = KW_PER_UNIT[kind], 1.0 if kind == unit.lower() else DAYS_A_MONTH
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
    share, by_month = rate.lookbackpercent, set(rate.demandratchetpercentage) - {0.0}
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
