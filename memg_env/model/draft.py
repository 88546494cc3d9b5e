"""A network while its devices are still writing it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from memg_env.model.expr import Expr
from memg_env.model.intervals import Interval, covering
from memg_env.model.periods import ClockRule
from memg_env.model.primitives import Action, Event, Flow, Input, Limit, Stock, Switch
from memg_env.model.sources import Sources
from memg_env.parameters.lookup_tables import TimeOfUse
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError


def qualify(hub: str, name: str) -> str:
    return f"{hub}.{name}" if hub else name


def place_of(hub: str, device: str) -> str:
    """Where the plant file declares a device."""
    return qualify(hub and f"hubs.{hub}", f"devices.{device}")


class Meter(NamedTuple):
    kw: Expr
    max_kw: Expr


@dataclass
class Draft:
    """What the devices of one plant have written so far."""

    sources: Sources
    scopes: Mapping[str, Mapping[str, Any]]  # each hub's devices; a plant without hubs has only ""
    steps_per_hour: int
    episode_days: int
    stand_ins: Mapping[str, float]  # for the limits of flows, stocks and series; see `unlimited.py`
    lowered: set[str] = field(default_factory=set)
    names: set[str] = field(default_factory=set)
    inputs: dict[str, Input] = field(default_factory=dict)
    columns: dict[str, Floats] = field(default_factory=dict)
    timetables: dict[str, Floats] = field(default_factory=dict)
    clock_rules: dict[str, ClockRule] = field(default_factory=dict)  # by device
    flows: dict[str, Flow] = field(default_factory=dict)
    stocks: dict[str, Stock] = field(default_factory=dict)
    limits: dict[str, Limit] = field(default_factory=dict)
    charges: dict[str, Expr] = field(default_factory=dict)
    reports: dict[str, Expr] = field(default_factory=dict)
    switches: list[Switch] = field(default_factory=list)
    actions: list[Action] = field(default_factory=list)
    optional_actions: list[Action] = field(default_factory=list)
    meters: dict[str, Meter] = field(default_factory=dict)
    export_meters: dict[str, Meter] = field(default_factory=dict)
    connections: dict[str, list[Expr]] = field(default_factory=dict)
    # Inputs that several devices may read: what each was made from, its values and its symbol.
    tariffs: list[tuple[TimeOfUse, Floats, Expr]] = field(default_factory=list)
    shared: list[tuple[object, Floats, Expr]] = field(default_factory=list)
    backstopped: set[str] = field(default_factory=set)  # carriers; see `Site.backstop`

    def claim(self, name: str) -> str:
        if name in self.names:
            raise InputError(f"the name {name!r} is used twice; rename the device or the column")
        self.names.add(name)
        return name

    def with_events_last(self) -> Draft:
        for name in [name for name, each in self.inputs.items() if isinstance(each, Event)]:
            self.inputs[name], self.columns[name] = self.inputs.pop(name), self.columns.pop(name)
        return self

    def covered(self) -> dict[str, Interval]:
        """For each series, the values that the plant must be ready for."""
        training, every_day = self.sources.training_rows, self.sources.day_rows
        inputs = {name: covering(at[training], at[every_day]) for name, at in self.columns.items()}
        return inputs | self.given()

    def given(self) -> dict[str, Interval]:
        """The values of the series that do not come from the table."""
        shares = {n: Interval(0, 1) for n, at in self.inputs.items() if at.calendar or at.outages}
        moving = (name for name in self.timetables if name.rpartition(".")[0] in self.clock_rules)
        usual = {name: Interval.around(at) for name, at in self.timetables.items()}
        return shares | usual | dict.fromkeys(moving, Interval(0, 1))
