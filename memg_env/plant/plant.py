"""A plant: devices, their series, and how the series is cut into episodes."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import (
    Field,
    PlainValidator,
    PrivateAttr,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from memg_env.agent.task import Task
from memg_env.data.episodes import Episodes, Runs
from memg_env.data.runs import BillingPeriod, longest_days
from memg_env.data.splits import SPLITS, Partition, Splits
from memg_env.devices.base import Device, build_devices
from memg_env.forecasts.kinds import canonical, read_choice
from memg_env.model.ledger import hub_accounts
from memg_env.model.sources import Sources
from memg_env.parameters.field_types import (
    Count,
    NonNegative,
    Parameters,
    Positive,
    Share,
    as_table,
)
from memg_env.plant.assembly import Assembly, Lowering
from memg_env.plant.built import BuiltPlant
from memg_env.plant.feeder import Feeder
from memg_env.plant.forecasts import DayAhead, Publication
from memg_env.plant.hubs import Hub, Trading, scopes_of
from memg_env.plant.series import PlantSeries
from memg_env.plant.sizing import Sizing
from memg_env.utils.errors import (
    MAX_DEVICES,
    MAX_EPISODE_STEPS,
    MAX_YEAR_STEPS,
    InputError,
    check_limit,
    suggest,
)
from memg_env.utils.user_class import UserClass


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
    - `episode_days`: the length of an episode. With None the plant is *unbroken*: each run of
      consecutive held-out days is one episode, of whole billing periods.
    - `training_episode_days`: the length of an unbroken plant's training episodes. None is a week
      or a billing period, and more with a ratchet or a slow store; without `splits`, whole runs.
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
      "yesterday", "perfect", or one like "simulated(skill=0.6)". In Python it may also be a class;
      see `Forecaster`.
    - `forecasts`: your own day-ahead forecasts. For a measured column, it names the column of its
      forecast and the time of issue on the day before:
      `{"pv_kw": {"column": "pv_forecast_kw", "issued": "12:00"}}`.
    - `sampled_share`: the share of drawn training episodes whose renewables are sampled anew.
      Sampling needs 28 training days.
    - `splits`: which days are for training, validation and testing; see `Splits`. With None, every
      split holds every episode, and each day's forecasts come from the days before it.
    - `penalty_price`: the value of lost load, paid for each kWh that is unserved, and also for each
      in surplus or off a target. None takes twice the most that a kWh can be worth on the training
      days; `task().penalty_price` has it.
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
    episode_days: Annotated[Count, Field(gt=0)] | None = None
    training_episode_days: Annotated[Count, Field(gt=0)] | None = None
    timezone: str | None = None
    skip_incomplete_days: Annotated[bool, Field(strict=True)] = False
    fill_gaps_hours: NonNegative = 0.0
    published: tuple[str, ...] | None = None
    issued: dict[str, Publication] = {}  # noqa: RUF012
    forecaster: Annotated[
        str | UserClass, PlainValidator(canonical), WithJsonSchema({"type": "string"})
    ] = "default"
    forecasts: dict[str, DayAhead] = {}  # noqa: RUF012
    sampled_share: Share = 0.5
    splits: Splits | None = None
    penalty_price: Positive | None = None
    devices: dict[str, Device] = {}  # noqa: RUF012
    hubs: dict[str, Hub] = {}  # noqa: RUF012
    trading: Trading | None = None
    feeder: Feeder | None = None
    sizing: Sizing | None = None

    _partition: Partition = PrivateAttr()
    _training_steps: int = PrivateAttr()
    _built: BuiltPlant = PrivateAttr()
    _notes: list[str] = PrivateAttr()
    _tasks: dict[tuple[object, ...], Task] = PrivateAttr(default_factory=dict)
    _episodes: dict[str, Episodes | Runs] = PrivateAttr(default_factory=dict)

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

    @model_validator(mode="after")
    def _build(self) -> Self:
        series = self._read_series()
        vars(self)["step_minutes"] = series.step_minutes  # as if it were given, also in the hash
        self._check_fields()
        memory_days = max(device.memory_days for device in self.all_devices.values())
        self._partition = series.partition(
            self.splits, self._billing_period, memory_days, self.training_episode_days
        )
        self._check_forecaster()
        sources = self._sources_of(series)
        has_splits = self.splits is not None
        edges = series.run_edges()
        self._training_steps = self._partition.episode_days * self._partition.day_steps
        if edges is not None and not has_splits:  # its longest run, which a clock change may move
            first, days = self._partition.starts("train"), self._partition.lengths("train")
            self._training_steps = int((edges[first + days - 1, 1] - edges[first, 0]).max())
        self._built = BuiltPlant(
            self.lowering, sources, self.penalty_price, self.forecasts, has_splits, edges
        )
        self._notes = [
            *series.notes_on_reading(),
            *self._built.notes,
            *series.notes_on_days(),
            *self._partition.notes(),
        ]
        return self

    def _check_fields(self) -> None:
        if bool(self.devices) == bool(self.hubs):
            raise InputError("give either `devices`, or `hubs` that each have their own")
        if not self.hubs and (self.trading or self.feeder):
            raise InputError("`trading` and `feeder` need `hubs`")
        check_limit("devices", len(self.all_devices), MAX_DEVICES)
        for field in ("episode_days", "training_episode_days"):
            days = getattr(self, field) or 0
            most = MAX_YEAR_STEPS if days <= 366 else MAX_EPISODE_STEPS
            check_limit(f"{field}: steps in an episode", days * 24 * 60 // self.step_minutes, most)
        if self.splits and self.splits.hold_out_months and (self.episode_days or 28) < 28:
            raise InputError("splits: hold_out_months needs `episode_days` of 28 or more")
        if self.sizing is not None:
            self.sizing.check(self.all_devices)

    @property
    def _billing_period(self) -> BillingPeriod:
        """The longest of the devices'."""
        periods = [device.billing_period for device in self.all_devices.values()]
        if self.splits and self.splits.hold_out_months:
            periods.append("month")
        return max(filter(None, periods), key=longest_days, default=1)

    def _check_forecaster(self) -> list[str]:
        """Raise if the forecast is of no use on this plant. Returns notes on what limits it."""
        kind, training_days = read_choice(self.forecaster).kind, len(self._partition.days("train"))
        try:
            return kind.check_plant(self._partition.episode_days, training_days)
        except InputError as error:
            raise InputError(f"forecaster: {error}") from None

    def _read_series(self) -> PlantSeries:
        step_minutes = self.step_minutes if "step_minutes" in self.model_fields_set else None
        is_billed_in_runs = self.is_unbroken and isinstance(self._billing_period, str)
        return PlantSeries(
            self.series,
            self.timezone,
            step_minutes,
            self.fill_gaps_hours,
            self.skip_incomplete_days,
            self.episode_days,
            at_midnight=is_billed_in_runs and self.splits is not None,
        )

    def _sources_of(self, series: PlantSeries) -> Sources:
        issues = {name: each.issue for name, each in self.issued.items()}
        return series.sources(self._partition, self.published, issues)

    @property
    def all_devices(self) -> dict[str, Device]:
        """The plant's devices; a hub's have its name as a prefix."""
        in_hubs = {f"{h}.{n}": d for h, hub in self.hubs.items() for n, d in hub.devices.items()}
        return self.devices | in_hubs

    @property
    def is_unbroken(self) -> bool:
        """Whether it names no `episode_days`, and so is scored in runs without a break."""
        return self.episode_days is None

    @property
    def notes(self) -> list[str]:
        """What was assumed or left out in reading the series."""
        return [*self._notes, *self._check_forecaster()]

    @property
    def days(self) -> Episodes:
        """Every complete day, whatever its split."""
        return self._built.days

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
        # Stored competitions commit to hashes that leave out an episode of one day.
        left_out = ("name", "currency", "series", *["episode_days"] * (self.episode_days == 1))
        fields = {name: value for name, value in self.fields.items() if name not in left_out}
        fields |= {"episode_days": None} if self.is_unbroken else {}
        digest = hashlib.sha256(json.dumps(as_table(fields, hashed=True), default=str).encode())
        minutes = self._built.days.wall_clock.astype("datetime64[m]").astype("<i8")
        day_number = self._partition.day_number.astype("<i8")
        for array in (self._built.days.values.astype("<f8"), minutes, day_number):
            digest.update(array.tobytes())
        for forecast in self._built.days.forecasts.values():
            digest.update(forecast.astype("<f8").tobytes())
        return digest.hexdigest()

    def episodes(self, split: str | Episodes | Runs) -> Episodes | Runs:
        """The measured episodes of a split. They have a length, and `[k]` is one's table of inputs.

        ## Arguments
        - `split`: "train", "validation" or "test". Episodes that were cut already are returned as
          they are.
        """
        if isinstance(split, Episodes | Runs):
            self._built.check_covers(split)
            return split
        if split not in SPLITS:
            raise InputError(f"split: {split!r} is unknown; {suggest(split, SPLITS)}")
        if split not in self._episodes:
            partition, built = self._partition, self._built
            if not len(starts := partition.starts(split)):
                raise InputError(f"{self.name}: {partition.why_empty(split)}")
            self._episodes[split] = (
                built.cut_runs(split, starts, partition.lengths(split))
                if partition.is_in_runs(split)
                else built.cut(split, starts, partition.episode_days)
            )
        return self._episodes[split]

    def task(self, control: str | Sequence[str] | None = None, steps: int | None = None) -> Task:
        """What a controller may know about the plant.

        ## Arguments
        - `control`: further converters and supplies for the agent to drive, as "all" or their
          names. None leaves them to the env.
        - `steps`: the length of an unbroken plant's run. None is that of a training episode. The
          tasks of all lengths have the same observations and actions.
        """
        network = self._built.training.network.with_control(control)
        key: tuple[object, ...] = tuple(action.name for action in network.actions)
        has_control = len(key) > len(self.assembly.network.actions)
        if self.is_unbroken and steps and steps != network.episode_steps:
            if (key := (*key, steps)) not in self._tasks:
                known, _ = self._built.lasting(steps)
                plain = self.task(None, steps) if has_control else None
                self._tasks[key] = self.task(control).on(known.network.with_control(control), plain)
        elif key not in self._tasks:
            if not len(days := self._partition.days("train")):
                raise InputError(f"{self.name}: {self._partition.why_empty('train')}")
            self._tasks[key] = Task(
                self.name,
                self.all_devices,
                network,
                training_days=self._built.cut("train", days, 1),
                forecaster=self.forecaster,
                issued=self._built.forecasts_issued,
                without_control=self.task() if has_control else None,
                prior=self._built.prior,
            )
        return self._tasks[key]

    # The rest is for the simulator, the oracle and the studies, and may change in any release.

    def in_cycles(self) -> Plant:
        """A copy whose episodes stand alone, as typical days do: stores end where they began.

        Each lasts a day, unless the plant names their length.
        """
        cycled = {name: each.in_cycles(self.is_unbroken) for name, each in self.all_devices.items()}
        if not self.is_unbroken and cycled == self.all_devices:
            return self
        return self.map_devices(lambda name, _: cycled[name], episode_days=self.episode_days or 1)

    @property
    def single_days(self) -> Episodes | Runs:
        """Each of `days`, with the edges that it has as the first or the last of an episode."""
        if not self.is_unbroken:
            return self.days
        days = np.arange(len(self.days))
        return self._built.cut_runs("all", days, np.ones_like(days))

    def episodes_on(self, is_chosen: NDArray[np.bool_], split: str) -> Episodes | Runs | None:
        """Of some of `days`, whatever their split, and under this name. None if they make none."""
        days, whole = np.flatnonzero(is_chosen), self._partition
        if not len(days):
            return None
        part = replace(
            whole, splits=None, day_number=whole.day_number[days], dates=whole.dates[days]
        )
        if not len(starts := days[part.starts("test")]):
            return None
        if self.is_unbroken:
            return self._built.cut_runs(split, starts, part.lengths("test"))
        return self._built.cut(split, starts, whole.episode_days)

    def with_forecaster(self, forecaster: str | UserClass | None) -> Plant:
        """Like `replace` for a canonical choice, but it reads and lowers nothing again."""
        if forecaster is None or forecaster == self.forecaster:
            return self
        plant = self.model_copy(update={"forecaster": forecaster})
        vars(plant).pop("fingerprint", None)
        plant._built, plant._tasks = self._built.without_tasks(), {}
        plant._check_forecaster()
        return plant

    def played_task(
        self,
        control: str | Sequence[str] | None = None,
        episodes: Episodes | None = None,
        steps: int | None = None,
    ) -> Task:
        """The task with limits that cover the held-out days too. No controller may be given it.

        It has the length of the `episodes`, or else of `steps`.
        """
        task = self.task(control, steps if episodes is None else episodes.wall_clock.shape[1])
        if episodes is not None and episodes.split == "train":
            return task
        return self._built.covering_all_days(task)

    @property
    def assembly(self) -> Assembly:
        """The network that covers every day."""
        return self._built.assembly

    @property
    def partition(self) -> Partition:
        """Which days each split has."""
        return self._partition

    @property
    def lowering(self) -> Lowering:
        scopes = scopes_of(self.hubs, self.trading) or {"": self.devices}
        return Lowering(scopes, self.hubs, self.feeder, self._training_steps, self.is_unbroken)

    def sources(self) -> Sources:
        """The table, read anew, with a record of the columns that the devices read."""
        sources = self._sources_of(self._read_series())
        self.lowering.lower(sources)
        return sources

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        return self  # immutable, and `gym.make` copies its arguments

    __eq__ = object.__eq__
    __hash__ = object.__hash__
