"""A batch of plants as a Gymnasium vector env."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from memg_env.agent.task import Task
from memg_env.data.episodes import Episodes, Runs
from memg_env.envs.batch import Array, OnePlantBatch, SeveralPlantsBatch, masked
from memg_env.forecasts.own import Forecaster
from memg_env.plant import Plant
from memg_env.plant.file import Plants, is_several, load_all_plants
from memg_env.scenarios.generator import DayGenerator
from memg_env.simulator.config import BatchOptions, EnvConfig, InitialStocks, Observe, Reward
from memg_env.simulator.memory import check_memory, env_bytes
from memg_env.simulator.saved import EnvState
from memg_env.utils.errors import InputError

Seeds = int | Sequence[int | None] | None


class MicrogridVectorEnv(VectorEnv[Array, Array, Array]):
    """Many copies of `MicrogridEnv` as a Gymnasium vector env, stepped in one call of the kernel.

    Observations, actions, rewards and each entry of the infos have a row for each env. All envs end
    together, so they cannot be reset one by one. Where an unbroken plant's runs differ in length,
    the first env's draw sets the length for all.

    ## Arguments
    - `plant`: a `Plant`, a name or a path. It may also be a list or a family of plants with one
      structure, which share the envs in equal blocks. Each env is then observed in its own plant's
      scales.
    - `num_envs`: how many envs step together.
    - `split`: whose episodes are played: "train", "validation" or "test".
    - `control`: further converters and supplies for the agent, as "all" or their names. None leaves
      them to the env.
    - `forecaster`: the name of a forecast, or a class, as in `MicrogridEnv`. None is the plant's
      own.
    - `reward`: "cost", "saving" or "shaped", as in `MicrogridEnv`.
    - `dead_band`: actions within this distance of 0 count as 0.
    - `action_levels`: makes each env's actions one `Discrete` choice among that many levels of
      each. None keeps them continuous.
    - `info_columns`: columns of the episode table for the infos, by name; `*` stands for any text.
      None adds no column.
    - `observe`: a dict that chooses the observations, as in `MicrogridEnv`. None shows everything.
    - `initial_stocks`: "random", or a dict that gives stores and zones "random", a level, or a
      level for each env. None is as in `MicrogridEnv`.
    - `varied_share`: the share of the drawn training episodes in which the loads and all other
      measured series are new too. None is 0, or 1 with a `generator`.
    - `generator`: a class that makes those series; see `DayGenerator`. None blends like days.
    - `marginal_prices`: adds `CARRIER.marginal_price` to the infos, as in `MicrogridEnv`.
    - `autoreset_mode`: what follows an episode's last step. With "NextStep", the next call of
      `step` resets and ignores its actions. "SameStep" resets at once, and puts what the last step
      gave into the infos as `final_obs` and `final_info`. With "Disabled", you call `reset`.
    - `threads`: how many threads share the envs, which changes no result. None is one for each 512
      envs, up to the number of cores.
    - `differentiable`: whether to keep the episode's steps, for `cost_gradient`.
    - `render_mode`: must be None, since a batch does not render.
    - `max_episode_steps`: the time limit that `gymnasium.make_vec` passes on from a spec. It must
      not be shorter than an episode, and has no effect. None is no limit.

    ## Attributes
    - `config`: as in `MicrogridEnv`.
    - `plants`: each env's `Plant`.
    - `tasks`: each env's `Task`.
    - `plant`, `task`, `episodes`: as in `MicrogridEnv`. A batch of several plants does not have
      them.
    """

    def __init__(
        self,
        plant: Plants,
        num_envs: int = 1,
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
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int | None = None,
        differentiable: bool = False,
        render_mode: None = None,
        max_episode_steps: int | None = None,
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
        options = BatchOptions(
            num_envs=num_envs,
            autoreset_mode=autoreset_mode,
            threads=threads,
            differentiable=differentiable,
        )
        if render_mode is not None:
            raise InputError("render_mode: a batch does not render; use a single env")
        plants = [each.with_forecaster(self.config.forecaster) for each in load_all_plants(plant)]
        task = plants[0].task(steps=int(plants[0].episodes(self.config.split).lengths.max()))
        if max_episode_steps is not None and max_episode_steps < task.episode_steps:
            raise InputError(
                f"max_episode_steps: a batch plays whole episodes of {task.episode_steps} steps, "
                f'not {max_episode_steps}; to cut them, use vectorization_mode="sync"'
            )
        self.num_envs = options.num_envs
        check_memory("num_envs", self.num_envs, env_bytes(task, self.config, differentiable))

        self._batch: OnePlantBatch | SeveralPlantsBatch
        if is_several(plant):
            self._batch = SeveralPlantsBatch(plants, self.config, options)
        else:
            self._batch = OnePlantBatch(plants[0], self.config, options)
        self._follow_batch()
        self.plants = tuple(each.plant for each in self.simulators for _ in range(each.count))
        self._autoreset = options.autoreset_mode
        self.metadata = {"autoreset_mode": self._autoreset, "render_modes": []}
        self.single_action_space = self._batch.action_space
        self.single_observation_space = self.tasks[0].observation_space
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._flags = {value: np.full(self.num_envs, value) for value in (False, True)}  # to copy

    @property
    def plant(self) -> Plant:
        """The plant that all envs play."""
        self._check_one_plant("plant", instead="plants[i]")
        return self.plants[0]

    @property
    def task(self) -> Task:
        """What a controller may know about that plant."""
        self._check_one_plant("task", instead="tasks[i]")
        return self.tasks[0]

    @property
    def episodes(self) -> Episodes | Runs:
        """The measured episodes of the split."""
        self._check_one_plant("episodes", instead="plants[i].episodes(…)")
        return self.plants[0].episodes(self.config.split)

    @property
    def autoreset_mode(self) -> AutoresetMode:
        """What follows an episode's last step, as in `metadata`. TorchRL looks for it here."""
        return AutoresetMode(self.metadata["autoreset_mode"])

    def reset(
        self, *, seed: Seeds = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Begin an episode in every env. Returns the observations, as [env, entry], and the infos.

        ## Arguments
        - `seed`: with a number s, env i meets the same episodes as a single env with the seed s +
          i. A list has a seed for each env. None, also within a list, goes on with the present
          stream.
        - `options`: those of `MicrogridEnv.reset`. Its "episode" is one for all envs, or one for
          each. With None, the episodes are drawn.
        """
        with self._first.lock:
            self._seed(seed)
            options = dict(options or {})
            if not np.all(options.pop("reset_mask", True)):
                raise InputError("reset_mask: the envs of a batch run in step; reset all or none")
            try:
                return self._batch.reset(options)
            finally:
                if self._batch.simulators != self.simulators:
                    self._follow_batch()

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Play one step in every env.

        Returns the observations, rewards, terminations, truncations and infos. No episode is ever
        truncated.

        ## Arguments
        - `actions`: an array of [env, action] from −1 to 1; with `action_levels`, the number of one
          choice for each env.
        """
        first, batch, mode = self._first, self._batch, self._autoreset
        with first.lock:
            was_over = first.step_index == first.steps and first.has_begun
            if was_over and mode is AutoresetMode.NEXT_STEP and not batch.is_half_done:
                observations, infos = self.reset()
                rewards, is_over = np.zeros(self.num_envs), False
            else:
                observations, rewards, infos = batch.step(actions)
                is_over = first.step_index == first.steps
            if is_over and mode is AutoresetMode.SAME_STEP:
                final = masked({"final_obs": observations, "final_info": infos}, self._flags[True])
                observations, infos = self.reset()
                infos |= final
        return observations, rewards, self._flags[is_over].copy(), self._flags[False].copy(), infos

    @property
    def initial_stocks(self) -> dict[str, Array]:
        """The stores' and zones' levels when each env's present episode began."""
        return self._batch.initial_stocks()

    def cost_gradient(self, weights: ArrayLike | None = None) -> Array:
        """The derivative of each env's cost with respect to its actions, as [step, env, action].

        The batch must be `differentiable`. The result covers the steps of the episode that was last
        stepped, or those since `set_state`. On/off decisions stay fixed.

        ## Arguments
        - `weights`: factors on the steps' costs, such as a discount, as [step] or [step, env]. With
          None, each is 1.
        """
        with self._first.lock:
            return self._batch.cost_gradient(weights)

    def get_state(self) -> EnvState:
        """The state of all envs, with their true futures, for `set_state`. `[i]` picks env i's.

        A batch of several plants refuses this.
        """
        with self._first.lock:
            return self._batch.save()

    def set_state(self, state: EnvState) -> None:
        """Go on from the `state` of a batch like this one, or put one env's into all."""
        with self._first.lock:
            self._seed(None)  # for the episodes after a copied one
            self._batch.restore(state)
            if self._batch.simulators != self.simulators:
                self._follow_batch()

    def _follow_batch(self) -> None:
        """Its simulators change with the length of the runs."""
        self.simulators = self._batch.simulators  # one for each plant
        self.tasks = tuple(
            each.observer.task for each in self.simulators for _ in range(each.count)
        )
        self._first = self.simulators[0]  # all are in step with it, and under its lock

    def _seed(self, seed: Seeds) -> None:
        """With None, the envs go on with their streams once they have any."""
        if seed is None:
            if self._first.is_seeded:
                return
            seed = int(self.np_random.integers(2**62))
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(seed, seed + self.num_envs)
        if len(seed) != self.num_envs:
            raise InputError(f"seed: give one, or one for each of the {self.num_envs} envs")
        self._batch.seed(seed)

    def _check_one_plant(self, name: str, instead: str) -> None:
        if isinstance(self._batch, SeveralPlantsBatch):
            raise AttributeError(
                f"a batch of several plants has no {name!r}; for env i, use {instead}"
            )
