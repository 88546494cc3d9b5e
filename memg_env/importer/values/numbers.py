"""A column of cells as numbers."""

import re
from collections.abc import Container, Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.importer.table.sheet import Sheet
from memg_env.importer.values.units import PER_VOLUME, VOLUME, Unit
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError
from memg_env.utils.text import shell_quote

MISSING = re.compile(
    r"[-–—?*./_]*|#?n[./]? ?[adevc]\.?|k\.? ?a\.?|nan|null|none|<na>|\\n|missing|no data"
    r"|unknown|unavailable|undefined",
    re.I,
)
TRUTHS = {"false": "0", "true": "1"}  # only in a column that holds nothing else
NARROW = str.maketrans("０１２３４５６７８９．，－＋−", "0123456789.,-+-")  # noqa: RUF001
SPACING = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")  # noqa: RUF001
CURRENCY = re.compile(r"(?<![\d.,])[$€£¥]\s?(?=[-\d])|(?<=\d)\s?[$€£¥]$")
# With this decimal mark, and the other one between thousands.
FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?",
        re.A,
    )
    for mark, other in (".,", ",.")
}


def read_numbers(
    sheet: Sheet, column: str, decimal: str | None = None, missing: Container[str] = ()
) -> Floats:
    """NaN where a value is missing. Text among the numbers is an error, unless it is `missing`."""
    cells = sheet.frame[column]
    if cells.dtype.kind in "mM":
        raise InputError(f"{sheet.source}: the column {column!r} holds times, not numbers")
    if cells.dtype.kind in "fiub":
        return cells.to_numpy(float, na_value=np.nan, copy=True)
    codes, distinct = pd.factorize(cells.to_numpy(object), use_na_sentinel=False)
    texts = [_tidy(cell) for cell in distinct]
    if {text.casefold() for text in texts} <= TRUTHS.keys():
        texts = [TRUTHS[text.casefold()] for text in texts]
    mark = decimal or _decimal_mark(sheet, column, texts, codes)
    values = np.full(len(texts), np.nan)
    for index, text in enumerate(texts):
        if FORMS[mark].fullmatch(text):
            values[index] = float(text.replace("," if mark == "." else ".", "").replace(mark, "."))
        elif not MISSING.fullmatch(text) and text not in missing:
            raise InputError(
                f"{sheet.locate(int((codes == index).argmax()))}, column {column!r}: "
                f"{text!r:.40} is not a number with the decimal mark {mark!r}; correct it, "
                f"or make it a gap with memg import --missing {shell_quote(text[:40])} and --fill"
            )
    return values[codes]


def _tidy(cell: object) -> str:
    text = str(cell).strip().removeprefix("'").removeprefix('="').removesuffix('"')
    return SPACING.sub("", CURRENCY.sub("", text if text.isascii() else text.translate(NARROW)))


def _marks_shown(texts: Iterable[str]) -> str | None:
    """The mark that the first unmistakable number has."""
    for text in texts:
        fitting = [mark for mark, form in FORMS.items() if form.fullmatch(text)]
        if len(fitting) == 1:
            return fitting[0]
    return None


def _decimal_mark(sheet: Sheet, column: str, texts: list[str], codes: NDArray[np.intp]) -> str:
    if mark := _marks_shown(texts):
        return mark
    doubtful = next(
        (i for i, t in enumerate(texts) if FORMS["."].fullmatch(t) and re.search("[.,]", t)), None
    )
    if doubtful is None or (sheet.decimal == "." and "." in texts[doubtful]):
        return "."
    if mark := _marks_shown(map(_tidy, sheet.frame.head(2000).to_numpy(object).ravel())):
        return mark
    raise InputError(
        f"{sheet.locate(int((codes == doubtful).argmax()))}, column {column!r}: "
        f"{texts[doubtful]!r} could be a thousand times more or less; "
        "pass --decimal . or --decimal , to memg import"
    )


def convert(sheet: Sheet, column: str, values: Floats, unit: Unit, interval_hours: float) -> Floats:
    if unit.scale == 1 and not unit.offset and not unit.is_amount:
        return values
    if unit.becomes in (VOLUME, PER_VOLUME) or np.isnan(unit.scale):
        sheet.note(f"{column!r} is in {unit.name}, and is kept so; memg import can convert it")
        return values
    each = f" in each {60 * interval_hours:g} minutes" * unit.is_amount
    sheet.note(f"{column!r} is in {unit.name}{each}, and becomes {unit.becomes}")
    return (values + unit.offset) * unit.scale / (interval_hours if unit.is_amount else 1)
