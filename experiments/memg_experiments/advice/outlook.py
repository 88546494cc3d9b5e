"""From the user's columns to the outlook of each input, on any date.

The devices are lowered on a table of a few days around the present, so they derive their inputs,
tariffs included, just as they do from the plant's own table.
"""

from collections.abc import Mapping
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path

import numpy as np
import pandas as pd

from memg_env import Device, InputError, Plant, Stations, Storage, Task
from memg_env.agent.observation import LINEAR
from memg_env.data.clock import DAY_S, Seconds, as_times
from memg_env.data.episodes import day_dates, middle_dates
from memg_env.data.issue import issued_until
from memg_env.data.seasons import nearest_days, week_of_year
from memg_env.data.table import Cells, SeriesTable, TimedRows
from memg_env.forecasts.base import Default
from memg_env.model.sources import Sources
from memg_env.plant.forecasts import as_devices_spell
from memg_env.plant.series import read_rows
from memg_env.utils.array_types import Floats
from memg_experiments.advice.devices import station_names
from memg_experiments.advice.run import Run
from memg_experiments.advice.state import MeasuredState

Columns = dict[str, Floats]  # each has a value, or NaN, for each row of the window
DAYS_BEFORE, DAYS_AFTER = 2, 3  # a thermostat looks a day beyond the outlook
OTHER_UNIT = 20  # times the largest value that the plant has seen


class OutlookReader:
    """`notes` says what was assumed."""

    def __init__(self, plant: Plant, own: Sources, task: Task, run: Run) -> None:
        self._plant, self._own, self._task, self._run = plant, own, task, run
        today, step_s = run.clock.day_start(run.now), run.clock.step_s
        self._rows = np.arange(today - DAYS_BEFORE * DAY_S, today + DAYS_AFTER * DAY_S, step_s)
        self._wall = run.clock.wall(self._rows)
        self._now = int(self._rows.searchsorted(run.now))
        self._ahead = slice(self._now, self._now + run.ahead.stop - run.step)
        self._published = sorted(own.read_as_published - own.measured.keys())
        self._window = self._new_sources()
        scopes = {
            hub: {name: self._stand_in(f"{hub}.{name}".lstrip("."), d) for name, d in scope.items()}
            for hub, scope in plant.lowering.scopes.items()
        }
        self._lowering = replace(plant.lowering, scopes=scopes)
        self.notes: list[str] = []

    def read(self, state: MeasuredState, forecasts: Path | pd.DataFrame | None) -> Columns:
        """The columns that the user gives. The state's values replace the table's."""
        names = [*self._own.measured, *self._published]
        given = {name: np.full(len(self._rows), np.nan) for name in names}
        if forecasts is not None:
            self._read_table(given, forecasts)
        for name, column in given.items():
            meaning = "its value now; or a list, with a forecast for the steps after"
            if name in self._published:
                meaning = "a list, with its value in each step from now that is published"
            is_needed = np.isnan(column[self._now]) and np.isnan(
                self._as_published(name)[self._now]
            )
            values = state.numbers(
                name, meaning, self._own.measured.get(name, -np.inf), needed=is_needed
            )
            listed = pd.DataFrame({name: values[: len(column) - self._now]})
            column[self._now :][: len(listed)] = self._table_of(listed).values(name)
        for name in self._own.measured:
            largest = np.abs(self._own.table.column(name)).max()
            for value in given[name][np.abs(given[name]) > OTHER_UNIT * (largest or np.inf)]:
                raise InputError(
                    f"{name}: {value:g} is far beyond the plant's own series, whose largest value "
                    f"is {largest:g}; is it in another unit?"
                )
        return given

    def inputs(self, given: Columns) -> dict[str, Floats]:
        """The outlook of each input but the events and the outages."""
        network, run = self._task.network, self._run
        usual = {name: self._seasonal(name) for name in self._own.measured}
        columns = {
            name: np.where(np.isnan(given[name]), usual[name], given[name]) for name in usual
        }
        published = {name: self._complete(name, given[name]) for name in self._published}
        columns |= {name: _carried_on(column) for name, column in published.items()}
        derived = self._lower(columns)
        self._check_past(published, columns, derived)

        names = [n for n in network.inputs if n not in network.events and n not in network.outages]
        outlook = {name: derived[name][self._ahead] for name in names}
        calendars = network.calendars(run.wall_clock[None])
        outlook |= {name: values[0, run.ahead] for name, values in calendars.items()}
        if not network.measured:
            return outlook
        origins = self._origins(columns, derived)
        known = np.empty((len(self._rows), len(network.measured)))
        for index, name in enumerate(network.measured):
            has = np.reshape([~np.isnan(given[each]) for each in origins[name]], (-1, len(known)))
            is_ahead = np.arange(len(known)) > self._now
            is_known = has.all(axis=0) | (has.any(axis=0) & is_ahead)
            known[:, index] = np.where(is_known, derived[name], np.nan)
            for column, is_given in zip(origins[name], has, strict=True):
                if (is_known & ~is_given)[self._ahead].any():
                    self.notes.append(f"{name} takes the season's mean of {column}")
        ahead = known[self._ahead]
        if (is_open := np.isnan(ahead)).any():
            ahead[1:] = np.where(is_open[1:], self._forecast(known), ahead[1:])
            left = np.compress(is_open.any(axis=0), network.measured)
            self.notes.append(f"the plant's forecast stands in for yours of {', '.join(left)}")
        return outlook | dict(zip(network.measured, ahead.T, strict=True))

    def _read_table(self, given: Columns, forecasts: Path | pd.DataFrame) -> None:
        """A step takes the mean of the rows within it. A blank cell is a value left out."""
        clock = self._run.clock
        rows = read_rows(forecasts, clock.timezone)
        table = SeriesTable(rows, clock.timezone)
        starts = clock.moments_of(rows)
        minutes = self._rows[:, None] + np.arange(0, clock.step_s, 60)
        row = starts.searchsorted(minutes, "right") - 1
        is_covered = (row >= 0) & (minutes < starts[row] + rows.step_s)
        if not is_covered[self._ahead].any():
            raise InputError(
                f"{table.source}: its rows, from {table.wall_clock[0]} to {table.wall_clock[-1]}, "
                f"do not reach into the 24 hours from {self._run.time}"
            )
        own_forecasts = as_devices_spell(self._plant.forecasts, self._own)
        used = {"time"}
        for name, column in given.items():
            for source in (own_forecasts[name].column if name in own_forecasts else "", name):
                if source and table.has(source):
                    used.add(table.header(source))
                    values = np.where(is_covered, table.values(source)[row], np.nan).mean(axis=1)
                    if source != name:
                        values[: self._now + 1] = np.nan
                    for wrong in values[values < self._own.measured.get(name, -np.inf)]:
                        raise InputError(f"{table.source}: {source} cannot be {wrong:g}")
                    if np.isinf(values).any():
                        raise InputError(f"{table.source}: {source} holds an infinite value")
                    np.copyto(column, values, where=~np.isnan(values))
        others = [name for name in table.names if name not in used]
        for name in given:
            like = [] if table.has(name) else get_close_matches(name, others, 1, 0.75)
            if like and not self._own.table.has(like[0]):
                raise InputError(f"{table.source}: is {like[0]!r} meant to be {name!r}?")
        if used == {"time"}:
            raise InputError(f"{table.source}: it has none of the columns {', '.join(given)}")
        self.notes += table.notes
        if others:
            self.notes.append(f"{table.source}: no device reads {', '.join(others)}")

    def _as_published(self, name: str) -> Floats:
        """What the plant's own table has of a published column, as far as it is issued."""
        own_rows, column = self._run.clock.own_rows, np.full(len(self._rows), np.nan)
        if name in self._published:
            row = own_rows.searchsorted(self._rows).clip(max=len(own_rows) - 1)
            is_out = np.arange(len(row)) < self._issued_until(name)
            np.copyto(
                column,
                self._own.table.column(name)[row],
                where=is_out & (own_rows[row] == self._rows),
            )
        return column

    def _issued_until(self, name: str) -> int:
        if (issue := self._own.issue_of(name)) and not self._task.training.choice.is_perfect:
            return int(issued_until(self._wall[None], issue)[0, self._now])
        return len(self._rows)

    def _complete(self, name: str, given: Floats) -> Floats:
        """A published column. As in an env, the day before stands in for what is not issued."""
        column = np.where(np.isnan(given), self._as_published(name), given)
        if (np.isnan(given) & ~np.isnan(column))[self._ahead].any():
            self.notes.append(f"{name} is taken from the plant's own series")
        out = slice(self._now, min(self._issued_until(name), self._ahead.stop))
        if (is_blank := np.isnan(column[out])).any():
            first, last = pd.DatetimeIndex(self._wall[out][[int(is_blank.argmax()), -1]])
            raise InputError(
                f"{name} is published, so give its {len(is_blank)} values up to {last}; "
                f"the one of {first} is missing"
            )
        if np.isnan(column[self._ahead]).any():
            self.notes.append(f"earlier values of {name} stand in where it is not yet issued")
        day_steps = self._task.network.day_steps
        for row in range(out.stop, len(column)):
            if np.isnan(column[row]) and self._rows[row] - DAY_S >= self._run.start:
                column[row] = column[row - day_steps]
        return column

    def _check_past(self, published: Columns, columns: Columns, derived: Columns) -> None:
        """A load that responds to a whole day's prices needs today's earlier ones too."""
        for name, column in published.items():
            is_blank = np.isnan(column) & (np.arange(len(column)) < self._now)
            if not is_blank[DAYS_BEFORE * self._task.network.day_steps :].any():
                continue
            lowest = min(self._own.table.column(name).min(), np.nanmin(column))
            try:
                other = self._lower(columns | {name: np.where(is_blank, lowest, columns[name])})
            except InputError:  # the trial may cross another column, as a comfort band's edges do
                continue
            for each in derived:
                if (other[each] != derived[each])[self._ahead].any():
                    raise InputError(
                        f"{each} depends on today's earlier values of {name}; "
                        "give them as rows of the table of forecasts"
                    )

    def _origins(self, columns: Columns, derived: Columns) -> dict[str, list[str]]:
        """For each measured input, the columns that change it."""
        measured = self._task.network.measured
        origins = {name: [name] if name in self._own.measured else [] for name in measured}
        others = [name for name in measured if not origins[name]]
        for column in self._own.measured if others else ():
            spread = np.quantile(self._own.table.column(column), np.linspace(0, 1, 7)) + 1e-3
            changed = self._lower(columns | {column: np.resize(spread, len(self._rows))})
            for name in others:
                origins[name] += [column] * bool((changed[name] != derived[name]).any())
        return origins

    def _forecast(self, known: Floats) -> Floats:
        """[lead from 1, measured input]. Today's unknown steps were as unusual as the present."""
        training, run, day_steps = self._task.training, self._run, self._task.network.day_steps
        model, clock, step = training.default, run.wall_clock[None], run.step
        later = (np.arange(run.steps) + run.late_steps).clip(0, run.steps - 1)
        mean, spread = (table[0, later] for table in model.climate_during(clock))
        past, count = mean[: step + 1].copy(), min(step, self._now) + 1
        today = slice(step - step % day_steps, step + 1)
        present = model.anomaly_of(known[self._now], mean[step], spread[step])
        past[today] += present * np.maximum(spread[today], model.min_spread)
        seen = known[self._now + 1 - count : self._now + 1]
        np.copyto(past[-count:], seen, where=~np.isnan(seen))
        if training.kind.reads_truth:
            self.notes.append(f"the default forecast stands in for {self._task.forecaster!r}")
        elif training.kind is not Default:
            return training.forecast.ahead(past[None], clock, step)[0]
        # As the kernel does it, which also follows a run that begins after a clock change.
        anomaly = model.anomaly_of(past[today], mean[today], spread[today])
        date = day_dates(clock, day_steps)[[step // day_steps]]
        ahead = slice(step + 1, run.ahead.stop)
        correction = model.correction(anomaly[None], date)[0, : ahead.stop - ahead.start]
        scales = self._task.layout.input_scales[self._task.state_columns(training.measured)]
        most = np.inf if training.is_scored else LINEAR * scales
        return np.clip(
            mean[ahead] + spread[ahead] * correction, np.maximum(model.floor, -most), most
        )

    def _seasonal(self, name: str) -> Floats:
        """A column's mean on the training days of the season."""
        rows = self._own.training_rows.reshape(-1, self._task.network.day_steps)
        nearest = nearest_days(middle_dates(self._own.wall_clock.to_numpy()[rows]))
        days = rows[nearest[week_of_year(pd.DatetimeIndex([self._run.time]))[0]]]
        mean_day: Floats = self._own.table.column(name)[days].mean(axis=0)
        return np.tile(mean_day, DAYS_BEFORE + DAYS_AFTER)

    def _lower(self, columns: Mapping[str, Floats]) -> Columns:
        return dict(self._lowering.inputs(self._window.with_columns(columns)))

    def _table_of(self, frame: pd.DataFrame) -> SeriesTable:
        zone, step_s = self._run.clock.timezone, self._run.clock.step_s
        wall: Seconds = self._wall.astype(np.int64)
        rows = TimedRows(
            Cells("the state", frame), self._rows, wall, step_s, self._own.table.has_zone
        )
        return SeriesTable(rows, zone)

    def _new_sources(self) -> Sources:
        """Its table has the plant's headers, and no values yet."""
        plant, days = self._plant, np.arange(DAYS_BEFORE + DAYS_AFTER)
        frame = pd.DataFrame(0.0, range(len(self._rows)), self._own.table.names)
        day_rows = np.arange(len(self._rows)).reshape(len(days), -1)
        issues = {name: each.issue for name, each in plant.issued.items()}
        sources = Sources(self._table_of(frame), day_rows, days < days[-1], plant.published, issues)
        sources.day_start_minute = self._own.day_start_minute
        return sources

    def _stand_in(self, name: str, device: Device) -> Device:
        """The state tells of levels and cars, so stations only need a log that names them."""
        if isinstance(device, Storage) and device.due_kwh:  # a clock change may make one due sooner
            kwh = max(device.initial_kwh, *device.due_kwh.values())
            return device.replace(initial_kwh=kwh, end="free", end_kwh=None)
        if not isinstance(device, Stations):
            return device
        times = as_times(self._rows[:2]).tz_localize("UTC" if self._own.table.has_zone else None)
        log = {"station": station_names(self._task.network, name), "arrival": times[0]}
        return device.replace(
            sessions=pd.DataFrame(log | {"departure": times[1], "energy_kwh": 0.0})
        )


def _carried_on(column: Floats) -> Floats:
    return np.asarray(pd.Series(column).ffill().bfill().to_numpy(), float)
