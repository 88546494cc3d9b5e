"""Daily values under many numbered columns, which may be a day's intervals instead."""

import re
from dataclasses import replace

from memg_env.importer.table.sheet import Sheet
from memg_env.utils.text import shell_quote

LEAST_COLUMNS = 20


def as_asked(sheet: Sheet, column: str) -> Sheet:
    """Taking "value", where no column has that name, says that the columns are intervals."""
    if sheet.as_days is None or column != "value" or sheet.matches(column):
        return sheet
    sheet.add_notes(sheet.as_days.notes)
    return replace(sheet.as_days, notes=sheet.notes)


def doubt_daily(sheet: Sheet, column: str, series: str) -> None:
    """For a column that is read as one value a day."""

    def shape(name: str) -> str:
        return re.sub(r"\d+( ?[ap]m)?", "0", name, flags=re.I)

    alike = [name for name in sheet.names if shape(name) == shape(column)]
    if len(alike) < LEAST_COLUMNS:
        return
    remedy = "head them with their times in order, such as 00:00-01:00, and take 'value'"
    if sheet.as_days and not sheet.matches("value"):
        remedy = f"pass --take {shell_quote(f'{series}=value')}"
    sheet.warn(
        f"{alike[0]!r} to {alike[-1]!r} are read as {len(alike)} series with one value a day. "
        f"If they are the intervals of each day, {remedy}"
    )
