"""A progress bar on standard error."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

LOG_EVERY_S = 10


@contextmanager
def progress_bar(label: str, total: int, *, show: bool) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes how much more is done. A log file gets a line now and then."""
    console = Console(stderr=True)
    columns = (
        TextColumn(label, markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
    )
    live = show and console.is_terminal
    bar = Progress(
        *columns, console=console, transient=True, disable=not live, redirect_stdout=False
    )
    task, logged_at = bar.add_task(label, total=total), -float("inf")

    def advance(amount: int) -> None:
        nonlocal logged_at
        bar.advance(task, amount)
        if show and not live and time.monotonic() - logged_at > LOG_EVERY_S:
            console.print(f"{label}: {bar.tasks[0].completed:.0f} of {total}", markup=False)
            logged_at = time.monotonic()

    if live:
        bar.start()
    try:
        yield advance
    finally:
        if live:
            bar.stop()
