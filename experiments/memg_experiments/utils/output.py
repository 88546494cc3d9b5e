"""Results as the bytes of a file, and where they go."""

import io
import json
import math
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import pandas as pd

from memg_env.utils.errors import InputError
from memg_env.utils.files import check_writable

LOCK = ".memg.lock"
LOCK_WAIT_S = 1.0  # the workers of a killed run hold its lock for a moment longer


def fresh_folder(command: str) -> Path:
    """A new folder's path under results/, which differs for runs that start in the same second."""
    return Path(f"results/{command}-{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(2)}")


@contextmanager
def locked_folder(folder: Path, files: Iterable[str] = ()) -> Iterator[Path]:
    """Keep other runs out of `folder`, and check that the run's `files` are not there yet.

    The thread that holds the lock may take it again, and a killed process gives it up. A folder
    that was made here is removed if it stays empty.
    """
    import filelock  # it loads slowly

    check_writable(folder, ())
    made = [each for each in (folder, *folder.parents) if not each.exists()]
    lock = filelock.FileLock(folder.resolve() / LOCK, is_singleton=True)
    with ExitStack() as stack:
        for each in reversed(made):
            stack.callback(_tidy, each.rmdir)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(lock.acquire(LOCK_WAIT_S))
        except filelock.Timeout:
            raise InputError(
                f"another run is writing to {folder}; wait for it, or choose another folder"
            ) from None
        except OSError as error:
            raise InputError(f"cannot write to {folder}: {error.strerror}") from None
        if lock.lock_counter == 1:  # removed while it is held, so that it is nobody else's
            stack.callback(_tidy, Path(lock.lock_file).unlink)
        check_writable(folder, files)
        yield folder


def _tidy(remove: Callable[[], None]) -> None:
    with suppress(OSError):
        remove()


def ranges_of(series: Mapping[str, Any]) -> dict[str, dict[str, float]]:
    return {n: {"lowest": v.min(), "mean": v.mean(), "highest": v.max()} for n, v in series.items()}


def as_csv(table: pd.DataFrame, float_format: str | None = None) -> bytes:
    text = table.select_dtypes(exclude=["number", "bool", "datetime"]).columns
    table = table.assign(**{name: table[name].map(_defuse) for name in text})
    return (
        table.rename(columns=_defuse)
        .to_csv(index=False, float_format=float_format, lineterminator="\n")
        .encode()
    )


def _defuse(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    is_formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if is_formula else cell


def as_json(content: Any) -> str:
    return json.dumps(_without_nan(content), indent=2, allow_nan=False) + "\n"


def _without_nan(content: Any) -> Any:
    if isinstance(content, Mapping):
        return {key: _without_nan(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [_without_nan(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content


def as_png(figure: Any) -> bytes:
    from memg_env.utils.fonts import (
        add_fallback_fonts,  # matplotlib loads slowly
        quiet_about_fonts,
    )

    buffer = io.BytesIO()
    add_fallback_fonts(figure)
    with quiet_about_fonts():
        figure.savefig(buffer, format="png")
    return buffer.getvalue()
