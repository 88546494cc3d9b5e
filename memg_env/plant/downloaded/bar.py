"""A download's progress on standard error, with the methods that pooch calls."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TextColumn


class Bar:
    def __init__(self, progress: Progress) -> None:
        self.total = 0  # bytes, which pooch sets; 0 if the server does not say
        self._progress, self._task = progress, progress.add_task("", total=None)
        self._done = 0

    def update(self, count: int) -> None:
        self._done += count
        total = self.total if self._done <= self.total else None  # compressed, it counts fewer
        self._progress.update(self._task, completed=self._done, total=total or self._done + count)

    def reset(self) -> None:
        self._done = 0

    def close(self) -> None:
        pass


@contextmanager
def download_bar(name: str, folder: Path) -> Iterator[Bar]:
    """A log file gets the first line alone."""
    console = Console(stderr=True)
    console.print(f"Fetching {name} into {folder}", markup=False, highlight=False, soft_wrap=True)
    progress = Progress(
        TextColumn(name, markup=False),
        BarColumn(),
        DownloadColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
    )
    with progress if console.is_terminal else nullcontext():
        yield Bar(progress)
