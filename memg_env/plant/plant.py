"""A plant: devices, their series, and how the series is cut into episodes."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import (
    Field,
    PlainValidator,
    PrivateAttr,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from memg_env.agent.observation import Prior, rated_scales
from memg_env.agent.task import Task
from memg_env.data.days import Days, cut_days
from memg_env.data.episodes import Episodes, middle_dates
from memg_env.data.gaps import FilledTable
from memg_env.data.seasons import MIN_DAYS
from memg_env.data.splits import SPLITS, Partition, Positions, Splits
from memg_env.data.table import SeriesTable, read_series, step_minutes_of
from memg_env.devices.base import Device, build_devices
from memg_env.forecasts.choice import read_choice
from memg_env.importer.table.sheet import Sheet
from memg_env.model.builder import NetworkBuilder, close_network
from memg_env.model.ledger import hub_accounts
from memg_env.model.penalties import safe_penalty_price
from memg_env.model.site import lower_device
from memg_env.model.sources import Sources
from memg_env.parameters.field_types import (
    Count,
    NonNegative,
    Parameters,
    Positive,
    Share,
    as_table,
)
from memg_env.plant.assembly import Assembly, assemble
from memg_env.plant.feeder import Feeder
from memg_env.plant.forecasts import DayAhead, Publication, read_forecasts, with_issues
from memg_env.plant.hubs import Hub, Trading, scopes_of
from memg_env.plant.sizing import Sizing
from memg_env.utils.array_types import Floats
from memg_env.utils.collector import no_collection
from memg_env.utils.errors import (
    MAX_DEVICES,
    MAX_EPISODE_STEPS,
    MAX_YEAR_STEPS,
    InputError,
    check_limit,
    suggest,
)


def _series(value: object) -> Path | pd.DataFrame:
    if isinstance(value, pd.DataFrame):
        return value.copy()
    if isinstance(value, str | Path):
        return Path(value).absolute()
    raise InputError(f"should be the path of a table, or a DataFrame, not {value!r:.60}")


class Plant(Parameters):
    """A plant: its devices, the series that they read, and how those are cut into episodes.

    It is immutable, and is checked when it is built; bad input raises `InputError`. The fields are
    those of the plant file. Power is in kW, energy in kWh, and prices are in any one currency.

    ## Fields
    - `name`: a label for results. A plant that is read from a file has the file's name by default.
    - `currency`: such as "EUR". It labels costs and converts nothing. None leaves them unlabelled.
    - `series`: a DataFrame, or the path of a table. It has the starts of the intervals as `time`,
      and a column for each series.
    - `step_minutes`: the length of a step; any divisor of 60. If left out, it is the table's.
    - `episode_days`: the length of an episode.
    - `timezone`: the zone of the wall clock that tariffs follow, such as "Europe/Berlin". None
      takes the times as they are written.
    - `skip_incomplete_days`: whether to leave out days with missing rows, instead of refusing the
      table.
    - `fill_gaps_hours`: the longest run of missing rows or blank cells that is filled; 0 fills
      none.
    - `published`: the columns that are known 24 hours ahead. All others are forecast. None takes
      those that are used only as prices.
    - `issued`: when a published column comes out, as an auction's prices do; until then it is
      forecast. `{"price": {"time": "13:00"}}` gives tomorrow's at 13:00 on the wall clock. Add
      `"day_starts": "23:00"` if the market's day does not begin at that clock's midnight.
    - `forecaster`: the forecast that controllers are shown: "default", "none", "persistence",
      "yesterday", "perfect", or one like "simulated(skill=0.6)".
    - `forecasts`: your own day-ahead forecasts. For a measured column, it names the column of its
      forecast and the time of issue on the day before:
      `{"pv_kw": {"column": "pv_forecast_kw", "issued": "12:00"}}`.
    - `sampled_share`: the share of drawn training episodes whose renewables are sampled anew.
      Sampling needs 28 training days.
    - `splits`: which days are for training, validation and testing; see `Splits`. With None, every
      split holds every episode, and each day's forecasts come from the days before it.
    - `penalty_price`: paid for each kWh that is unserved, in surplus or off a target. None takes
      twice the most that a kWh can be worth on the training days; `task().penalty_price` has it.
    - `devices`: the devices by name, as objects or as tables with a `type`. Give either these or
      `hubs`.
    - `hubs`: several parties by name, each a `Hub` with devices of its own.
    - `trading`: the terms on which hubs trade; see `Trading`. With None they do not.
    - `feeder`: the power lines that join the hubs; see `Feeder`. With None, no line limits them.
    - `sizing`: what devices cost to own, as the plant file's `[sizing]` table. Only the sizing
      study reads it, and it refuses a plant with None.
    """

    name: str = "plant"
    currency: Annotated[str, Field(min_length=1, max_length=16)] | None = None
    series: Annotated[
        Any, PlainValidator(_series), WithJsonSchema({"type": "string"}), Field(repr=False)
    ]
    step_minutes: Annotated[Count, Field(gt=0)] = 60
    episode_days: Annotated[Count, Field(gt=0)] = 1
    timezone: str | None = None
    skip_incomplete_days: Annotated[bool, Field(strict=True)] = False
    fill_gaps_hours: NonNegative = 0.0
    published: tuple[str, ...] | None = None
    issued: dict[str, Publication] = {}  # noqa: RUF012
    forecaster: str = "default"
    forecasts: dict[str, DayAhead] = {}  # noqa: RUF012
    sampled_share: Share = 0.5
    splits: Splits | None = None
    penalty_price: Positive | None = None
    devices: dict[str, Device] = {}  # noqa: RUF012
    hubs: dict[str, Hub] = {}  # noqa: RUF012
    trading: Trading | None = None
    feeder: Feeder | None = None
    sizing: Sizing | None = None

    _assembly: Assembly = PrivateAttr()  # it covers every day
    _training: Assembly = PrivateAttr()  # from the training days alone; mostly the same object
    _days: Episodes = PrivateAttr()
    _prior: Prior | None = PrivateAttr()
    _partition: Partition = PrivateAttr()
    _issued: dict[str, int] = PrivateAttr(default_factory=dict)
    _notes: list[str] = PrivateAttr()
    _tasks: dict[tuple[str, ...], Task] = PrivateAttr(default_factory=dict)
    _widened: dict[Task, Task] = PrivateAttr(default_factory=dict)
    _episodes: dict[str, Episodes] = PrivateAttr(default_factory=dict)
    _covered: list[Episodes] = PrivateAttr(default_factory=list)  # the last that was checked

    @model_validator(mode="before")
    @classmethod
    def _build_devices(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return build_devices(fields)

    @field_validator("step_minutes")
    @classmethod
    def _check_step(cls, minutes: int) -> int:
        if 60 % minutes:
            raise InputError(f"should divide 60, and {minutes} does not")
        return minutes

    @field_validator("forecaster", mode="before")
    @classmethod
    def _spell_forecaster(cls, text: object) -> str:
        return str(read_choice(text))

    @model_validator(mode="after")
    def _build(self) -> Self:
        sheet, table, days = self._read_series()
        self._check_fields()
        if self.sizing is not None:
            self.sizing.check(self.all_devices)
        wall_clock = table.wall_clock.to_numpy()[days.rows]
        self._partition = Partition(
            self.splits, days.number, middle_dates(wall_clock), self.episode_days, len(days.rows[0])
        ).with_room()
        sources = self._sources_of(table, days)
        penalty_price = self.penalty_price or self._safe_penalty_price(sources)
        self._assembly = self._training = self._assemble(sources, penalty_price)
        if len(sources.training_rows) < sources.day_rows.size:
            self._training = self._assemble(sources.without_held_out_days(), penalty_price)
        columns, is_training = self._assembly.columns, np.isin(days.rows, sources.training_rows)
        values = np.empty((*days.rows.shape, len(columns)))
        for index, (name, column) in enumerate(columns.items()):
            known = self._training.columns[name]
            values[..., index] = np.where(is_training, known[days.rows], column[days.rows])
        if self._training.network.fingerprint == self._assembly.network.fingerprint:
            self._training = self._assembly
        write = partial(self._write, implied_bounds={})
        own = read_forecasts(self.forecasts, sources, self._assembly, write)
        self._days = Episodes("all", tuple(columns), values, wall_clock, own.values)
        self._issued = own.issued
        self._prior = None if self.splits else self._prior_from(sources)
        self._notes = [*dict.fromkeys(sheet.notes), *own.notes, *self._notes_on_days(table, days)]
        return self

    def _safe_penalty_price(self, sources: Sources) -> float:
        trial, rows = self._assemble(sources.without_held_out_days(), 1.0), sources.training_rows
        return safe_penalty_price(trial.network, {n: at[rows] for n, at in trial.columns.items()})

    def _assemble(self, sources: Sources, penalty_price: float) -> Assembly:
        with no_collection():
            assembly = assemble(partial(self._write, sources), penalty_price)
        write = partial(self._write, implied_bounds={})
        return replace(assembly, network=with_issues(assembly.network, sources, write))

    def _prior_from(self, sources: Sources) -> Prior:
        network, builder = self._assembly.network, self._write(sources.first_row_only(), {})
        at_first = close_network(builder, network.penalty_price)
        scheduled = tuple(
            name
            for name, each in network.inputs.items()
            if each.published
            and np.array_equal(builder.columns[name], self._assembly.columns[name])
        )
        scales = rated_scales(
            network, at_first, self._assembly.implied_bounds, self._days.values[0]
        )
        return Prior(scales, tuple(name for name in scheduled if name not in network.outages))

    def _check_fields(self) -> None:
        if bool(self.devices) == bool(self.hubs):
            raise InputError("give either `devices`, or `hubs` that each have their own")
        if not self.hubs and (self.trading or self.feeder):
            raise InputError("`trading` and `feeder` need `hubs`")
        check_limit("devices", len(self.all_devices), MAX_DEVICES)
        steps = self.episode_days * 24 * 60 // self.step_minutes
        most = MAX_YEAR_STEPS if self.episode_days <= 366 else MAX_EPISODE_STEPS
        check_limit("episode_days: steps in an episode", steps, most)
        if self.splits and self.splits.hold_out_months and self.episode_days < 28:
            raise InputError("splits: hold_out_months needs `episode_days` of 28 or more")
        if self.forecaster == "yesterday" and self.episode_days == 1:
            raise InputError(
                "forecaster: a one-day episode has no yesterday; set `episode_days` to 2 or more"
            )

    def _notes_on_days(self, table: SeriesTable, days: Days) -> list[str]:
        notes = []
        training_days = len(self._partition.days("train"))
        if self.forecaster.startswith("simulated") and training_days < MIN_DAYS:
            notes.append(
                f"{training_days} training days are too few to give the simulated forecast its "
                f"stated skill; it needs {MIN_DAYS}"
            )
        if left_out := int(days.number[-1]) + 1 - len(days.number):
            notes.append(f"{left_out} days within the series lack rows, and are left out")
        if rows := len(table.wall_clock) - 1 - int(days.rows.max()):
            notes.append(f"the last {rows} rows do not fill a day, and are left out")
        return notes

    def _read_series(self) -> tuple[Sheet, SeriesTable, Days]:
        sheet, stamps = read_series(self.series)
        if "step_minutes" not in self.model_fields_set:  # as if it were given, also in the hash
            vars(self)["step_minutes"] = step_minutes_of(stamps)
        table = (
            FilledTable(sheet, self.timezone, self.step_minutes, self.fill_gaps_hours, stamps)
            if self.fill_gaps_hours
            else SeriesTable(sheet, self.timezone, stamps)
        )
        days = cut_days(table, self.step_minutes, allow_gaps=self.skip_incomplete_days)
        return sheet, table, days

    def _sources_of(self, table: SeriesTable, days: Days) -> Sources:
        if isinstance(table, FilledTable):
            splits = SPLITS if self.splits else SPLITS[:1]
            table.assign({split: days.rows[self._partition.days(split)] for split in splits})
        is_training = np.isin(np.arange(len(days.rows)), self._partition.days("train"))
        issues = {name: each.issue for name, each in self.issued.items()}
        return Sources(table, days.rows, is_training, self.published, issues)

    def sources(self) -> Sources:
        """The table, read anew; like `assembly`, it may change in any release."""
        sources = self._sources_of(*self._read_series()[1:])
        self.inputs_from(sources)  # which notes the columns that the devices read
        return sources

    def inputs_from(self, sources: Sources) -> Mapping[str, Floats]:
        """Each input, for every row of the table; it too may change in any release."""
        return self._write(sources, {}).columns

    def _write(self, sources: Sources, implied_bounds: Mapping[str, float]) -> NetworkBuilder:
        scopes = scopes_of(self.hubs, self.trading) or {"": self.devices}
        builder = NetworkBuilder(
            sources, scopes, 60 // self.step_minutes, self.episode_days, implied_bounds
        )
        for hub, devices in scopes.items():
            for device in devices:
                lower_device(builder, hub, device)
        if self.feeder is not None:
            self.feeder.lower(builder, self.hubs)
        return builder

    @property
    def assembly(self) -> Assembly:
        """For the simulator, the oracle and the studies; it may change in any release."""
        return self._assembly

    @property
    def partition(self) -> Partition:
        """Which days each split has; like `assembly`, it may change in any release."""
        return self._partition

    @property
    def all_devices(self) -> dict[str, Device]:
        """The plant's devices; a hub's have its name as a prefix."""
        in_hubs = {f"{h}.{n}": d for h, hub in self.hubs.items() for n, d in hub.devices.items()}
        return self.devices | in_hubs

    @property
    def notes(self) -> list[str]:
        """What was assumed or left out in reading the series."""
        return list(self._notes)

    @property
    def days(self) -> Episodes:
        """Every complete day, whatever its split."""
        return self._days

    def map_devices(self, change: Callable[[str, Device], Device | None], **changes: Any) -> Plant:
        """A copy of the plant in which each device may be replaced or left out.

        ## Arguments
        - `change`: is called with each name and device of `all_devices`. It returns the device to
          use, or None to leave it out.
        - `changes`: new values for other fields of the plant, as in `replace`.
        """
        changed = {name: change(name, device) for name, device in self.all_devices.items()}

        def kept(prefix: str, names: Iterable[str]) -> dict[str, Device]:
            return {name: device for name in names if (device := changed[prefix + name])}

        hubs = {
            name: hub.replace(
                devices=kept(f"{name}.", hub.devices), contracts=tuple(kept("", hub.contracts))
            )
            for name, hub in self.hubs.items()
        }
        return self.replace(**{"devices": kept("", self.devices), "hubs": hubs} | changes)

    def without_response(self) -> Plant:
        """A copy without demand response. Its programmes are gone, and blocks cannot be moved."""
        return self.map_devices(lambda _, device: device.without_response())

    def accounts(self, table: pd.DataFrame) -> pd.DataFrame:
        """What each hub pays in an episode, with a row for each hub.

        The column "cost" is the hub's total, and "internal" is the part of it that goes to other
        hubs. "compensation" is what it receives under its contracts, which is not part of its cost.
        Each emissions device adds a column in kg.

        ## Arguments
        - `table`: an episode table of this plant, from the env's `episode_table()` or a solution's
          `table`.
        """
        contracts = {name: hub.contracts for name, hub in self.hubs.items()}
        return hub_accounts(table, contracts, self.all_devices)

    @cached_property
    def fingerprint(self) -> str:
        """A SHA-256 of the parameters and the series: equal plants share it, wherever they lie."""
        labels = ("name", "currency", "series")
        fields = {name: value for name, value in self.fields.items() if name not in labels}
        digest = hashlib.sha256(json.dumps(as_table(fields, hashed=True), default=str).encode())
        minutes = self._days.wall_clock.astype("datetime64[m]").astype("<i8")
        day_number = self._partition.day_number.astype("<i8")
        for array in (self._days.values.astype("<f8"), minutes, day_number):
            digest.update(array.tobytes())
        for forecast in self._days.forecasts.values():
            digest.update(forecast.astype("<f8").tobytes())
        return digest.hexdigest()

    def episodes(self, split: str | Episodes) -> Episodes:
        """The measured episodes of a split. They have a length, and `[k]` is one's table of inputs.

        ## Arguments
        - `split`: "train", "validation" or "test". Episodes that were cut already are returned as
          they are.
        """
        if isinstance(split, Episodes):
            assembly = self._training if split.split == "train" else self._assembly
            if assembly.implied_bounds and split not in self._covered:
                assembly.check_covers(np.concatenate(split.values))
                self._covered = [split]
            return split
        if split not in SPLITS:
            raise InputError(f"split: {split!r} is unknown; {suggest(split, SPLITS)}")
        if split not in self._episodes:
            self._episodes[split] = self._cut(
                split, self._partition.starts(split), self.episode_days
            )
        return self._episodes[split]

    def task(self, control: str | Sequence[str] | None = None) -> Task:
        """What a controller may know about the plant.

        ## Arguments
        - `control`: further converters and supplies for the agent to drive, as "all" or their
          names. None leaves them to the env.
        """
        network = self._training.network.with_control(control)
        key = tuple(action.name for action in network.actions)
        if key not in self._tasks:
            days = self._cut("train", self._partition.days("train"), 1)
            usual = self.task() if len(key) > len(self._assembly.network.actions) else None
            fitting = days, self.forecaster, self._issued
            self._tasks[key] = Task(
                self.name, self.all_devices, network, *fitting, usual, self._prior
            )
        return self._tasks[key]

    def played_task(
        self, control: str | Sequence[str] | None = None, episodes: Episodes | None = None
    ) -> Task:
        """For the simulator and the oracle, never for a controller; it may change in any release.

        It is the task itself, unless held-out days go beyond the stand-ins of the training days.
        Its network then has limits that cover those days too.
        """
        task = self.task(control)
        if self._training is self._assembly or (episodes is not None and episodes.split == "train"):
            return task
        if task not in self._widened:
            self._widened[task] = copy(task)
            self._widened[task].network = self._assembly.network_under(task.network)
        return self._widened[task]

    def _cut(self, split: str, starts: Positions, episode_days: int) -> Episodes:
        if not len(starts):
            raise InputError(f"{self.name}: {self._partition.why_empty(split)}")
        episodes = self._days.joined(starts[:, None] + np.arange(episode_days))
        for name, calendar in self._assembly.network.calendars(episodes.wall_clock).items():
            episodes.values[..., episodes.names.index(name)] = calendar
        return replace(episodes, split=split)

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        return self  # immutable, and `gym.make` copies its arguments

    __eq__ = object.__eq__
    __hash__ = object.__hash__
