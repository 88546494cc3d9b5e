"""The record of what a policy was trained on.

It is stored as a plain dictionary, the `interface`: in a policy file, and as `memg_interface` on
an env's action space, which libraries save with their models.
"""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, PositiveFloat, PositiveInt

from memg_env.agent.actions import ActionGrid
from memg_env.agent.observation import ObservationLayout
from memg_env.model.network import Network

POWER_UNITS = ("_kw", "_kwh", "_kg")  # these grow with the plant
ABSOLUTE_UNITS = ("_c", "_k", "_per_input", "_hours_left")  # these mean the same on any plant


class PolicyWarning(UserWarning):
    """A policy is played on a task that is unlike the one of its training."""


class OtherForecastWarning(PolicyWarning):
    def __init__(self, message: str, remedy: str = "") -> None:
        super().__init__(message)
        self.remedy = remedy


class PolicySpec(BaseModel):
    """What a policy observes and drives, and the options of the env in which it learned."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    observation_names: list[str]
    action_names: list[str]
    episode_steps: PositiveInt
    is_unbroken: bool = False  # whether it reads the progress of an unbroken run
    day_steps: PositiveInt | None = None  # None only in an old record without any outlook
    # Both are None if it reads each plant in that plant's own scales, as a policy of several does.
    observation_scales: list[float] | None = None
    sizes: dict[str, PositiveFloat] | None = None  # see `physical_sizes`
    nominal_scales: bool = False  # whether its series' scales were set without training days
    penalty_price: float | None = None
    forecaster: str = "default"
    forecaster_class: str | None = None
    own_forecasts: list[str] | None = None  # None if the record does not tell
    control: list[str] = []
    observe: str | None = None  # as JSON
    dead_band: float | None = None
    action_levels: int | None = None
    has_off_levels: bool = False  # whether units have levels below 0, which they lacked in 0.2
    plant_names: list[str] | None = None
    plant_hashes: list[str] | None = None
    agent: str | None = None  # the hub, if it drives only one
    agent_observations: list[str] | None = None
    seen_by: dict[str, list[str]] | None = None  # of a team: each hub's observations

    @classmethod
    def read(cls, interface: Mapping[str, Any]) -> Self:
        """From the stored form of any release."""
        return cls.model_validate(_upgraded(interface))

    @classmethod
    def of_space(cls, action_space: Any) -> Self | None:
        interface = getattr(action_space, "memg_interface", None)
        return None if interface is None else cls.read(interface)

    @property
    def interface(self) -> dict[str, Any]:
        return self.model_dump(exclude_defaults=True)

    def replace(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    def action_grid(self, network: Network) -> ActionGrid | None:
        """How its discrete choices are numbered, if it has any."""
        if not self.action_levels:
            return None
        two_sided = {
            action.name
            for action in network.actions
            if (action.is_two_sided if self.has_off_levels else action.negative or action.idle)
        }
        return ActionGrid([name in two_sided for name in self.action_names], self.action_levels)

    def in_own_scales(self) -> Self:
        return self.replace(observation_scales=None, sizes=None)


def physical_sizes(network: Network, layout: ObservationLayout) -> dict[str, float]:
    """What an observation of 1 stands for, for each power, energy and temperature.

    A series counts with its factor in the flows' limits, so a column of 100 kW with a `scale` of
    1.4 has the size of a column of 140 kW. Prices have no size: only their shape is observed.
    """
    scales = dict(zip(network.inputs, layout.input_scales.tolist(), strict=True))
    stocks = dict(zip(network.stocks, layout.stock_scales.tolist(), strict=True))
    sizes = {name: abs(size) for name, size in (scales | stocks).items() if _has_unit(name)}
    factors: dict[str, float] = {}
    for flow in network.flows.values():
        if flow.carriers and not flow.is_penalty:
            for symbols, factor in flow.max_kw.terms.items():
                for name in symbols:
                    factors[name] = max(factors.get(name, 0.0), abs(factor))
    for name, series in network.inputs.items():
        is_flag = series.calendar or series.outages
        if factors.get(name) and not (is_flag or is_absolute(name) or name in network.events):
            sizes[name] = factors[name] * scales[name]
    return sizes


def is_absolute(name: str) -> bool:
    return _has_unit(name) and name.endswith(ABSOLUTE_UNITS)


def _has_unit(name: str) -> bool:
    """Devices end their names in a unit. A user's column may be called anything."""
    return "." in name and name.endswith(POWER_UNITS + ABSOLUTE_UNITS)


def _upgraded(interface: Mapping[str, Any]) -> dict[str, Any]:
    """Fill in what the records of 0.1 and 0.2 lack."""
    record = dict(interface)
    names = record["observation_names"]
    _, has_outlook, lead = names[-1].rpartition("[+")
    if "day_steps" not in record and has_outlook:  # each outlook is a day long
        record["day_steps"] = int(lead[:-1]) + 1
    if "sizes" not in record and "observation_scales" in record:
        # The factors on its power series are unknown, so it reads those in each plant's own scale.
        record["sizes"] = {}
        for entry, scale in zip(names, record["observation_scales"], strict=True):
            name, is_series, _ = entry.partition("[+")
            if is_absolute(name) or (_has_unit(name) and not is_series):
                record["sizes"][name] = abs(scale)
    return record
