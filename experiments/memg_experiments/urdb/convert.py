"""From a rate to devices. Each field is billed, named as left out, or known to bill nothing."""

import json
from collections.abc import Collection
from datetime import date
from pathlib import Path

from memg_env import InputError
from memg_env.devices.base import build_devices
from memg_experiments.urdb.demand import DAYS_A_MONTH, add_demand
from memg_experiments.urdb.energy import add_energy
from memg_experiments.urdb.rate import SCHEDULES, Rate, read_rate
from memg_experiments.urdb.tariff import Tariff, as_toml, printable, rounded

# Who may take the rate, where it comes from, and the units of what is left out anyway.
BILL_NOTHING = frozenset(
    """label name utility eiaid uri source sourceparent sector country approved
    is_default startdate supersedes supercedes revisions latest_update description
    peakkwcapacitymin peakkwcapacitymax peakkwcapacityhistory peakkwhusagemin peakkwhusagemax
    peakkwhusagehistory voltageminimum voltagemaximum voltagecategory phasewiring
    coincidentrateunit coincidentrateschedule""".split()  # noqa: SIM905
)
IN_WORDS = "terms in words, which may change the bill"
UNBILLED = {
    "fixedchargeeaaddl": "a charge for each further meter. One meter is billed",
    "demandreactivepowercharge": "a price on reactive power, which plants do not have",
    "coincidentratestructure": (
        "a price on demand at the utility's own peak. If you know those hours, add a "
        "demand_charge with `during`"
    ),
    **dict.fromkeys(("energyattrs", "demandattrs", "fixedattrs"), IN_WORDS),
    **dict.fromkeys(("energycomments", "demandcomments", "basicinformationcomments"), IN_WORDS),
}
WHOLE_SERVICES = ("bundled", "delivery with standard offer")
MISSING_SERVICE = {"delivery": "the price of the energy itself", "energy": "the price of delivery"}
QUOTED_LETTERS = 300


def convert(
    path: Path,
    *,
    label: str | None = None,
    supply: str = "grid",
    carrier: str = "electricity",
    hub: str | None = None,
    net_metering: bool | None = None,
    true_up: bool = False,
    leave_out: Collection[str] = (),
) -> tuple[str, Tariff]:
    """The text for a plant file, and what it holds.

    A rate with parts that cannot be expressed is refused, unless `leave_out` names them all.
    """
    if not (supply and carrier and hub != ""):
        raise InputError("the supply, carrier and hub each need a name")
    rate = read_rate(path, label)
    tariff = Tariff(supply)
    try:
        add_energy(tariff, rate, carrier, net_metering, true_up)
        add_demand(tariff, rate)
        _add_fixed(tariff, rate)
        _add_minimums(tariff, rate)
        build_devices({"devices": tariff.devices})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    _list_unbilled_fields(tariff, rate)
    _check_scope(tariff, rate)
    _refuse_unless_agreed(path, tariff, leave_out)
    about = (rate.model_extra or {}).get
    title = ", ".join(str(about(key)) for key in ("utility", "name", "label") if about(key))
    return as_toml(tariff, title or path.name, hub), tariff


def _check_scope(tariff: Tariff, rate: Rate) -> None:
    """Whether the rate is a whole bill, and still in force."""
    service = rate.servicetype.strip().lower()
    if service not in WHOLE_SERVICES:
        missing = MISSING_SERVICE.get(service, "whatever this service does not cover")
        tariff.leave_out(
            "servicetype",
            f"servicetype = {rate.servicetype}: the rate is only part of a bill, and lacks "
            f"{missing}. Take a bundled rate, or add the rest as an energy_charge",
        )
    if rate.enddate and rate.enddate.date() < date.today():
        tariff.warnings.append(f"this rate ended on {rate.enddate:%Y-%m-%d} (enddate)")


def _refuse_unless_agreed(path: Path, tariff: Tariff, leave_out: Collection[str]) -> None:
    agreed = {name.strip().lower() for name in leave_out}
    if notes := [f"[{n}] {note}" for note, n in tariff.left_out.items() if n not in agreed]:
        listed = "".join(f"\n  {printable(note)}." for note in notes)
        names = ",".join(dict.fromkeys(tariff.left_out.values()))
        raise InputError(
            f"{path}: these parts cannot be expressed, so the bill would differ:{listed}\n"
            f"To do without them, add --leave-out {names}"
        )


def _add_fixed(tariff: Tariff, rate: Rate) -> None:
    price, unit = rate.fixedchargefirstmeter, rate.fixedchargeunits
    if not price:
        price, unit = rate.fixedmonthlycharge, "$/month"
    elif rate.fixedmonthlycharge:
        tariff.assumed.append("fixedchargefirstmeter replaces the older fixedmonthlycharge")
    if unit is None:
        tariff.assumed.append("without fixedchargeunits, the fixed charge is for a month")
    period = (unit or "$/month").rpartition("/")[2].strip().lower()
    if price and period in ("day", "month", "year"):
        tariff.add("fixed", "fixed_charge", price=price, period=period)
    elif price:
        tariff.leave_out(
            "fixedchargefirstmeter", f"fixedchargefirstmeter: {price:g} in {unit}. It is not billed"
        )


def _add_minimums(tariff: Tariff, rate: Rate) -> None:
    """Each holds for the whole bill, and the year's counts what the months' have added."""
    least = {"month": rate.minmonthlycharge, "year": rate.annualmincharge}
    price, unit = rate.mincharge, rate.minchargeunits or "$/month"
    period = unit.rpartition("/")[2].strip().lower()
    if price and not rate.minchargeunits:
        tariff.assumed.append("without minchargeunits, the minimum charge is for a month")
    if price and period == "day":
        tariff.leave_out(
            "mincharge",
            f"mincharge: {price:g} in {unit}. Each month counts as {DAYS_A_MONTH:.2f} days",
        )
        price, period = rounded(price * DAYS_A_MONTH), "month"
    if period in least:
        least[period] = max(least[period], price)
    elif price:
        tariff.leave_out("mincharge", f"mincharge: {price:g} in {unit}. It is not billed")
    for period, price in least.items():
        if price > 0:
            fields = {"price": price, "period": period, "minimum_of": list(tariff.devices)}
            tariff.add(f"{period}_minimum", "fixed_charge", **fields)


def _list_unbilled_fields(tariff: Tariff, rate: Rate) -> None:
    for name, value in (rate.model_extra or {}).items():
        if name not in BILL_NOTHING and not (name in UNBILLED and value == 0):
            quoted = json.dumps(value, ensure_ascii=False)
            quoted = quoted[:QUOTED_LETTERS] + " ..." * (len(quoted) > QUOTED_LETTERS)
            tariff.leave_out(name, f"{name} = {quoted}: {UNBILLED.get(name, 'an unknown field')}")
    for name in SCHEDULES:
        tiers = [tier for period in getattr(rate, name) for tier in period]
        if any("rate" not in tier.model_fields_set for tier in tiers):
            tariff.leave_out("missing_rate", f"{name}: a tier has no rate, which counts as 0")
        for field in sorted({field for tier in tiers for field in tier.model_extra}):
            tariff.leave_out(field, f"{name}: its tiers have the unknown field {field!r}")
