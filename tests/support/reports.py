"""Importing a report that is given as text, for a site in Berlin."""

from pathlib import Path

import pandas as pd

from remedies import run_import

IN_BERLIN = ("--timezone", "Europe/Berlin")
HOURLY = ("--step-minutes", "60")
PROFILE = [1 + hour * 7 % 11 for hour in range(24)]


def lines(*rows):
    return "\n".join(row if isinstance(row, str) else ";".join(map(str, row)) for row in rows)


def command(text, column, *flags):
    Path("in").write_text(text, "utf-8")
    return "in", "--take", f"x={column}", *IN_BERLIN, *flags


def seen(run, table):
    """The first hour in UTC, and the values."""
    assert run.code == 0, run.err
    return f"{pd.Timestamp(table['time'][0]).tz_convert('UTC'):%m-%d %H}", table["x"].tolist()


class ReportReader:
    """A call gives what `seen` does, or None if the import stops. `said` keeps the output."""

    def __init__(self, memg):
        self._memg, self.said = memg, ""

    def __call__(self, *arguments):
        run, table = run_import(self._memg, *command(*arguments))
        self.said = run.err + run.out
        return seen(run, table) if run.code == 0 else None
