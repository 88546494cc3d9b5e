"""Where the sessions stand in a charger's log: its header, rows and four columns."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from memg_env.reading.table.grid import text_rows, too_many_fields
from memg_env.reading.table.read import PARQUET, XLS, XLSX, read_sheet
from memg_env.reading.table.sheet import Sheet
from memg_env.reading.table.workbook import workbook_rows
from memg_env.reading.texts import as_words
from memg_env.reading.values.units import is_unit
from memg_env.utils.errors import InputError
from memg_env.utils.files import decode, read_bytes
from memg_env.utils.limits import MAX_TABLE_BYTES

# The words with which each column's header may begin, in order of preference.
HEADERS = {
    "station": ("station", "charger", "connector", "evse"),
    "arrival": ("arrival", "start", "connection"),
    "departure": ("departure", "end", "disconnect"),
    "energy": ("energy", "kwh", "delivered"),
}
TOTAL = re.compile(r"((sub|grand )?totals?|sum|summe|gesamt)\b", re.I)
# "Energy cost" is not the energy, nor "Connector type" the station.
OTHER_THING = re.compile(
    r"\b(costs?|price|fees?|rate|tariff|revenue|eur|usd|gbp|type|soc|duration)\b|[$€£¥%]"
)


def read_log(path: Path) -> Sheet:
    """A row of units and rows of totals hold no times. Any other row counts, so none is lost."""
    content, delimiter = read_bytes(path, MAX_TABLE_BYTES), ","
    if content.startswith((PARQUET, XLS)):
        return read_sheet(path)
    if content.startswith(XLSX):
        rows = workbook_rows(path, None)
    else:
        rows, delimiter = text_rows(path, decode(path, content))
    roles = [sum(bool(_candidates(cells, role)) for role in HEADERS) for _, cells in rows[:30]]
    if not roles or not (body := rows[int(np.argmax(roles)) + 1 :]):
        raise InputError(f"{path}: there are no rows of data")
    header = rows[int(np.argmax(roles))][1]
    for line, cells in body:
        if any(cells[len(header) :]):
            raise too_many_fields(str(path), line, cells, len(header))
    filled = [(cells + [""] * len(header))[: len(header)] for _, cells in body]
    frame, lines = pd.DataFrame(filled, columns=header, dtype=object), [line for line, _ in body]
    sheet = Sheet(str(path), frame, np.array(lines), "." if delimiter == "," else None)
    return _without_totals(_with_units_in_header(sheet))


def _with_units_in_header(sheet: Sheet) -> Sheet:
    cells = list(sheet.frame.iloc[0])
    if not any(map(is_unit, cells)) or any(re.match(r"\d", cell) for cell in cells):
        return sheet
    names = [
        f"{name} [{cell.strip('[]()')}]" if cell else name
        for name, cell in zip(sheet.frame.columns, cells, strict=True)
    ]
    return replace(sheet, frame=sheet.frame.set_axis(names, axis=1).iloc[1:])


def _without_totals(sheet: Sheet) -> Sheet:
    times = [name for role in ("arrival", "departure") for name in _candidates(sheet.names, role)]
    has_time = [bool(re.search(r"\d", "".join(row))) for row in sheet.frame[times].to_numpy()]
    says_total = [bool(times and TOTAL.match(cell)) for cell in sheet.frame.iloc[:, 0]]
    is_total = np.array(says_total, bool) & ~np.array(has_time, bool)
    for row in np.flatnonzero(is_total):
        sheet.notes.append(f"{sheet.locate(int(row))}: a total, which is left out")
    if is_total.all():
        raise InputError(f"{sheet.source}: there are no rows of data")
    return sheet.rows(~is_total)


def _candidates(names: list[str], role: str) -> list[str]:
    if exact := [name for name in names if name.casefold() == role]:
        return exact
    names = [name for name in names if not OTHER_THING.search(as_words(name))]
    found = ([name for name in names if name.casefold().startswith(w)] for w in HEADERS[role])
    return next(filter(None, found), [])


def log_column(sheet: Sheet, role: str) -> str:
    found = _candidates(sheet.names, role)
    if len(found) != 1:
        cause = f"the {role} could be any of {found}" if found else f"no column holds the {role}"
        raise InputError(
            f"{sheet.source}: {cause}; call the columns station, arrival, departure and energy_kwh"
        )
    if not found[0].casefold().startswith(role):
        sheet.note(f"the {role} is from {found[0]!r}")
    return found[0]
