"""Numbers such as -999 that stand for "no value"."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from memg_env.importer.table.sheet import Sheet
from memg_env.importer.values.quantities import Quantity
from memg_env.utils.array_types import Floats

NINES = [
    float("9" * digits + tail) for digits in range(2, 10) for tail in ("", ".9", ".99", ".999")
]
LIMITS_OF_INTEGERS = [32767, -32767, -32768, 65535, 2**31 - 1, -(2**31), 2**32 - 1]
CODES = np.array([*NINES, *(-code for code in NINES), -6999, -7999, -8888, *LIMITS_OF_INTEGERS])
FILL_VALUES_FROM = 1e20  # as netCDF and other binary formats have them


def without_codes(sheet: Sheet, column: str, values: Floats, quantity: Quantity | None) -> Floats:
    """A code is a gap only where the other values come nowhere near it."""
    for code, rows, verdict in codes_in(values, quantity):
        count = f"{code:.10g} ({rows.sum():,} times)"
        if verdict == "gap":
            values = np.where(rows, np.nan, values)
            sheet.note(f"{column!r}: {count} is read as no value; --missing none keeps it")
        elif verdict == "doubt":
            sheet.ask(
                f"{column!r}: {count} may be a value, or a code for none; "
                f"pass --missing {code:.10g} or --missing none"
            )
    return values


def codes_in(
    values: Floats, quantity: Quantity | None
) -> Iterator[tuple[float, NDArray[np.bool_], str]]:
    """Each number that may be a code, its rows, and whether it is a gap, a value or a doubt."""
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
        return "doubt" if code >= 999 else "value"  # a few fixed levels, as in a tariff
    if quantity == "price":
        if near >= 1 / 3 or (abs(code) < 100 and size >= 1 / 3):
            return "value"
        return "doubt" if size >= 1 / 3 else "gap"
    if near >= (1 / 2 if is_weather or abs(code) >= 999 else 1 / 3):
        return "doubt"
    return "doubt" if code < 0 and near >= 0.1 and size >= 1 and not is_weather else "gap"
