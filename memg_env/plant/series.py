"""A plant's table, cut into days and shared out among the splits."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.clean import read_clean_series
from memg_env.data.days import cut_days, day_edges, day_overlaps, meets_midnight
from memg_env.data.episodes import middle_dates
from memg_env.data.gaps import FilledTable
from memg_env.data.issue import Issue
from memg_env.data.runs import BillingPeriod, RunPartition
from memg_env.data.splits import SPLITS, Partition, Splits
from memg_env.data.table import SeriesTable, TimedRows
from memg_env.model.sources import Sources


def read_rows(series: Path | pd.DataFrame, timezone: str | None) -> TimedRows:
    """Only a table that is not clean loads the importer."""
    if rows := read_clean_series(series, timezone):
        return rows
    from memg_env.importer.plant_tables import read_series

    return read_series(series, timezone)


class PlantSeries:
    """The table and its complete days. A plant keeps only the inputs that it derives from them."""

    def __init__(
        self,
        series: Path | pd.DataFrame,
        timezone: str | None,
        step_minutes: int | None,
        fill_gaps_hours: float,
        skip_incomplete_days: bool,
        episode_days: int | None,
        at_midnight: bool,
    ) -> None:
        """The arguments are the plant's fields. Without `step_minutes`, the table's step holds.

        Days begin with the first row, unless they must begin `at_midnight` as a bill does.
        """
        rows = read_rows(series, timezone)
        self.step_minutes = step_minutes or rows.step_minutes
        self._table = (
            FilledTable(rows, timezone, self.step_minutes, fill_gaps_hours)
            if fill_gaps_hours
            else SeriesTable(rows, timezone)
        )
        self._episode_days, self._at_midnight = episode_days, at_midnight
        self._from_midnight = at_midnight and not meets_midnight(self._table, self.step_minutes)
        self._days = cut_days(
            self._table,
            self.step_minutes,
            allow_gaps=skip_incomplete_days,
            from_midnight=self._from_midnight,
            to_the_end=episode_days is None,
        )

    def partition(
        self,
        splits: Splits | None,
        period: BillingPeriod,
        memory_days: float,
        training_episode_days: int | None,
    ) -> Partition:
        rows, number = self._days.rows, self._days.number
        dates = middle_dates(self._table.wall_clock.to_numpy()[rows])
        steps = len(rows[0])
        if self._episode_days is None:
            overlaps = day_overlaps(self._days, self._edges)
            return RunPartition.of(
                splits, number, dates, steps, period, memory_days, training_episode_days, overlaps
            )
        return Partition(splits, number, dates, self._episode_days, steps).with_room()

    def run_edges(self) -> NDArray[np.intp] | None:
        """See `day_edges`. None if the plant has no runs."""
        return None if self._episode_days else self._edges

    @cached_property
    def _edges(self) -> NDArray[np.intp]:
        return day_edges(self._table, self._days, self._at_midnight)

    def sources(
        self, partition: Partition, published: Sequence[str] | None, issues: Mapping[str, Issue]
    ) -> Sources:
        """The table as devices read it. A gap is filled only from days of its own split."""
        rows = self._days.rows
        if isinstance(self._table, FilledTable):
            splits = SPLITS if partition.splits else SPLITS[:1]
            self._table.assign({split: rows[partition.dealt_days(split)] for split in splits})
        is_training = np.isin(np.arange(len(rows)), partition.days("train"))
        return Sources(self._table, rows, is_training, published, issues)

    def notes_on_reading(self) -> list[str]:
        """What was assumed about the columns that have been read so far."""
        return list(dict.fromkeys(self._table.notes))

    def notes_on_days(self) -> list[str]:
        days, notes = self._days, []
        if left_out := int(days.number[-1]) + 1 - len(days.number):
            notes.append(f"{left_out} days within the series lack rows, and are left out")
        if self._from_midnight and (rows := int(days.rows[0, 0])):
            notes.append(f"the first {rows} rows do not fill a day, and are left out")
        edges = self.run_edges()
        end = days.rows.max() + 1 if edges is None else edges[-1, 1]
        if rows := len(self._table.wall_clock) - int(end):
            notes.append(f"the last {rows} rows do not fill a day, and are left out")
        return notes
