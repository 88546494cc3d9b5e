"""The layout of the observation vector, and its translation back to physical values."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from memg_env.data.episodes import Episodes
from memg_env.forecasts.events import Moment
from memg_env.kernel.constants import BOUND as BOUND
from memg_env.kernel.constants import CLOCK as CLOCK
from memg_env.kernel.constants import LINEAR as LINEAR
from memg_env.model.expr import is_unlimited
from memg_env.model.network import Network
from memg_env.model.primitives import Flow
from memg_env.utils.array_types import Floats, Singles
from memg_env.utils.errors import InputError

# The numbers by which the entries of an observation are divided.


class Scales(NamedTuple):
    inputs: Floats
    stocks: Floats


class Prior(NamedTuple):
    """What is known of a plant whose days are all scored, before any of them."""

    scales: Scales
    scheduled: tuple[str, ...]  # the inputs that follow from the clock alone, as tariffs do


def fitted_scales(network: Network, training_days: Episodes) -> Scales:
    """Each input's 99th percentile. Events are rare, and go by their largest."""
    sizes = np.abs(np.concatenate(training_days.values))
    typical, largest = np.quantile(sizes, 0.99, axis=0), sizes.max(axis=0)
    typical[len(network.inputs) - len(network.events) :] = 0
    inputs = np.where(typical > 0, typical, np.where(largest > 0, largest, 1.0))
    inputs[[bool(each.calendar) for each in network.inputs.values()]] = 1.0
    scale_of = dict(zip(network.inputs, inputs, strict=True))
    stocks = [stock.size.evaluate(scale_of) or 1.0 for stock in network.stocks.values()]
    return Scales(inputs, np.array(stocks, float))


def rated_scales(
    network: Network, at_first: Network, unlimited: Collection[str], first_day: Floats
) -> Scales:
    """For days that are all scored: from the devices' ratings, and what the first step shows.

    `at_first` is the network as typed, lowered from that step's values alone. `unlimited` names the
    flows and stocks whose limits are no ratings.
    """
    sizes = np.abs(first_day)
    is_known = [each.published and not each.issues for each in network.inputs.values()]
    scale_of = dict(zip(network.inputs, np.where(is_known, sizes.max(0), sizes[0]), strict=True))

    rated_kw: dict[str, float] = {}
    for flow in at_first.flows.values():
        kw = flow.max_kw.constant
        if not flow.max_kw.symbols and flow.name not in unlimited and not is_unlimited(kw):
            for carrier, share in flow.carriers.items():
                rated_kw[carrier] = max(rated_kw.get(carrier, 0.0), kw * abs(share.constant))
    powers = powers_of(network)
    first_kw = {name: scale_of[name] * _kw_per_unit(flow, name) for name, flow in powers.items()}
    plant_kw = max([*rated_kw.values(), *first_kw.values()], default=0.0) or 1.0
    for name, flow in powers.items():
        kw = max(rated_kw.get(carrier, 0.0) for carrier in flow.carriers) or plant_kw
        scale_of[name] = max(kw, first_kw[name]) / _kw_per_unit(flow, name)
    for name, each in network.inputs.items():
        scale_of[name] = 1.0 if each.calendar or each.outages else scale_of[name] or 1.0

    stocks = dict.fromkeys(network.stocks, plant_kw)
    for name in (stocks.keys() & at_first.stocks.keys()) - set(unlimited):
        if (size := at_first.stocks[name].size.evaluate(scale_of)) and not is_unlimited(size):
            stocks[name] = size
    return Scales(np.array([*scale_of.values()], float), np.array([*stocks.values()], float))


def powers_of(network: Network) -> dict[str, Flow]:
    """The inputs that are a flow's limit but for a factor, as a load's and the sun's are."""
    powers: dict[str, Flow] = {}
    for flow in network.flows.values():
        if flow.carriers and [len(factors) for factors in flow.max_kw.terms] == [1]:
            name = next(iter(flow.max_kw.symbols))
            if name in network.inputs and _kw_per_unit(flow, name) > 0:
                powers.setdefault(name, flow)
    return powers


def _kw_per_unit(flow: Flow, name: str) -> float:
    return flow.max_kw.coefficient(name).constant


def compress(scaled: Floats) -> Floats:
    size = np.abs(scaled)
    size = np.minimum(size, LINEAR) + np.log(np.maximum(size, LINEAR) / LINEAR)
    return np.copysign(np.minimum(size, BOUND), scaled)


def _expand(observed: Floats) -> Floats:
    return observed.clip(-LINEAR, LINEAR) * np.exp(np.maximum(np.abs(observed) - LINEAR, 0))


@dataclass(frozen=True)
class Situation:
    """An observation in physical units, as `Task.decode` returns it.

    Where the env's `observe` leaves entries out, those stocks and series are absent, and a field of
    the clock that cannot be decoded is None.

    ## Fields
    - `step`: the present step of the episode, from 0.
    - `hour`: when that step starts on the wall clock; 13.5 is 13:30.
    - `day_of_year`: from 1 on 1 January.
    - `weekend`: whether it is Saturday or Sunday.
    - `stocks`: each stock's level at the start of the step, by a name such as "battery.energy_kwh".
    - `outlook`: each series by name, with a value for each step from the present one on, for 24
      hours or to the end of the episode. Beyond the first value it is a forecast, unless the series
      is published. For cars and unannounced outages it is what the training days suggest.
    """

    step: int
    hour: float
    day_of_year: int
    weekend: bool
    stocks: dict[str, float]
    outlook: dict[str, Floats]


class ObservationLayout:
    """The clock, the stocks, 24 hours of each series, and the present value of each event input."""

    def __init__(self, network: Network, scales: Scales) -> None:
        self._network = network
        self.input_scales, self.stock_scales = scales
        series = list(network.inputs)[: len(network.inputs) - len(network.events)]
        leads = range(network.day_steps)
        outlook = [f"{name}[+{lead}]" for name in series for lead in leads]
        self.names = (*CLOCK, *network.stocks, *outlook, *network.events)
        self.outlook_start = len(CLOCK) + len(network.stocks)
        entries = [len(leads)] * len(series) + [1] * len(network.events)
        self.scales = np.concatenate(
            [np.ones(len(CLOCK)), self.stock_scales, self.input_scales.repeat(entries)]
        )

    @property
    def events_start(self) -> int:
        return len(self.names) - len(self._network.events)

    def moment(self, situation: Situation) -> Moment:
        steps_left = self._network.episode_steps - situation.step
        return Moment(situation.hour, situation.day_of_year, situation.weekend, steps_left)

    def clock(self, wall_clock: NDArray[np.datetime64]) -> Singles:
        """The clock entries at each step and after the last one: [episode, step, entry]."""
        network = self._network
        end = wall_clock[:, -1:] + np.timedelta64(60 // network.steps_per_hour, "m")
        time = pd.DatetimeIndex(np.hstack([wall_clock, end]).ravel())
        step = np.tile(np.arange(network.episode_steps + 1), len(wall_clock))
        hour = 2 * np.pi * (time.hour + time.minute / 60) / 24
        season = 2 * np.pi * (time.day_of_year - 1) / 366
        entries = [
            step / network.episode_steps,
            step % network.day_steps / network.day_steps,
            np.sin(hour),
            np.cos(hour),
            np.sin(season),
            np.cos(season),
            time.day_of_week >= 5,
        ]
        return np.stack(entries, axis=-1, dtype=np.float32).reshape(len(wall_clock), -1, len(CLOCK))

    def decode(self, observation: ArrayLike) -> Situation:
        """The outlook of an event input holds only its present value."""
        network = self._network
        values = np.asarray(observation, dtype=float)
        if values.shape != self.scales.shape:
            raise InputError(f"an observation has shape {self.scales.shape}, not {values.shape}")
        values = _expand(values) * self.scales
        progress, _, hour_sin, hour_cos, season_sin, season_cos, weekend = values[: len(CLOCK)]
        step = round(progress * network.episode_steps)
        stocks = values[len(CLOCK) : self.outlook_start].tolist()
        left = network.episode_steps - step
        series = values[self.outlook_start : self.events_start].reshape(-1, network.day_steps)
        outlook = [*series[:, :left], *values[self.events_start :, None][:, :left]]
        return Situation(
            step=step,
            hour=_position(hour_sin, hour_cos, 24 * 60) / 60,
            day_of_year=_position(season_sin, season_cos, 366) + 1,
            weekend=bool(weekend),
            stocks=dict(zip(network.stocks, stocks, strict=True)),
            outlook=dict(zip(network.inputs, outlook, strict=True)),
        )


def _position(sin: float, cos: float, period: int) -> int:
    return round(np.arctan2(sin, cos) / (2 * np.pi) * period) % period
