"""What every study returns."""

import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from memg_env.utils.files import write_files
from memg_experiments.utils.output import as_csv, as_json, as_png, locked_folder


@dataclass(frozen=True)
class Study:
    """What a study returns, such as `flexibility`, `size` or `reproduce`.

    ## Fields
    - `figures`: the headline numbers and the settings, by name.
    - `tables`: the details, as DataFrames by name.
    - `picture`: a Matplotlib figure of the result.
    - `files`: the contents of further files to save, by their names, such as a sized plant.
    """

    figures: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    picture: Figure = field(repr=False)
    files: dict[str, bytes] = field(default_factory=dict, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The content of study.json: the figures, and each table as a list of its rows."""
        tables = {
            name: table.reset_index().to_dict("records") for name, table in self.tables.items()
        }
        return {"format": 1, **self.figures, **tables}

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write study.json, study.png, a CSV file for each table, and any `files` into `folder`.

        If one of them exists, it raises `InputError` and writes nothing.
        """
        files = {"study.json": as_json(self.to_dict()).encode(), "study.png": as_png(self.picture)}
        files |= {f"{name}.csv": as_csv(table.reset_index()) for name, table in self.tables.items()}
        with locked_folder(Path(folder)):
            write_files(Path(folder), files | self.files)


def panels(rows: int, columns: int) -> tuple[Figure, list[Any]]:
    figure = Figure((4.6 * columns, 3.3 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plain(text: object) -> str:
    """So that Matplotlib does not read a user's name as TeX."""
    return str(text).replace("$", r"\$")


def significant(value: float) -> str:
    """At least four significant digits, whatever the units."""
    decimals = 3 - math.floor(math.log10(abs(value))) if value else 0
    return f"{value:z,.{max(decimals, 0)}f}"
