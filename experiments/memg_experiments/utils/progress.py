"""A progress bar on standard error."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

LOG_EVERY_S = 10


@contextmanager
def progress_bar(label: str, total: int, *, show: bool) -> Iterator[Callable[..., None]]:
    """Yields `advance(amount, note="")`. A log file gets a line now and then instead of a bar."""
    if not show:
        yield lambda amount, note="": None
    elif not sys.stderr.isatty():
        yield _ProgressLog(label, total).advance
    else:
        with tqdm(desc=label, total=total, leave=False, miniters=1, unit="") as bar:

            def advance(amount: int, note: str = "") -> None:
                bar.set_postfix_str(note, refresh=False)
                bar.update(amount)

            yield advance


class _ProgressLog:
    def __init__(self, label: str, total: int) -> None:
        self._label, self._total = label, total
        self._done = 0
        self._logged_at = -math.inf

    def advance(self, amount: int, note: str = "") -> None:
        self._done += amount
        if time.monotonic() - self._logged_at > LOG_EVERY_S:
            line = f"{self._label}: {self._done} of {self._total}"
            print(f"{line}, {note}" if note else line, file=sys.stderr)
            self._logged_at = time.monotonic()
