"""Inputs, flows, stocks, switches and actions."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto

from memg_env.model.expr import ZERO, Expr


class Role(Enum):
    """What a flow is for. Devices choose among the first two; the rest close each balance."""

    PLANT = auto()
    DEMAND = auto()  # a load or a change to one, which caps how much can go unserved
    UNSERVED = auto()
    SURPLUS = auto()


@dataclass(frozen=True)
class Input:
    """A series that the equations read."""

    name: str
    published: bool  # known a day ahead; otherwise measured as it happens, and forecast
    sampled: bool  # redrawn in training episodes


@dataclass(frozen=True)
class Flow:
    """A power between 0 and `max_kw` that enters carrier balances and is paid for per kWh."""

    name: str
    carriers: Mapping[str, Expr]  # kW put into each carrier per kW of flow; negative takes out
    max_kw: Expr
    price: Expr = ZERO
    fixed: bool = False  # always at `max_kw`
    role: Role = Role.PLANT

    @property
    def device(self) -> str:
        return self.name.rpartition(".")[0]

    @property
    def is_penalty(self) -> bool:
        return self.role in (Role.UNSERVED, Role.SURPLUS)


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

    @property
    def retention(self) -> float:
        return self.update.coefficient(self.name).constant

    @property
    def max_shortfall(self) -> float:
        """How far standing loss alone can take the stock below its minimum in one step."""
        return self.minimum * (1 - self.retention) if self.minimum > 0 else 0.0


@dataclass(frozen=True)
class Switch:
    """Two flows of which at most one runs in a step."""

    first: str
    second: str


@dataclass(frozen=True)
class Action:
    """An entry of the action vector: +1 requests all of one flow, -1 all of the other."""

    name: str
    positive: str
    negative: str | None

    @property
    def flows(self) -> tuple[str, ...]:
        return (self.positive,) if self.negative is None else (self.positive, self.negative)
