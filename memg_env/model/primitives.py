"""Inputs, flows, stocks, limits, switches and actions."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_env.data.issue import Issue
from memg_env.forecasts.events import Expectation
from memg_env.forecasts.outages import OutageRule
from memg_env.model.corridor import Corridor
from memg_env.model.expr import UNLIMITED, ZERO, Expr
from memg_env.utils.array_types import Floats

# From the wall clock of whole episodes, [episode, step], to a value from 0 to 1 for each step.
Calendar = Callable[[NDArray[np.datetime64]], Floats]

HOLD = 1e-20  # an action that requests what 0 does, but to the letter: a store does not step in
ASKED = Expr.symbol("\0asked")  # the kW that an action requests


class Role(Enum):
    """What a flow is for. Devices choose among the first two; the rest close each balance."""

    PLANT = auto()
    DEMAND = auto()  # a load or a change to one, which caps how much can go unserved
    UNSERVED = auto()  # lost load
    SHORTFALL = auto()  # drawn by a hard limit, although nothing can supply it
    SURPLUS = auto()
    VIOLATION = auto()  # of a limit that cannot always be met, such as a reserve; it has no carrier


@dataclass(frozen=True)
class Input:
    """A series that the equations read."""

    name: str
    published: bool  # known a day ahead; otherwise measured as it happens, and forecast
    sampled: bool  # redrawn in training episodes
    calendar: Calendar | None = None  # if it depends on where the episode begins and ends
    # If it is 1 in an outage. That changes no equation, so fingerprints leave it out.
    outages: OutageRule | None = field(default=None, repr=False)
    # If it is published a day at a time, and not always 24 hours ahead. It is no equation either.
    issues: tuple[Issue, ...] = field(default=(), repr=False)


@dataclass(frozen=True, kw_only=True)
class Event(Input):
    """An input that comes unannounced; see `forecasts/events.py`."""

    group: str  # those of a group were declared together, and share their expectation
    expectation: Expectation


@dataclass(frozen=True)
class Flow:
    """A power between 0 and `max_kw` that enters carrier balances and is paid for per kWh."""

    name: str
    carriers: Mapping[str, Expr]  # kW put into each carrier per kW of flow; negative takes out
    max_kw: Expr
    price: Expr = ZERO
    fixed: bool = False  # always at `max_kw`
    role: Role = Role.PLANT
    binary: bool = False  # 0 or 1
    reluctant: bool = False  # the env keeps it at 0 when nothing is gained
    unit: str = "kw"
    is_peak: bool = False  # it raises a billed peak, whether or not this step pays for that

    @property
    def column(self) -> str:
        """Its name in the episode table."""
        return f"{self.name}_{self.unit}" if self.unit else self.name

    @property
    def device(self) -> str:
        return self.name.rpartition(".")[0]

    @property
    def is_penalty(self) -> bool:
        return self.role not in (Role.PLANT, Role.DEMAND)

    @property
    def is_unbounded_penalty(self) -> bool:
        return self.role in (Role.SHORTFALL, Role.SURPLUS)


class Reach(NamedTuple):
    """Where a step at full power takes a stock whose power depends on its level. Both rise."""

    levels: tuple[float, ...]
    reached: tuple[float, ...]

    def after(self, level: float) -> float:
        return float(np.interp(level, self.levels, self.reached))

    def before(self, level: Floats, side: int) -> Floats:
        """The lowest (−1) or the highest (1) level from which it gets there."""
        hair = 1e-12 * self.levels[-1]
        found: Floats = np.interp(level + side * hair, self.reached, self.levels)
        return found


@dataclass(frozen=True)
class Stock:
    """A state carried from step to step by a linear update."""

    name: str
    initial: float
    size: Expr  # a typical magnitude, which scales the observation
    minimum: float
    maximum: float
    target: float | None  # due at the end of the episode; the distance from it is penalised
    daily: bool  # the target is due each day instead, and the next day starts from it
    guarded: bool  # requests are clipped so that the target stays within reach
    update: Expr
    may_exceed: bool = False  # the target; only a level below it is penalised
    # Two timetables: paid for each unit by which it ends below the level at which it began, and
    # earned for each unit above. The second is never the higher; see `end_prices.py`.
    end_prices: tuple[str, str] | None = None
    due: Expr = ZERO  # a number times an input: a level below it after the step is penalised
    corridor: Corridor | None = None  # hard bounds that change with the step
    lead_steps: int = 0  # before a `due` level, in which it charges if idle; 0 is the last moment
    tapers: tuple[Reach | None, Reach | None] = (None, None)  # of its filling and its draining

    @property
    def device(self) -> str:
        return self.name.rpartition(".")[0]

    @property
    def retention(self) -> float:
        return self.update.terms.get((self.name,), 0.0)

    @property
    def has_capacity(self) -> bool:
        return self.maximum < math.inf

    @property
    def is_store(self) -> bool:
        """Whether its level is held by limits or a target, unlike a meter's or a memory's."""
        return self.has_capacity or self.minimum > -math.inf or self.target is not None

    def miss(self, level: Any) -> Any:
        """How far a level, or an array of them, is from the target."""
        above = level - (self.target or 0.0)
        return np.maximum(-above, 0.0) if self.may_exceed else np.abs(above)

    def end_cost(self, series: Mapping[str, Any], first: Any, last: Any) -> Any:
        """Of its change over an episode, from the `first` level to the `last`."""
        if self.end_prices is None:
            return 0.0
        shortfall, surplus = (series[name] for name in self.end_prices)
        return np.where(last < first, shortfall, surplus) * (first - last)

    def observed(self, level: float) -> float:
        """A level read back in single precision, which must not cross a threshold."""
        for mark in (self.initial, self.target or 0.0, self.minimum, self.maximum):
            if abs(level - mark) <= 3e-7 * abs(level):
                return mark
        return min(max(level * (1 - 3e-7), self.minimum), self.maximum)


@dataclass(frozen=True)
class Limit:
    """A linear condition on one step."""

    margin: Expr  # may not be negative
    rounding: Expr  # added in the env, where a single-precision action may just miss a threshold


@dataclass(frozen=True)
class Equation(Limit):
    """Its margin must be 0."""


@dataclass(frozen=True)
class Implied(Limit):
    """It follows from the other limits, so solvers need no row for it."""


@dataclass(frozen=True)
class Cap(Limit):
    """A flow is at most a formula of inputs and stocks. The env needs no row of its LP for it.

    Where not all requests can be met, they are served least laxity first: `laxity_hours` is the
    time until the deadline, less the time that the work still takes at full power.
    """

    flow: str
    laxity_hours: Expr | None


@dataclass(frozen=True)
class Excess(Limit):
    """A flow without carriers is a formula's value, or 0 if that is negative.

    A plan may set it higher, so it needs a price. The env finds it after the step's LP, which
    therefore does not avoid it. No other limit may hold the flow.
    """

    flow: str

    @property
    def formula(self) -> Expr:
        return Expr.symbol(self.flow) - self.margin


@dataclass(frozen=True)
class Switch:
    """A complementarity constraint: of two flows, at most one runs in a step."""

    first: str
    second: str


class Peak(NamedTuple):
    """A power whose highest value in each period is billed. The device's limits do the billing."""

    stock: str  # the peak so far
    demand_kw: Expr
    exempt_kw: Expr  # 0 in the hours that count
    price: float  # of a further kW; of a fee in steps, its mean slope
    days: float  # both are for the part of the period that an episode covers
    steps_kw: tuple[float, ...]  # above each of these, the fee jumps


class IdleRequest(NamedTuple):
    """Action 0 requests the power nearest 0 between these formulas of inputs and stocks.

    Both are in kW of the action's positive flow. Where they cross, `at_least` holds.
    """

    at_least: Expr = Expr.of(-UNLIMITED)
    at_most: Expr = Expr.of(UNLIMITED)


class RequestRange(NamedTuple):
    """The signed powers that the actions −1, 0 and +1 request: numbers, or arrays over steps."""

    lowest_kw: Any
    idle_kw: Any
    highest_kw: Any

    def share(self, kw: Any) -> Any:
        """The action that comes nearest to requesting this power."""
        above_kw = kw - self.idle_kw
        room_kw = np.where(
            above_kw < 0, self.idle_kw - self.lowest_kw, self.highest_kw - self.idle_kw
        )
        return np.clip(above_kw / np.where(room_kw > 0, room_kw, np.inf), -1, 1)


class Following(NamedTuple):
    """How the env dispatches a unit whose action is 0."""

    most_kw: tuple[Expr, ...]  # it exceeds the least of these only where nothing else can serve
    start: str | None  # its binary flows, whose prices are spread over a day's running
    stop: str | None
    reserve_kw: tuple[Expr, ...]  # it keeps up the greatest of these, where that is not fined
    min_load_kw: float  # to which a positive reserve is raised


class Hold(NamedTuple):
    """A rule that keeps a flow above (1) or below (−1) its request, while `margin` is 0 or less."""

    reason: str
    direction: int
    margin: Expr  # it may read `ASKED`


@dataclass(frozen=True)
class Action:
    """An entry of the action vector: +1 requests all of one flow, -1 all of the other or nothing.

    0 requests nothing, or what `idle` says. Between these three the request is linear. Exactly 0
    also leaves the device to the env's ordinary operation; see `kernel/idle.py`.
    """

    name: str
    positive: str
    negative: str | None
    overrun: str | None  # a flow that adds to the request, but only where loads or limits force it
    planned: Expr  # the request, positive or negative, that makes the env follow a plan's flows
    idle: IdleRequest | None = None
    following: Following | None = None
    holds: tuple[Hold, ...] = field(default=(), repr=False)  # they only explain the episode table
    least_kw: tuple[Expr, Expr] = (ZERO, ZERO)  # of each flow, if it runs; the guard asks no less

    @property
    def is_two_sided(self) -> bool:
        """Whether an action below 0 can differ from 0."""
        return any(each is not None for each in (self.negative, self.idle, self.following))

    @property
    def flows(self) -> tuple[str, ...]:
        return (self.positive,) if self.negative is None else (self.positive, self.negative)

    def request_range(self, flows: Mapping[str, Flow], values: Mapping[str, Any]) -> RequestRange:
        """At these values of the inputs and stocks. The kernel computes the same."""
        highest_kw = flows[self.positive].max_kw.evaluate(values)
        lowest_kw = -flows[self.flows[-1]].max_kw.evaluate(values)
        if self.idle is None:
            return RequestRange(lowest_kw, 0.0, highest_kw)
        lowest_kw *= self.negative is not None
        at_least, at_most = (formula.evaluate(values) for formula in self.idle)
        wanted_kw = np.maximum(at_least, np.minimum(at_most, 0.0))
        return RequestRange(lowest_kw, np.clip(wanted_kw, lowest_kw, highest_kw), highest_kw)
