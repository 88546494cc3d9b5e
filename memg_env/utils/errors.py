"""The one error that bad input raises, and the checks of sizes and counts that raise it."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral

# Sizes far above real use, beyond which input is refused before any work is done on it.
MAX_PLANT_FILE_BYTES = 5_000_000
MAX_TABLE_BYTES = 300_000_000
MAX_ROWS = 3_000_000
MAX_CELLS = 40_000_000
MAX_DEVICES = 2_000
MAX_EPISODE_STEPS = 50_000
MAX_YEAR_STEPS = 366 * 24 * 12  # an episode of up to a year may have steps of 5 minutes
MAX_OVERLAPPING_STEPS = 500_000  # in all training episodes; beyond it, fewer days start one


class InputError(ValueError):
    """A plant, series, action or option is wrong. The message names the cause."""


def suggest(unknown: object, known: Iterable[object]) -> str:
    """Name the nearest known word, or list them all when none is near."""
    words = [str(word) for word in known]
    if nearest := get_close_matches(str(unknown), words, n=1):
        return f"did you mean {nearest[0]!r}?"
    return f"choose from {', '.join(words)}" if words else "there is none to choose from"


def check_at_least(**limits: tuple[float | None, float]) -> None:
    """Each keyword is an option's name, with its value (or None) and the least allowed."""
    for name, (value, least) in limits.items():
        if value is not None and not value >= least:
            raise InputError(f"{name}: should be at least {least}, not {value}")


def check_count(name: str, value: object) -> None:
    if not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name}: should be a whole number of at least 1, not {value!r}")


def check_limit(what: str, count: float, limit: int) -> None:
    if count > limit:
        raise InputError(f"{what}: {count:,.0f} is beyond the limit of {limit:,}")
