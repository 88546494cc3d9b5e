"""From a rate to devices. Each field is billed, named as left out, or known to bill nothing."""

import json
from pathlib import Path

from memg_env import InputError
from memg_env.devices.base import build_devices
from memg_experiments.urdb.demand import add_demand
from memg_experiments.urdb.energy import add_energy
from memg_experiments.urdb.rate import SCHEDULES, Rate, read_rate
from memg_experiments.urdb.tariff import Tariff
from memg_experiments.urdb.text import as_toml

# Who may take the rate, where it comes from, and the units of what is left out anyway.
BILL_NOTHING = frozenset(
    """label name utility eiaid uri source sourceparent sector servicetype country approved
    is_default startdate enddate supersedes supercedes revisions latest_update description
    peakkwcapacitymin peakkwcapacitymax peakkwcapacityhistory peakkwhusagemin peakkwhusagemax
    peakkwhusagehistory voltageminimum voltagemaximum voltagecategory phasewiring minchargeunits
    coincidentrateunit coincidentrateschedule""".split()  # noqa: SIM905
)
MINIMUM = "a minimum charge. A lower bill is not raised to it"
IN_WORDS = "terms in words, which may change the bill"
UNBILLED = {
    **dict.fromkeys(("mincharge", "minmonthlycharge", "annualmincharge"), MINIMUM),
    "fixedchargeeaaddl": "a charge for each further meter. One meter is billed",
    "demandreactivepowercharge": "a price on reactive power, which plants do not have",
    "coincidentratestructure": (
        "a price on demand at the utility's own peak. If you know those hours, add a "
        "demand_charge with `during`"
    ),
    **dict.fromkeys(("energyattrs", "demandattrs", "fixedattrs"), IN_WORDS),
    **dict.fromkeys(("energycomments", "demandcomments", "basicinformationcomments"), IN_WORDS),
}
QUOTED_LETTERS = 300


def convert(
    path: Path,
    *,
    label: str | None = None,
    supply: str = "grid",
    carrier: str = "electricity",
    hub: str | None = None,
    net_metering: bool | None = None,
) -> tuple[str, Tariff]:
    """The text for a plant file, and what it holds."""
    if not (supply and carrier and hub != ""):
        raise InputError("the supply, carrier and hub each need a name")
    rate, tariff = read_rate(path, label), Tariff(supply)
    try:
        add_energy(tariff, rate, carrier, net_metering)
        add_demand(tariff, rate)
        _add_fixed(tariff, rate)
        build_devices({"devices": tariff.devices})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    _name_the_rest(tariff, rate)
    tariff.left_out = list(dict.fromkeys(tariff.left_out))
    about = (rate.model_extra or {}).get
    title = ", ".join(str(about(key)) for key in ("utility", "name", "label") if about(key))
    return as_toml(tariff, title or path.name, hub), tariff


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
        tariff.left_out.append(f"fixedchargefirstmeter: {price:g} in {unit}. It is not billed")


def _name_the_rest(tariff: Tariff, rate: Rate) -> None:
    for name, value in (rate.model_extra or {}).items():
        if name not in BILL_NOTHING and not (name in UNBILLED and value == 0):
            quoted = json.dumps(value, ensure_ascii=False)
            quoted = quoted[:QUOTED_LETTERS] + " ..." * (len(quoted) > QUOTED_LETTERS)
            tariff.left_out.append(f"{name} = {quoted}: {UNBILLED.get(name, 'an unknown field')}")
    for name in SCHEDULES:
        tiers = [tier for period in getattr(rate, name) for tier in period]
        if any("rate" not in tier.model_fields_set for tier in tiers):
            tariff.left_out.append(f"{name}: a tier has no rate, which counts as 0")
        for field in sorted({field for tier in tiers for field in tier.model_extra}):
            tariff.left_out.append(f"{name}: its tiers have the unknown field {field!r}")
