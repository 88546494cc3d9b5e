"""One column of one file as numbers in our units, without codes such as -999 for "no value"."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from memg_env.data.units import PER_VOLUME, VOLUME, Quantity, Unit, parse_unit, quantity_of
from memg_env.importer.sheet import Sheet, flag_for, read_numbers
from memg_env.importer.take import Take
from memg_env.importer.time.timeline import Timeline
from memg_env.importer.values.stated_units import (
    RowUnits,
    for_all_rows,
    stated_fraction,
    stated_units,
    with_units_apart,
)
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

NINES = [
    float("9" * digits + tail) for digits in range(2, 10) for tail in ("", ".9", ".99", ".999")
]
LIMITS_OF_INTEGERS = [32767, -32767, -32768, 65535, 2**31 - 1, -(2**31), 2**32 - 1]
CODES = np.array([*NINES, *(-code for code in NINES), -6999, -7999, -8888, *LIMITS_OF_INTEGERS])
FILL_VALUES_FROM = 1e20  # as netCDF and other binary formats have them

WATER = re.compile(r"water|wasser|\beau\b|[aá]gua|acqua", re.I)


@dataclass(frozen=True)
class Column:
    """A value for each row of the timeline. Amounts are in kWh, and not yet divided by time."""

    timeline: Timeline
    name: str
    series: str  # the name under which it is imported
    quantity: Quantity | None
    values: Floats
    coded: Floats  # the code that stood for no value, and else NaN
    is_amount: NDArray[np.bool_]
    unit: Unit | None = None  # of its first value
    fraction: float = 1.0  # of that unit, in which the file counts

    @property
    def is_blank(self) -> NDArray[np.bool_]:
        return np.isnan(self.values) & np.isnan(self.coded)

    @property
    def becomes(self) -> str | None:
        """The unit that the series will have, if any is known."""
        return self.unit and re.sub(r"^.* per ", "per ", self.unit.becomes)


def read_column(timeline: Timeline, name: str, take: Take, series: str) -> Column:
    sheet, quantity = with_units_apart(timeline.sheet, name), quantity_of(name, series)
    timeline = replace(timeline, sheet=sheet)
    values, coded = _numbers(sheet, name, take, quantity)
    fraction, is_amount = _fraction(sheet, name, take, series), np.zeros(len(values), bool)
    values = values * fraction
    column = Column(timeline, name, series, quantity, values, coded, is_amount, fraction=fraction)
    if (found := _units(column, take)) is None:
        return column
    is_water = take.calorific_value is None and WATER.search(f"{name} {series}")
    units = [unit if is_water else _as_energy(column, unit, take) for unit in found.units]
    for code, unit in enumerate(units):
        if unit.becomes.split()[-1:] != units[0].becomes.split()[-1:]:
            raise InputError(
                f"{sheet.locate(int((found.codes == code).argmax()))}: the unit changes from "
                f"{units[0].name} to {unit.name}; choose one kind of row with --where"
            )
        if unit.changes_values:
            each = f" in each {timeline.step_s / 60:g} minutes"
            each *= unit.is_amount and not take.cumulative
            sheet.note(f"{name!r} is in {unit.name}{each}, and becomes {unit.becomes}")
    factors = np.array([(unit.scale, unit.is_amount, unit.offset) for unit in units], float)
    scale, amounts, offset = factors[found.codes].T
    return replace(column, values=(values + offset) * scale, is_amount=amounts > 0, unit=units[0])


def _numbers(
    sheet: Sheet, name: str, take: Take, quantity: Quantity | None
) -> tuple[Floats, Floats]:
    """The values, and the codes that stood in their gaps."""
    words = [str(code) for code in take.missing or ()]
    values = read_numbers(sheet, name, take.decimal, missing=words)
    if np.isinf(values).any():
        raise InputError(f"{sheet.locate(int(np.isinf(values).argmax()))}: {name!r} is infinite")
    written = values.copy()
    if take.missing is None:
        values = _without_codes(sheet, name, values, quantity)
    for word in words:
        if re.fullmatch(r"[-+]?\d+([.,]\d*)?(e[-+]?\d+)?", word, re.I):
            code = float(word.replace(",", "."))
            values[np.isclose(values, code, rtol=1e-7, atol=0)] = np.nan  # or single precision
    if np.isnan(values).all():
        raise InputError(f"{sheet.source}: the column {name!r} holds no numbers")
    return values, np.where(np.isnan(values), written, np.nan)


def _without_codes(sheet: Sheet, column: str, values: Floats, quantity: Quantity | None) -> Floats:
    """A code is a gap only where the other values come nowhere near it."""
    for code, rows, verdict in codes_in(values, quantity):
        count = f"{code:.10g} ({rows.sum():,} times)"
        if verdict == "gap":
            values = np.where(rows, np.nan, values)
            sheet.note(f"{column!r}: {count} is read as no value; --missing none keeps it")
        elif verdict == "ambiguous":
            sheet.ask(
                f"{column!r}: {count} may be a value, or a code for none; "
                f"pass --missing {code:.10g} or --missing none"
            )
    return values


def _fraction(sheet: Sheet, name: str, take: Take, series: str) -> float:
    """A factor that the user gives stands in for the file's, so that none counts twice."""
    is_answered, is_replaced = "scale" in take.model_fields_set, abs(take.scale) != 1
    fraction = stated_fraction(sheet.silent() if is_answered else sheet, name, series)
    says = f"the file says that {name!r} counts in units of {fraction:g}"
    if fraction != 1 and not is_replaced:
        sheet.note(f"{says}, so it is multiplied by that; --scale sets another factor")
    elif fraction not in (1, abs(take.scale)):
        sheet.warn(f"{says}, which contradicts --scale {take.scale:g}; the flag was followed")
    return 1.0 if is_replaced else fraction


def _units(column: Column, take: Take) -> RowUnits | None:
    """The flag's unit overrules the file's, but never in silence."""
    timeline, sheet, name = column.timeline, column.timeline.sheet, column.name
    if take.unit is None:
        return stated_units(sheet, name, column.series, ~np.isnan(column.values))
    flagged = _flagged_unit(take.unit)

    def effect(unit: Unit) -> list[float]:
        hours = timeline.step_s / 3600 if unit.is_amount and not take.cumulative else 1
        return [unit.scale / hours, unit.offset, unit.becomes in (VOLUME, PER_VOLUME)]

    try:
        aside = sheet.silent()  # its questions are settled by the flag
        stated = stated_units(aside, name, column.series, ~np.isnan(column.values))
        others = [
            unit.name
            for unit in (stated.units if stated else [])
            if not np.isnan(unit.scale) and not np.allclose(effect(unit), effect(flagged), atol=0)
        ]
    except InputError:
        others = ["several units"]
    if others:
        tell = sheet.note if flagged.becomes == "none" else sheet.warn
        tell(
            f"the file says that {name!r} is in {' and '.join(others)}, which contradicts "
            f"--unit {take.unit}; the flag was followed"
        )
    return for_all_rows(flagged, sheet)


def _flagged_unit(text: str) -> Unit:
    if (unit := parse_unit(text)) is None:
        known = (
            "W, kW, MW, Wh, kWh, MWh, J, MJ, GJ, therm, BTU, MMBtu, m3, ccf, "
            "/MWh, /kWh, ct/kWh, W/m2, Wh/m2, degF or none"
        )
        raise InputError(f"unit: {text!r} is unknown; choose from {known}")
    return unit


def _as_energy(column: Column, unit: Unit, take: Take) -> Unit:
    sheet, name, series = column.timeline.sheet, column.name, column.series
    if np.isnan(unit.scale):
        small, large = (re.sub("(?i)mbtu", btu, unit.name) for btu in ("kBTU", "MMBtu"))
        raise InputError(
            f"{sheet.source}: {name!r} is in {unit.name}, whose M may be a thousand or a million; "
            f"pass {flag_for(series, '--unit', small)} or {flag_for(series, '--unit', large)}"
        )
    if unit.becomes not in (VOLUME, PER_VOLUME):
        return unit
    if (kwh_per_m3 := take.calorific_value) is None:
        raise InputError(
            f"{sheet.source}: {name!r} is in {unit.name}, which is no energy; give the kWh in a "
            "cubic metre, as the gas bill states them, such as --calorific-value 11.2; "
            f"or keep the numbers as they are with {flag_for(series, '--unit', 'none')}"
        )
    named = unit._replace(name=f"{unit.name} at {kwh_per_m3:g} kWh/m³")
    if unit.becomes == VOLUME:
        return named._replace(becomes="kW", scale=unit.scale * kwh_per_m3)
    return named._replace(becomes="per kWh", scale=unit.scale / kwh_per_m3)


def codes_in(
    values: Floats, quantity: Quantity | None
) -> Iterator[tuple[float, NDArray[np.bool_], str]]:
    """Each number that may be a code, its rows, and whether it is a gap, a value or ambiguous."""
    # The rounding is for codes that were stored in single precision.
    rounded = np.where(np.abs(values) < 1e3, values.clip(-1e3, 1e3).round(4), values)
    is_suspect = np.isin(rounded, CODES) | (np.abs(values) >= FILL_VALUES_FROM)
    others = values[~is_suspect & ~np.isnan(values)]
    for code in np.unique(rounded[is_suspect])[:100]:
        yield code, rounded == code, _verdict(code, others, quantity)


def _verdict(code: float, others: Floats, quantity: Quantity | None) -> str:
    is_weather = quantity in ("temperature", "other")
    if not len(others):
        return "gap" if code <= -999 else "value"
    # How near the other values come: on its side of zero, and on either.
    near, size = (others / code).max(), np.abs(others / code).max()
    if near >= 0.8 or (code == 99 and not is_weather and quantity != "irradiance" and near > 0.1):
        return "value"
    if 0 < code < 1000 and not is_weather and len(np.unique(others)) <= 2 and near >= 0:
        return "ambiguous" if code >= 999 else "value"  # a few fixed levels, as in a tariff
    if quantity == "price":
        if near >= 1 / 3 or (abs(code) < 100 and size >= 1 / 3):
            return "value"
        return "ambiguous" if size >= 1 / 3 else "gap"
    if near >= (1 / 2 if is_weather or abs(code) >= 999 else 1 / 3):
        return "ambiguous"
    return "ambiguous" if code < 0 and near >= 0.1 and size >= 1 and not is_weather else "gap"
