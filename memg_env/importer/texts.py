"""Cells and headers in the form in which they are compared, and flags as messages propose them."""

import re

from memg_env.utils.text import shell_quote


def folded(cell: object) -> str:
    """In lower case, and with single spaces."""
    return " ".join(str(cell).casefold().split())


def as_words(name: str) -> str:
    """Both "EndTime" and "end_time" become "end time"."""
    return re.sub(r"_|(?<=[a-z])(?=[A-Z])|(?<=UTC)(?=[A-Z][a-z])", " ", name).casefold()


def flag_for(series: str, flag: str, value: str) -> str:
    """A flag of `memg import` for this series alone."""
    return f"{flag} {shell_quote(f'{series}:{value}')}"
