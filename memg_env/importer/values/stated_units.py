"""The unit that a file states for a column, and any fraction of it, such as tenths of a degree."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.units import (
    BRACKETED,
    PER_VOLUME,
    VOLUME,
    Quantity,
    Unit,
    as_meant,
    header_unit,
    parse_unit,
    quantity_of,
    without_unit,
    word_unit,
    words_of,
)
from memg_env.importer.sheet import Sheet, flag_for
from memg_env.utils.errors import InputError

LABEL = re.compile(
    r"unit(?!ed|y)|uom|einheit|eenheid|unidad|enhe[td]|jednost|yksikk|単位|单位|단위", re.I
)
WITH_UNIT = re.compile(r"^([-+−]?[\d.,' ]*\d)\s*((?![eE][-+]?\d)[^\d\s.,'].{0,14})$")
FITTING: dict[Quantity | None, tuple[str, ...]] = {
    "price": ("per kWh", PER_VOLUME),
    "temperature": ("°C",),
    "irradiance": ("W/m²",),
    "other": (),
    "power": ("kW",),
    None: ("kW", "per kWh", "W/m²", VOLUME, PER_VOLUME),
}
# Lines above the header that describe the site, not the values.
RATING = re.compile(r"size|capacity|rated|nominal|install|contract|subscri|souscri|nenn", re.I)

# "0.1 m" is a height or a depth.
FRACTION_FIGURE = re.compile(
    r"(?:\b(?:in|en|units of)\s+|[(\[]\s*|\bunits?\W+)(?:0[.,](0*)1|1/1(0*)0)"
    r"\s*(?!c?m\b(?!/))[a-z°%]",
    re.I,
)
FRACTION_WORDS = {
    0.1: r"\b(tenths|zehntel|tienden|dixi[eè]mes|d[eé]cim[ao]s)",
    0.01: r"\b(hundredths|hundertstel|honderdsten|centi[eè]mes|cent[eé]sim[ao]s)",
}
PRECISION = re.compile(r"resol|accura|precis|round|steps|auflös|genau|nauwkeur", re.I)


class RowUnits(NamedTuple):
    """The unit of each row is `units[codes[row]]`."""

    units: list[Unit]
    codes: NDArray[np.intp]


def stated_units(
    sheet: Sheet, column: str, series: str, has_value: NDArray[np.bool_]
) -> RowUnits | None:
    """The statement that is nearest to the values counts."""
    quantity = quantity_of(column, series)
    if unit := header_unit(column, series):
        return for_all_rows(unit, sheet)
    if units := _in_a_column(sheet, column, quantity, has_value):
        return units
    unit = _in_legend(sheet.legend.get(column, ""), quantity)
    unit = unit or _above_the_header(sheet, column, quantity)
    return for_all_rows(unit, sheet) if unit else None


def _in_a_column(
    sheet: Sheet, column: str, quantity: Quantity | None, has_value: NDArray[np.bool_]
) -> RowUnits | None:
    """Of several columns of units: one named after the values, else the next on their right."""
    names = list(sheet.frame.columns)
    own, rows = names.index(column), np.flatnonzero(has_value)
    sample = sheet.frame.iloc[rows[:: max(len(rows) // 5, 1)]]
    for place in sorted(
        range(len(names)), key=lambda p: (column not in names[p], p < own, abs(p - own))
    ):
        is_labelled = bool(LABEL.search(names[place]))
        by_text = {str(cell): _in_cell(str(cell)) for cell in sample.iloc[:, place].unique()}
        seen = list(by_text.values())
        # Under any other name, a J or a W is as likely a status.
        if not any(
            unit
            and _fits(as_meant(unit, quantity), quantity)
            and (is_labelled or len(unit.name) > 1 or (unit.name == "W" and len(seen) == 1))
            for unit in seen
        ):
            continue
        cells = sheet.frame.iloc[:, place]
        cells = cells.where(has_value & (cells != "")).astype("string").ffill().bfill()
        codes, texts = pd.factorize(cells)
        units = []
        for code, text in enumerate(texts):
            found = _in_cell(text)
            unit = as_meant(found, quantity) if found else None
            if unit is None or not _fits(unit, quantity):
                usable = next(cell for cell, each in by_text.items() if each)
                raise InputError(
                    f"{sheet.locate(int((codes == code).argmax()))}: the unit changes to "
                    f"{text!r:.40}; pass --where '{names[place]}={usable}'"
                )
            units.append(unit)
        return RowUnits(units, codes)
    return None


def _in_cell(text: str) -> Unit | None:
    """A unit alone, or in the brackets of a description such as "Active import (kW)"."""
    bracketed = (parse_unit(each) for each in BRACKETED.findall(text) if not RATING.search(text))
    return parse_unit(text) or next((u for u in bracketed if u and len(u.name) > 1), None)


def _fits(unit: Unit, quantity: Quantity | None) -> bool:
    return unit.becomes.endswith(FITTING[quantity])


def _in_legend(text: str, quantity: Quantity | None) -> Unit | None:
    units = filter(None, map(parse_unit, [text, *BRACKETED.findall(text)]))
    return next((as_meant(unit, quantity) for unit in units), None)


def _above_the_header(sheet: Sheet, column: str, quantity: Quantity | None) -> Unit | None:
    """A line that names the column counts before others."""
    name = re.compile(rf"(?<!\w){re.escape(without_unit(column))}(?!\w)", re.I)
    lines = sheet.preamble_lines
    stated = [_units_in(line, above) for line, above in zip(lines, ["", *lines], strict=False)]
    about_it = [units for units, line in zip(stated, lines, strict=True) if name.search(line)]
    # A column with a unit of its own, such as [V], is not meant by a general statement.
    for chosen in (about_it, [] if re.search(r"[\[(]\D{1,4}[\])]", column) else stated):
        found = [as_meant(unit, quantity) for in_line in chosen for unit in in_line]
        if quantity == "power" and chosen is not about_it:
            found = [unit for unit in found if not unit.is_amount]
        units = {unit.meaning: unit for unit in found if _fits(unit, quantity)}
        if len(units) == 1:
            (unit,) = units.values()
            sheet.note(f"the lines above the header give {unit.name} as the unit of {column!r}")
            return unit
        if units:
            listed = " and ".join(unit.name for unit in units.values())
            tell = sheet.ask if len({unit.scale for unit in units.values()}) > 1 else sheet.note
            tell(f"above the header stand {listed}; say which {column!r} is in with --unit")
            break
    return None


def _units_in(line: str, above: str) -> list[Unit]:
    """Units that stand alone, and not those of a figure such as "Total: 12 kWh"."""
    if RATING.search(line) or re.search(r"[\])]\W*\d[\d.,]*\W*$", line):
        return []
    if bracketed := [unit for text in BRACKETED.findall(line) if (unit := parse_unit(text))]:
        return [unit for unit in bracketed if unit.name != "j"]
    words, units = words_of(line), []
    is_labelled = bool(LABEL.search(f"{above} {line}"))
    for before, word, after in zip(["", *words], words, [*words[1:], ""], strict=False):
        unit = word_unit(word) or (parse_unit(word) if "°" in word else None)
        if not unit or before.isdigit() or word == "M3":
            continue
        is_announced = LABEL.match(before) or before.casefold() in ("in", "en", "em", "i")
        is_unmistakable = len(word) > 2 or word in ("Wh", "MW", "GJ", "MJ")
        is_alone = is_labelled or not after.isdigit()
        if is_announced or (is_labelled and word in ("W", "kW")) or (is_unmistakable and is_alone):
            units.append(unit)
    return units


def for_all_rows(unit: Unit, sheet: Sheet) -> RowUnits:
    return RowUnits([unit], np.zeros(len(sheet.frame), np.intp))


def with_units_apart(sheet: Sheet, column: str) -> Sheet:
    """If every value is written like "1.5 kWh", its unit moves to a column of its own."""
    cells = sheet.frame[column]
    if cells.dtype.kind != "O" or not any(WITH_UNIT.match(str(c)) for c in cells.iloc[:200]):
        return sheet
    texts = cells.astype(str)
    parts = texts.str.extract(WITH_UNIT)
    has_unit, named = parts[1].notna(), header_unit(column)
    units = [parse_unit(text) for text in parts[1].dropna().unique()[:20]]
    if texts[~has_unit].str.contains(r"\d").any() or not all(
        unit and unit.meaning == (named or unit).meaning for unit in units
    ):
        return sheet
    apart = {column: parts[0].where(has_unit, texts), f"{column} unit": parts[1].fillna("")}
    return replace(sheet, frame=sheet.frame.assign(**apart))


def stated_fraction(sheet: Sheet, column: str, series: str) -> float:
    """From its name, or a line above the header that begins with it. Others raise a question."""
    name = without_unit(column).strip()
    begins = re.compile(rf"\W*{re.escape(name)}(?!\w)", re.I if len(name) > 2 else re.NOFLAG)
    lines = sheet.preamble_lines
    own = [line for line in lines if begins.match(line)]
    if factor := next(filter(None, map(_fraction_in, [column, *own])), None):
        return factor
    others = set(sheet.names) - {column}
    for line in () if own else lines:
        if (factor := _fraction_in(line)) and not others.intersection(re.findall(r"\w+", line)[:1]):
            sheet.ask(
                f"above the header stands {line[:60]!r}. If that holds for {column!r}, "
                f"pass {flag_for(series, '--scale', f'{factor:g}')}; "
                f"if not, {flag_for(series, '--scale', '1')}"
            )
    return 1.0


def _fraction_in(text: str) -> float | None:
    if PRECISION.search(text):
        return None
    if figure := FRACTION_FIGURE.search(text):
        return 10.0 ** -(1 + len(figure[1] or figure[2] or ""))
    return next(
        (factor for factor, words in FRACTION_WORDS.items() if re.search(words, text, re.I)), None
    )
