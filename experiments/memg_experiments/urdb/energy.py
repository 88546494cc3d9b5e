"""A rate's energy charges: time-of-use prices per kWh, their tiers, and net metering."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from memg_env import InputError
from memg_experiments.urdb.rate import Rate, Schedule, Tier
from memg_experiments.urdb.tariff import (
    MONTHS,
    Tariff,
    monthly,
    rounded,
    scheduled,
    unless_always,
)

NO_LIMIT = float("inf")


class Surcharges(NamedTuple):
    """What a period's tiers add to its first price, and from how many kWh."""

    changes: tuple[tuple[float, float], ...]
    per_day: bool


def add_energy(
    tariff: Tariff, rate: Rate, carrier: str, net_metering: bool | None, true_up: bool
) -> None:
    """Under net metering, a month's surplus earns `sell`, or else a credit at the retail price."""
    if rate.energyratestructure:
        structure = rate.energyratestructure
        schedules = [rate.energyweekdayschedule, rate.energyweekendschedule]
    else:  # one period, in which energy is free
        structure = [[Tier()]]
        schedules = [[[0] * 24] * 12] * 2
    first = {period: structure[period][0] for period in _periods(schedules, MONTHS)}
    is_netted = _is_netted(tariff, rate, net_metering)
    fuel = rate.fueladjustmentsmonthly
    if any(fuel):
        tariff.assumed.append("fueladjustmentsmonthly comes on top of each tier's rate and adj")
    if true_up and not is_netted:
        raise InputError("--true-up needs net metering, which the rate lacks; add --net-metering")
    sells = {tier.sell for tier in first.values()}
    is_credited = is_netted and (true_up or sells == {0})
    price = export_price = scheduled(schedules, lambda m, period: first[period].price + fuel[m])
    if not is_netted:
        export_price = scheduled(schedules, lambda _, period: first[period].sell)
    elif not is_credited:
        price = export_price = monthly(fuel)
        tariff.assumed.append("each month and time of use is netted alone; a surplus earns sell")
    limits = {"max_kw": NO_LIMIT, "max_export_kw": NO_LIMIT}
    tariff.add("", "supply", carrier=carrier, **limits, price=price, export_price=export_price)
    for period, tier in first.items() if is_netted and not is_credited else ():
        tariff.add(
            f"energy_{period}",
            "energy_charge",
            supply=tariff.supply,
            price=rounded(tier.price),
            surplus_price=tier.sell,
            during=unless_always(scheduled(schedules, lambda _, p: p == period)),  # noqa: B023
        )
    surcharges = {period: _surcharges(tariff, structure[period], period) for period in first}
    _add_tiers(tariff, schedules, surcharges, is_netted)
    if is_credited:
        _add_credits(tariff, sells, true_up)


def _add_credits(tariff: Tariff, sells: set[float], true_up: bool) -> None:
    """Credits offset the energy charges of any season and time of use, and are not paid out."""
    settled = {"period": "year"} if true_up else {"period": "month", "rollover": "year"}
    tariff.add("credit", "fixed_charge", price=0.0, minimum_of=list(tariff.devices), **settled)
    tariff.assumed.append(
        "a surplus is credited at the first tier's price of its hour, against the energy charges "
        + ("of its calendar year" if true_up else "of later months, until the end of December")
    )
    if len(sells) > 1:
        tariff.leave_out("sell", "sell differs by period. The year's surplus earns the lowest")
    if sell := min(sells):
        netted = {"supply": tariff.supply, "period": "year", "price": 0.0}
        tariff.add("surplus", "energy_charge", **netted, surplus_price=sell)


def _periods(schedules: list[Schedule], months: Iterable[int]) -> list[int]:
    """Those that occur in these months."""
    return sorted({period for month in months for days in schedules for period in days[month]})


def _add_tiers(
    tariff: Tariff, schedules: list[Schedule], surcharges: dict[int, Surcharges], is_netted: bool
) -> None:
    # Each group is the months and periods whose kWh count towards the same tiers.
    groups: dict[tuple[Surcharges, int | None], set[tuple[int, int]]] = defaultdict(set)
    for month in MONTHS:
        periods = _periods(schedules, [month])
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
    thresholds = tariff.thresholds(tiers, place)
    changes = [
        (kwh, rounded(tier.price - tiers[0].price))
        for kwh, before, tier in zip(thresholds, tiers, tiers[1:], strict=False)
        if rounded(tier.price - before.price)
    ]
    return Surcharges(tuple(changes), bool(changes) and kinds == {"kwh daily"})


def _is_netted(tariff: Tariff, rate: Rate, wanted: bool | None) -> bool:
    stated = {True: "Net Metering", False: "Net Billing Instantaneous", None: ""}
    rules = (rate.dgrules or stated[rate.usenetmetering]).strip()
    is_netted = rules.lower() == "net metering" if wanted is None else wanted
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
