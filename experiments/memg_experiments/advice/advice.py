"""`advise`: what a controller would do in a measured state."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from memg_baselines.episode import ControlAdapter, reset_controller
from memg_env import InputError, Plant, Situation, Task, load_plant
from memg_env.agent.readings import Readings
from memg_env.plant.file import PlantLike
from memg_env.utils.errors import suggest
from memg_experiments.advice.devices import DeviceReader
from memg_experiments.advice.outlook import OutlookReader
from memg_experiments.advice.run import Clock, Run, read_run
from memg_experiments.advice.state import MeasuredState, StateLike, read_state
from memg_experiments.evaluation.controllers import ControllerSpec
from memg_experiments.evaluation.run_options import Control, read_config
from memg_experiments.user_code.loading import attributed_to, collecting_warnings

NOISE_DIGITS = 6  # of a kW


@dataclass(frozen=True)
class Advice:
    """What a controller does in the present step, as `advise` returns it.

    ## Fields
    - `situation`: what the controller was shown. Its `time` is the start of the step.
    - `action`: what the controller returned, by the names of the task's actions.
    - `setpoints`: the power of each device in that step in kW, as `Task.setpoints` gives them.
    - `plan`: MPC's plan for the steps ahead, by their times. None if the controller has no `plan`.
    - `notes`: what was assumed.
    """

    situation: Situation
    action: dict[str, float]
    setpoints: dict[str, float]
    plan: pd.DataFrame | None
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        """As plain data, which `memg advise --json` prints."""
        plan = None
        if self.plan is not None:
            plan = {"time": [str(time) for time in self.plan.index], **self.plan.to_dict("list")}
        known = {"action": self.action, "setpoints": self.setpoints, "notes": self.notes}
        return {"time": str(self.situation.time), **known, "plan": plan}


def advise(
    plant: PlantLike,
    state: StateLike,
    controller: Any = "mpc",
    *,
    forecasts: str | Path | pd.DataFrame | None = None,
    control: Control = None,
) -> Advice:
    """A controller's next setpoints, from a site's measured state on any date.

    ## Arguments
    - `plant`: a `Plant`, the path of a plant file, or a bundled or downloaded plant's name.
    - `state`: the measured values by name, as a dict or the path of a JSON or CSV file.
      `memg advise PLANT --template` lists them.
    - `controller`: whatever `benchmark` takes as one. It is built anew, and acts once.
    - `forecasts`: a table like the plant's series, as a DataFrame or a path. Rows before the
      present are measurements. With None, the state's lists are the only forecasts of yours.
    - `control`: further converters and supplies for the controller, as "all" or their names. None
      leaves them to least-cost dispatch.
    """
    site = _Site(load_plant(plant), read_state(state), control, forecasts)
    situation, task, spec = site.situation(), site.task, ControllerSpec.parse(controller)
    if spec.kind == "oracle":
        raise InputError("the oracle needs the true future; for a plan on forecasts, take mpc")
    observation = task.encode(situation)
    label = spec.reference if spec.kind != "object" else getattr(controller, "__name__", "")
    with attributed_to(f"controller {label!r}"), collecting_warnings() as warnings:
        built = spec.build(task, seed=0)
        reset_controller(built)
        action = built.act(observation)
        task = ControlAdapter.task_for(task, action)
        situation = task.decode(task.encode(situation))  # with the cars and outages to expect
        powers = task.setpoints(situation, action)
    return Advice(
        situation,
        dict(zip(task.action_names, np.asarray(action, float).tolist(), strict=True)),
        {name: round(kw, NOISE_DIGITS) + 0.0 for name, kw in powers.items()},
        _dated(getattr(built, "plan", None), site.run),
        [*site.notes, *warnings],
    )


def template(plant: PlantLike) -> dict[str, str]:
    """The meaning of each value that the plant's state holds."""
    state = MeasuredState({})
    _Site(load_plant(plant), state, None, None)
    return state.meanings


def _dated(plan: object, run: Run) -> pd.DataFrame | None:
    if not isinstance(plan, pd.DataFrame):
        return None
    moments = run.now + run.clock.step_s * np.arange(len(plan))
    return plan.set_axis(pd.DatetimeIndex(run.clock.wall(moments), name="time"))


class _Site:
    """Building it asks the state for all that the plant needs, and `situation` checks that."""

    def __init__(
        self,
        plant: Plant,
        state: MeasuredState,
        control: Control,
        forecasts: str | Path | pd.DataFrame | None,
    ) -> None:
        self._plant, self._state, sources = plant, state, plant.sources()
        self.run = read_run(plant, Clock.of(plant, sources), state)
        self.task: Task = plant.task(read_config(control=control).control, self.run.steps)
        self._devices = DeviceReader(self.task, self.run, state)
        self._outlook = OutlookReader(plant, sources, self.task, self.run)
        table = Path(forecasts) if isinstance(forecasts, str) else forecasts
        self._columns = self._outlook.read(state, table if state.has("time") else None)

    @property
    def notes(self) -> list[str]:
        return [*self._devices.notes, *self._outlook.notes]

    def situation(self) -> Situation:
        network, run, readings = self.task.network, self.run, self._readings()
        self._state.check()
        outlook = self._outlook.inputs(self._columns) | self._devices.events
        outlook = {name: outlook[name][: run.ahead.stop - run.step] for name in network.inputs}
        steps = np.arange(run.ahead.stop - run.step)
        series = [values.take(steps, mode="clip") for values in outlook.values()]
        self._plant.assembly.check_covers(np.reshape(series, (-1, len(steps))).T)
        time, stocks = run.time, self._devices.stocks
        clock = time.hour + time.minute / 60, time.day_of_year, time.day_of_week >= 5
        situation = Situation(run.step, *clock, stocks, outlook, time, readings)
        self._devices.complete(self.task.present(situation))
        return situation

    def _readings(self) -> Readings:
        """Only a controller that reads one needs it."""
        names, given = self.task.layout.reading_names, {}
        for key in self._state.under("readings."):
            if (name := key.removeprefix("readings.")) not in names:
                raise InputError(f"state: there is no reading {name!r}; {suggest(name, names)}")
            given[name] = self._state.number(key, "")
        return Readings(names, given.copy, "the state lacks readings.{name}")
