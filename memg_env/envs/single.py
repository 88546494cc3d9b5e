"""One plant as a Gymnasium env."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import gymnasium
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from memg_env.agent.task import Task
from memg_env.data.episodes import Episodes, Runs
from memg_env.forecasts.own import Forecaster
from memg_env.plant.file import PlantLike, load_plant
from memg_env.scenarios.generator import DayGenerator
from memg_env.simulator.config import EnvConfig, InitialStocks, Observe, Reward
from memg_env.simulator.info_columns import step_columns
from memg_env.simulator.lengths import SimulatorsByLength
from memg_env.simulator.saved import EnvState
from memg_env.utils.array_types import Singles
from memg_env.utils.errors import InputError

if TYPE_CHECKING:
    from memg_env.plot.frames import Frames

Observation = Singles


class MicrogridEnv(gymnasium.Env[Observation, ArrayLike]):
    """A multi-energy microgrid, stepped through one episode of its series.

    ## Actions
    One entry in [-1, 1] for each name in `task.action_names`: a share of the device's limit, with 0
    for idle. Positive charges a store, raises a shifted load or cuts a rebounding one; negative
    discharges or lowers. The env clips what is impossible and dispatches all other devices at least
    cost, so every finite action is safe.

    ## Observations
    The entries of `task.observation_names`, scaled to about [-1, 1]: the clock, the stocks, and
    each series from now to 24 hours ahead, as published or as forecast. `task.decode` gives them
    back in physical units, with the time and the last step's readings.

    ## Reward
    Minus the step's cost, penalties included. `info` holds `cost`, `penalty_kwh`, `episode_index`
    and `sampled`. After `reset` it has the same keys, with no cost yet. An episode that was sampled
    on the date of measured episode k has the index −1 − k, as no number can pick it again.

    ## Episodes
    Unless the plant names its `episode_days`, a held-out episode is a run of consecutive days.
    `reset` draws an episode of the split; on "train" some have freshly sampled renewables.
    `options={"episode": k}` picks measured episode k. The last step is `terminated`; none is ever
    `truncated`. After it, or after a step or reset that was cut short, as by Ctrl-C, `step` raises
    `ResetNeeded`. Threads that share an env take turns.

    ## Arguments
    - `plant`: a `Plant`, the path of a plant file, or a bundled or downloaded plant's name.
    - `split`: whose episodes are played: "train", "validation" or "test".
    - `control`: further converters and supplies for the agent, as "all" or their names. None leaves
      them to the env.
    - `forecaster`: "default", "persistence", "none", "perfect", "yesterday" or
      "simulated(skill=0.6)". Or a class that is built from the task; see `Forecaster`. None is the
      plant's own choice.
    - `reward`: "cost" gives minus the step's cost. "saving" gives the step's saving over an idle
      controller. "shaped" also credits what the step adds to the stocks; its episode sums are those
      of "saving".
    - `dead_band`: actions within this distance of 0 count as 0.
    - `action_levels`: makes the actions one `Discrete` choice among that many levels of each. None
      keeps them continuous.
    - `info_columns`: columns of the episode table for `info`, by name; `*` stands for any text.
      None adds no column.
    - `observe`: a dict that chooses the observations. Its "outlook_hours" shortens each outlook to
      that many hours, or as a list pools it in blocks of those lengths. Its "without" names the
      entries or series to leave out, also with `*`. `task` then describes what is chosen. None
      shows everything.
    - `initial_stocks`: "random", or a dict that gives stores and zones a level or "random", as in
      `{"battery.energy_kwh": 30}`. None draws them for an unbroken plant's drawn training episodes,
      and otherwise takes the plant's own levels, as `{}` always does. End targets stay the plant's.
    - `varied_share`: the share of the drawn training episodes in which the loads and all other
      measured series are new too. Other splits, and episodes picked by number, never vary. None is
      0, or 1 with a `generator`.
    - `generator`: a class that makes those series; see `DayGenerator`. None blends like days.
    - `marginal_prices`: adds `CARRIER.marginal_price` to `info`, the table and the picture. It is
      what one more kWh of demand would have added to the step's cost, under the same action.
    - `render_mode`: "rgb_array" has `render()` draw the dispatch so far, on axes that stay for the
      episode. None draws nothing.

    ## Attributes
    - `plant`: the `Plant` that is played.
    - `config`: the arguments from `split` to `marginal_prices`, as a checked `EnvConfig`.
    - `task`: the `Task`, which is what a controller may know. It has the present run's length.
    - `episodes`: the split's measured episodes. They have a length, and `[k]` is one's table of
      inputs.
    """

    metadata: ClassVar[dict[str, Any]] = {"render_modes": ["rgb_array"], "render_fps": 4}  # type: ignore[misc]

    def __init__(
        self,
        plant: PlantLike,
        *,
        split: str | Episodes | Runs = "train",
        control: str | Sequence[str] | None = None,
        forecaster: str | Callable[[Task], Forecaster] | None = None,
        reward: Reward = "cost",
        dead_band: float = 0.0,
        action_levels: int | None = None,
        info_columns: str | Sequence[str] | None = None,
        observe: Observe | None = None,
        initial_stocks: InitialStocks = None,
        varied_share: float | None = None,
        generator: Callable[[Task], DayGenerator] | None = None,
        marginal_prices: bool = False,
        render_mode: str | None = None,
    ) -> None:
        self.config = EnvConfig(
            split=split,
            control=control,
            forecaster=forecaster,
            reward=reward,
            dead_band=dead_band,
            action_levels=action_levels,
            info_columns=info_columns,
            observe=observe,
            initial_stocks=initial_stocks,
            varied_share=varied_share,
            generator=generator,
            marginal_prices=marginal_prices,
        )
        if render_mode not in (None, "rgb_array"):
            raise InputError(f"render_mode: should be 'rgb_array' or None, not {render_mode!r}")
        self.render_mode = render_mode
        self.plant = load_plant(plant).with_forecaster(self.config.forecaster)
        self._simulators = SimulatorsByLength(self.plant, self.config, None)
        self._follow_present()
        self.episodes = self._simulators.episodes
        self.action_space = self.simulator.action_space
        self.observation_space = self.task.observation_space
        self._frames: Frames | None = None
        self._episode_index = self._sampled = 0.0  # as `info` gives them
        self._episode = 0  # among the simulator's

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Begin an episode. Returns its first observation and the `info`.

        ## Arguments
        - `seed`: fixes the draws of this episode and of those after it. None goes on with the
          present stream, or starts an unpredictable one.
        - `options`: a dict for this episode alone. Its "episode" picks a measured episode by its
          number, from 0. Its "initial_stocks" replaces the env's argument of that name. With None,
          an episode is drawn.
        """
        super().reset(seed=seed)
        simulator = self.simulator
        with simulator.lock:
            if seed is not None or not simulator.is_seeded:
                simulator.seed([int(self.np_random.integers(2**63)) if seed is None else seed])
            self._simulators.prepare_reset(options)
            if self._simulators.present is not simulator:
                self._follow_present()
            observations = self.simulator.reset(options)
            self._note_episode()
            info = {"cost": 0.0, "penalty_kwh": 0.0}  # Minari wants a step's keys
            info |= {"episode_index": self._episode_index, "sampled": self._sampled}
            if self._columns is not None:
                info |= {n: each.item() for n, each in self._columns.at_start().items()}
            return self.simulator.stamper.stamp(observations, self._episode, 0), info

    def _follow_present(self) -> None:
        self.simulator = self._simulators.present
        self.task = self.simulator.observer.task
        self._columns = step_columns(self.simulator)

    def _note_episode(self) -> None:
        state = self.simulator.state
        self._episode = int(state.episode[0])
        number = float(self.simulator.numbers[self._episode])
        self._sampled = float(state.sampled[0])
        self._episode_index = -1 - number if self._sampled else number
        self._frames = None

    def step(self, action: ArrayLike) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Play one step. Returns the observation, the reward, `terminated`, False and the `info`.

        ## Arguments
        - `action`: a number from −1 to 1 for each of `task.action_names`; with `action_levels`, the
          number of one choice. An action that is not finite or has the wrong shape raises
          `InputError`, and the env stays where it was.
        """
        simulator = self.simulator
        with simulator.lock:
            stamper, outcome = simulator.stamper, simulator.flat_outcome
            observations, reward = simulator.step(action, stamper.buffer)
            info = {
                "cost": outcome[0],
                "penalty_kwh": outcome[1],
                "episode_index": self._episode_index,
                "sampled": self._sampled,
            }
            if self._columns is not None:
                info |= self._columns.of_single()
            step = simulator.step_index
            observation = stamper.stamp(observations, self._episode, step)
            return observation, float(reward), step == simulator.steps, False, info

    @property
    def initial_stocks(self) -> dict[str, float]:
        """The stores' and zones' levels when this episode began, as `Oracle.solve` takes them."""
        return {name: each.item() for name, each in self.simulator.initial_stocks().items()}

    def get_state(self) -> EnvState:
        """All that `set_state` needs to come back here, the episode's true future included."""
        with self.simulator.lock:
            return self.simulator.save()

    def set_state(self, state: EnvState) -> None:
        """Go on from a `state` of this env, or of a single env like it."""
        with self.simulator.lock:
            self._simulators.prepare_restore(state)
            if self._simulators.present is not self.simulator:
                self._follow_present()
            if self.simulator.restore(state):
                self._note_episode()

    def episode_table(self) -> pd.DataFrame:
        """The steps of this episode so far: series, flows, stocks and itemised costs."""
        if not self.simulator.has_begun:
            raise gymnasium.error.ResetNeeded("no episode has begun; call reset() first")
        return self.simulator.table(0)

    def render(self) -> NDArray[np.uint8] | None:
        if self.render_mode is None:
            return None
        from memg_env.plot.frames import Frames  # matplotlib loads slowly

        table = self.episode_table()
        if self._frames is None:
            start = self.simulator.start_of(0)
            time = pd.DatetimeIndex(self.simulator.inputs(0).index)
            self._frames = Frames(self.task, time, start, self.config.marginal_prices)
        return self._frames.draw(table)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_frames": None}


def hand_over(source: MicrogridEnv, target: MicrogridEnv) -> None:
    """Let `target` go on from where `source` is, with the earlier steps in its episode table.

    `target` has just been reset to the same episode, and may have another `control`.
    """
    ours, theirs = target.simulator, source.simulator
    for name in ("start", "stocks", "lent", "record"):
        getattr(ours.state, name)[:] = getattr(theirs.state, name)
    ours.step_index = theirs.step_index
