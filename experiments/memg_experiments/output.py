"""Writing results: whole or not at all, and never over earlier ones."""

import io
import json
import math
import os
from collections.abc import Iterable, Mapping
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd

from memg_env import InputError


def fresh_folder(command: str) -> Path:
    """A folder under results/ that does not exist yet."""
    stem = f"results/{command}-{datetime.now():%Y%m%d-%H%M%S}"
    names = (Path(f"{stem}-{n}" if n > 1 else stem) for n in count(1))
    return next(folder for folder in names if not folder.exists())


def check_writable(folder: Path, names: Iterable[str]) -> None:
    """Fail before the work starts, rather than after it."""
    for name in names:
        if (folder / name).exists():
            raise InputError(f"{folder / name} already exists; move it, or choose another folder")
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"cannot write to {folder}: {nearest} is not a writable folder")


def write_files(folder: Path, contents: Mapping[str, bytes]) -> None:
    check_writable(folder, contents)
    drafts = {name: folder / f".{name}.{os.getpid()}.part" for name in contents}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, draft in drafts.items():
            draft.write_bytes(contents[name])
        for name, draft in drafts.items():
            draft.replace(folder / name)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    finally:
        for draft in filter(Path.exists, drafts.values()):
            draft.unlink()


def as_csv(table: pd.DataFrame) -> bytes:
    text = table.select_dtypes(exclude=["number", "bool", "datetime"]).columns
    table = table.assign(**{name: table[name].map(_defuse) for name in text})
    return table.rename(columns=_defuse).to_csv(index=False, lineterminator="\n").encode()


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
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()
