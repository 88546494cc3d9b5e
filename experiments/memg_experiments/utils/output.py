"""Results as the bytes of a file, and where they go."""

import io
import json
import math
from collections.abc import Mapping
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd


def fresh_folder(command: str) -> Path:
    """A folder under results/ that does not exist yet."""
    stem = f"results/{command}-{datetime.now():%Y%m%d-%H%M%S}"
    names = (Path(f"{stem}-{n}" if n > 1 else stem) for n in count(1))
    return next(folder for folder in names if not folder.exists())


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
