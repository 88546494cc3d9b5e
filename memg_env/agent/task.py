"""Everything that a controller may know, and nothing about the episodes it is scored on."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from memg_env.agent.actions import ActionGrid
from memg_env.agent.observation import BOUND, CLOCK, ObservationLayout, Situation
from memg_env.agent.policy_spec import physical_sizes
from memg_env.agent.readings import stamped
from memg_env.agent.requests import requested_flows
from memg_env.agent.scales import Prior, Scales, fitted_scales, powers_of
from memg_env.data.episodes import Episodes
from memg_env.devices import Device
from memg_env.forecasts.base import Ratings, Training
from memg_env.forecasts.kinds import ForecasterLike, read_choice
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats, Singles


class Task:
    """What a controller may know about a plant. It holds nothing of the episodes to be scored.

    You do not build one: take an env's `task`, or call `plant.task()`. The benchmark passes it to
    each controller's constructor.

    ## Attributes
    - `name`: the plant's name.
    - `devices`: the plant's devices by name, without their logs of sessions and seeds of outages.
    - `step_hours`: the length of a step.
    - `episode_steps`: how many steps an episode has. An unbroken plant's runs may differ in that,
      and an env's `task` is then that of its present run.
    - `penalty_price`: paid for each kWh that is unserved, in surplus or off a target.
    - `action_names`: what each entry of an action drives.
    - `forecast_names`: the series that are forecast, in the order in which a `Forecaster` gets
      them.
    """

    def __init__(
        self,
        name: str,
        devices: Mapping[str, Device],
        network: Network,
        training_days: Episodes,
        forecaster: ForecasterLike,
        issued: Mapping[str, int],
        without_control: Task | None,
        prior: Prior | None,
    ) -> None:
        """`prior` is given if the training days are also the ones that are scored."""
        self._without_control = without_control
        self.name = name
        self.devices = {name: device.without_files() for name, device in devices.items()}
        self.step_hours = network.step_hours
        self.episode_steps = network.episode_steps
        self.penalty_price = network.penalty_price
        self.action_names = tuple(action.name for action in network.actions)
        self.forecast_names = network.measured
        # For the simulator and the baselines; these three may change in any release.
        self.network = network
        scales = prior.scales if prior else fitted_scales(network, training_days)
        choice = read_choice(forecaster)
        self.training = Training(
            training_days,
            network.measured,
            network.sampled,
            choice,
            dict(issued) if choice.kind.shows_own_columns else {},
            network.expectations,
            {n: rule for n, rule in network.outages.items() if rule.hourly or n in network.events},
            _ratings(network, prior) if prior else None,
            self._with_training if callable(forecaster) else None,
        )
        self.layout = ObservationLayout(network, scales)
        self._training_steps = network.episode_steps

    def on(self, network: Network, without_control: Task | None = None) -> Task:
        """For another network of the same plant. Scales and forecasts stay the same."""
        task = object.__new__(Task)
        vars(task).update(vars(self), network=network, episode_steps=network.episode_steps)
        scales = Scales(self.layout.input_scales, self.layout.stock_scales)
        task.layout = ObservationLayout(network, scales)
        task._without_control = without_control or self._without_control
        return task

    @property
    def forecaster(self) -> str:
        """The plant's choice of forecast, such as "simulated(skill=0.6)" or "class Mine"."""
        return self.training.choice.name

    @property
    def control(self) -> tuple[str, ...]:
        """The last of `action_names`: those that the env would dispatch without `control`."""
        return self.action_names[len(self.without_control().action_names) :]

    def without_control(self) -> Task:
        """The same task, but with those devices left to the env."""
        return self._without_control or self

    @property
    def observation_names(self) -> tuple[str, ...]:
        """The name of each entry of an observation; `pv_kw[+3]` is that series 3 steps ahead."""
        return self.layout.names

    @property
    def action_space(self) -> Box[Any]:
        """A float32 entry from −1 to 1 for each of `action_names`."""
        return Box(-1.0, 1.0, (len(self.action_names),), np.float32)

    @property
    def observation_space(self) -> Box[Any]:
        """A scaled float32 entry for each of `observation_names`."""
        bound = np.full(len(self.observation_names), BOUND, np.float32)
        bound[: len(CLOCK)] = 1
        return Box(-bound, bound)

    @property
    def training_series(self) -> pd.DataFrame:
        """Every input on the training days, indexed by the wall clock."""
        days = self.training.days
        time = pd.DatetimeIndex(days.wall_clock.ravel(), name="time")
        values = days.values.reshape(len(time), len(days.names))
        return pd.DataFrame(values, time, list(days.names), copy=True)

    @property
    def interface(self) -> dict[str, Any]:
        """What a saved policy must agree with, as plain data."""
        return {
            "observation_names": list(self.observation_names),
            "observation_scales": self.layout.scales.tolist(),
            "sizes": physical_sizes(self.network, self.layout),
            "penalty_price": self.penalty_price,
            "action_names": list(self.action_names),
            "episode_steps": self._training_steps,
            **({"is_unbroken": True} if self.network.is_unbroken else {}),
            "day_steps": self.network.day_steps,
            **({} if self.forecaster == "default" else {"forecaster": self.forecaster}),
            "own_forecasts": sorted(self.training.issued),
            "control": list(self.control),
            "nominal_scales": self.training.is_scored,
        }

    def __getstate__(self) -> dict[str, Any]:
        """What was fitted since is left out: it is fitted again if it is needed."""
        return vars(self) | {"training": self.training.on(self.training.days)}

    def _with_training(self, training: Training) -> Task:
        """The task from which a user's forecaster is built, if it is to be fitted on those days."""
        if training.days is self.training.days:
            return self
        task = copy(self)
        task.training = training
        return task

    def state_columns(
        self, inputs: tuple[str, ...], forecasts: tuple[str, ...] = ()
    ) -> NDArray[np.uint32]:
        """Where the simulator keeps these inputs, and the plant's own forecasts of others."""
        names, issued = self.network.series_names, list(self.training.issued)
        own = [len(names) + issued.index(name) for name in forecasts]
        return np.array([*map(names.index, inputs), *own], np.uint32)

    def action_grid(self, levels: int) -> ActionGrid:
        return ActionGrid([action.is_two_sided for action in self.network.actions], levels)

    def decode(self, observation: ArrayLike) -> Situation:
        """Turn one env's `observation` into named values in physical units."""
        situation = self.layout.decode(observation)
        if self.network.events and situation.step < self.episode_steps:
            steps = min(self.network.day_steps, self.episode_steps - situation.step)
            now = self.layout.moment(situation)
            events = self.training.known_on(situation.day_of_year).expected
            situation.outlook.update(events.expected(self.present(situation), now, steps))
        return situation

    def encode(self, situation: Situation) -> Singles:
        """The observation that an env would give in this `situation`; the inverse of `decode`."""
        return stamped(self.layout.encode(situation), situation.time, situation.readings)

    def setpoints(self, situation: Situation, action: ArrayLike) -> dict[str, float]:
        """The power of each device in this step, in kW, by its column in the episode table.

        They are what the env makes of the action: it clips what is impossible, and dispatches the
        devices that the action leaves to it. A situation has no history, so they differ from the
        env's where that counts: an idle store returns to its level after a shortage, and without
        splits, a shift's guard recalls the day's lowest demand.

        ## Arguments
        - `situation`: the present step, from `decode` or from measurements.
        - `action`: an entry from −1 to 1 for each of `action_names`.
        """
        from memg_env.simulator.outlook_model import setpoints  # the simulator is built on tasks

        return setpoints(self, situation, action)

    def request(self, situation: Situation, flows_kw: Mapping[str, float]) -> Floats:
        """The action that asks for certain powers in this step. Devices not named stay idle.

        ## Arguments
        - `situation`: the present step, from `decode`.
        - `flows_kw`: the powers by their flows' names, as in `{"battery.charge": 5.0}`, or by
          their columns in the episode table. A unit takes any one of its powers, as in
          `{"chp.heat_output": 40.0}`; 0 is off.
        """
        present = self.present(situation)
        flows_kw = requested_flows(self.network, self.layout.load_curves, flows_kw, present)
        return self.network.action_for(flows_kw, present)

    def present(self, situation: Situation) -> dict[str, float]:
        """The value of each input, timetable and stock in this step."""
        inputs = {name: series[0] for name, series in situation.outlook.items()}
        timetables = self.network.timetables_at(situation.step, situation.hour)
        return inputs | {n: at[situation.step] for n, at in timetables.items()} | situation.stocks


def _ratings(network: Network, prior: Prior) -> Ratings:
    powers, names = powers_of(network), list(network.inputs)
    floor = [0.0 if name in powers else -np.inf for name in network.measured]
    scales = prior.scales.inputs[[names.index(name) for name in network.measured]]
    unforeseen = tuple(n for n, each in network.inputs.items() if not each.published or each.issues)
    return Ratings(np.array(floor), scales, unforeseen, prior.scheduled)
