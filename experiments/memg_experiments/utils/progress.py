"""A progress bar on standard error."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

LOG_EVERY_S = 10


@contextmanager
def progress_bar(label: str, total: int, *, show: bool) -> Iterator[Callable[..., None]]:
    """Yields `advance(amount, note="")`. A log file gets a line now and then instead of a bar."""
    console = Console(stderr=True)
    live = show and console.is_terminal
    bar = Progress(
        TextColumn(label, markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        TextColumn("{task.description}", markup=False),
        console=console,
        transient=True,
        redirect_stdout=False,
    )
    task, logged_at = bar.add_task("", total=total), -float("inf")

    def advance(amount: int, note: str = "") -> None:
        nonlocal logged_at
        bar.update(task, advance=amount, description=note)
        if show and not live and time.monotonic() - logged_at > LOG_EVERY_S:
            done = f"{label}: {bar.tasks[0].completed:.0f} of {total}"
            console.print(f"{done}, {note}" if note else done, markup=False)
            logged_at = time.monotonic()

    if live:
        bar.start()
    try:
        yield advance
    finally:
        if live:
            bar.stop()
