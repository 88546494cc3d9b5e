"""A batch of plants as a Gymnasium vector env."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from memg_env.agent.task import Task
from memg_env.data.episodes import Episodes
from memg_env.forecasts.seasonal import Forecaster
from memg_env.plant.file import PlantLike, Plants, is_several, with_forecaster
from memg_env.simulator.aids import AidedSimulator, Reward
from memg_env.simulator.config import Observe
from memg_env.simulator.derivatives import DifferentiableSimulator
from memg_env.simulator.info_columns import StepColumns, step_columns
from memg_env.simulator.initial_stocks import InitialStocks
from memg_env.simulator.memory import OBSERVATION_BYTES, check_memory, state_bytes
from memg_env.simulator.observation_choice import ChosenTask, chosen_task
from memg_env.simulator.saved import EnvState, restore, save
from memg_env.utils.errors import InputError, check_count, suggest

Array = NDArray[Any]
Seeds = int | Sequence[int | None] | None


class _OneOrSeveralPlants(VectorEnv[Array, Array, Array]):
    """Chooses the class. It is a base, so that `help` still shows the arguments of `__init__`."""

    def __new__(cls, plant: object = None, *_: Any, **__: Any) -> Any:
        from memg_env.envs.batch import SeveralPlantsEnv  # which builds on this module

        is_mixed = cls is MicrogridVectorEnv and is_several(plant)
        return super().__new__(SeveralPlantsEnv if is_mixed else cls)


class MicrogridVectorEnv(_OneOrSeveralPlants):
    """Many copies of `MicrogridEnv` as a Gymnasium vector env, stepped in one call of the kernel.

    Observations, actions, rewards and each entry of the infos have a row for each env. All envs end
    together, so they cannot be reset one by one.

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
      level for each env. None starts from the plant's own levels.
    - `varied_share`: the share of the drawn training episodes in which the loads and all other
      measured series are new too.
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
    - `plants`: each env's `Plant`.
    - `tasks`: each env's `Task`.
    - `plant`, `task`, `episodes`: as in `MicrogridEnv`. A batch of several plants does not have
      them.
    """

    _chosen: ChosenTask | None = None
    _columns: StepColumns | None = None

    def __init__(
        self,
        plant: Plants,
        num_envs: int = 1,
        *,
        split: str | Episodes = "train",
        control: str | Sequence[str] | None = None,
        forecaster: str | Callable[[Task], Forecaster] | None = None,
        reward: Reward = "cost",
        dead_band: float = 0.0,
        action_levels: int | None = None,
        info_columns: str | Sequence[str] | None = None,
        observe: Observe | None = None,
        initial_stocks: InitialStocks = None,
        varied_share: float = 0.0,
        marginal_prices: bool = False,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int | None = None,
        differentiable: bool = False,
        render_mode: None = None,
        max_episode_steps: int | None = None,
    ) -> None:
        check_count("num_envs", num_envs)
        modes = [mode.value for mode in AutoresetMode]
        if not isinstance(autoreset_mode, AutoresetMode) and autoreset_mode not in modes:
            hint = suggest(autoreset_mode, modes)
            raise InputError(f"autoreset_mode: {autoreset_mode!r} is unknown; {hint}")
        if render_mode is not None:
            raise InputError("render_mode: a batch does not render; use a single env")
        if not isinstance(differentiable, bool | np.bool_):
            raise InputError(f"differentiable: should be True or False, not {differentiable!r}")
        self.num_envs = num_envs
        self.plant = with_forecaster(cast(PlantLike, plant), forecaster)
        task = self.plant.task(control)
        if max_episode_steps is not None and max_episode_steps < task.episode_steps:
            raise InputError(
                f"max_episode_steps: a batch plays whole episodes of {task.episode_steps} steps, "
                f'not {max_episode_steps}; to cut them, use vectorization_mode="sync"'
            )
        each = bytes_of_an_env(task, reward, initial_stocks, varied_share, differentiable)
        check_memory("num_envs", num_envs, each)
        self._simulator = (DifferentiableSimulator if differentiable else AidedSimulator)(
            self.plant,
            num_envs,
            split=split,
            control=control,
            forecaster=forecaster if callable(forecaster) else None,
            reward=reward,
            dead_band=dead_band,
            action_levels=action_levels,
            initial_stocks=initial_stocks,
            varied_share=varied_share,
            marginal_prices=marginal_prices,
            record=False if info_columns is None and not marginal_prices else "latest",
            threads=threads,
        )
        self._chosen = chosen_task(task, observe)
        self.task = self._chosen or task
        self.plants, self.tasks = (self.plant,) * num_envs, (self.task,) * num_envs
        self._columns = step_columns(self._simulator, info_columns)
        self.episodes = self._simulator.episodes
        self._autoreset = AutoresetMode(autoreset_mode)
        self.metadata = {"autoreset_mode": self._autoreset, "render_modes": []}
        self.single_action_space = self._simulator.action_space
        if self._chosen is not None:
            vars(self.single_action_space)["memg_interface"] |= self._chosen.record
        self.single_observation_space = self.task.observation_space
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self._flags = {value: np.full(num_envs, value) for value in (False, True)}  # to copy
        self._action_shape = (num_envs, len(self.task.action_names))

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
        with self._simulator.lock:
            return self._reset(seed, options)

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Play one step in every env.

        Returns the observations, rewards, terminations, truncations and infos. No episode is ever
        truncated.

        ## Arguments
        - `actions`: an array of [env, action] from −1 to 1; with `action_levels`, the number of one
          choice for each env.
        """
        with self._simulator.lock:
            return self._step(actions)

    @property
    def initial_stocks(self) -> dict[str, Array]:
        """The stores' and zones' levels when each env's present episode began."""
        return self._simulator.initial_stocks()

    def cost_gradient(self, weights: ArrayLike | None = None) -> Array:
        """The derivative of each env's cost with respect to its actions, as [step, env, action].

        The batch must be `differentiable`. The result covers the steps of the episode that was last
        stepped, or those since `set_state`. On/off decisions stay fixed.

        ## Arguments
        - `weights`: factors on the steps' costs, such as a discount, as [step] or [step, env]. With
          None, each is 1.
        """
        if not isinstance(self._simulator, DifferentiableSimulator):
            raise InputError("cost_gradient: make the batch with differentiable=True")
        with self._simulator.lock:
            return self._simulator.cost_gradient(weights)

    def get_state(self) -> EnvState:
        """The state of all envs, with their true futures, for `set_state`. `[i]` picks env i's.

        A batch of several plants refuses this.
        """
        with self._simulator.lock:
            return save(self._simulator)

    def set_state(self, state: EnvState) -> None:
        """Go on from the `state` of a batch like this one, or put one env's into all."""
        simulator = self._simulator
        with simulator.lock:
            if (seeds := self._seeds_from(None, simulator.seeded)) is not None:
                simulator.seed(seeds)  # for the episodes after a copied one
            restore(simulator, state)

    def _reset(self, seed: Seeds, options: dict[str, Any] | None) -> tuple[Array, dict[str, Any]]:
        simulator = self._simulator
        if (seeds := self._seeds_from(seed, simulator.seeded)) is not None:
            simulator.seed(seeds)
        options = dict(options or {})
        if not np.all(options.pop("reset_mask", True)):
            raise InputError("reset_mask: the envs of a batch run in step; reset all or none")
        return self._begun(simulator.reset(options))

    def _begun(self, observations: Array) -> tuple[Array, dict[str, Any]]:
        """What the user sees of a state that no step led to. TorchRL wants a step's keys."""
        infos = self._infos(np.zeros(self.num_envs), np.zeros(self.num_envs))
        if self._columns is not None:
            infos |= self._masked(**self._columns.at_start(self._simulator))
        return observations if self._chosen is None else self._chosen.choose(observations), infos

    def _seeds_from(self, seed: Seeds, is_seeded: bool) -> Sequence[int | None] | None:
        """One for each env, or None to go on with their streams."""
        if seed is None and not is_seeded:
            seed = int(self.np_random.integers(2**62))
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(seed, seed + self.num_envs)
        if seed is not None and len(seed) != self.num_envs:
            raise InputError(f"seed: give one, or one for each of the {self.num_envs} envs")
        return seed

    def _step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        simulator, count = self._simulator, self.num_envs
        was_over = simulator.step_index == simulator.steps and simulator.seeded
        if was_over and not simulator.is_half_done and self._autoreset is AutoresetMode.NEXT_STEP:
            observations, infos = self.reset()
            terminated, truncated = np.zeros((2, count), bool)
            return observations, np.zeros(count), terminated, truncated, infos
        if self._columns is not None:
            opening = simulator.state.stocks.copy()
        observations, baseline = simulator.act(actions, self._action_shape)
        outcome = simulator.state.outcome
        cost, penalty_kwh = outcome[0].copy(), outcome[1].copy()
        rewards = baseline - cost
        infos = self._infos(cost, penalty_kwh)
        if self._columns is not None:
            infos |= self._masked(**self._columns.of_batch(simulator, opening))
        if self._chosen is not None:
            observations = self._chosen.choose(observations)
        is_over = simulator.step_index == simulator.steps
        if is_over and self._autoreset is AutoresetMode.SAME_STEP:
            final = self._masked(final_obs=observations, final_info=infos)
            observations, infos = self.reset()
            infos |= final
        return observations, rewards, self._flags[is_over].copy(), self._flags[False].copy(), infos

    def _infos(self, cost: Array, penalty_kwh: Array) -> dict[str, Any]:
        """Written out, since a small batch would notice the time of `_masked`."""
        state, mask = self._simulator.state, self._flags[True]
        return {
            "cost": cost,
            "penalty_kwh": penalty_kwh,
            "episode_index": np.where(state.sampled, -1.0 - state.episode, state.episode),
            "sampled": state.sampled.astype(float),
            "_cost": mask.copy(),
            "_penalty_kwh": mask.copy(),
            "_episode_index": mask.copy(),
            "_sampled": mask.copy(),
        }

    def _masked(self, **infos: Any) -> dict[str, Any]:
        """Gymnasium pairs each entry with a mask of the envs that have it."""
        return infos | {f"_{name}": self._flags[True].copy() for name in infos}


def bytes_of_an_env(
    task: Task,
    reward: Reward = "cost",
    initial_stocks: InitialStocks = None,
    varied_share: float = 0.0,
    differentiable: bool = False,
    **_: Any,
) -> int:
    """About the most that one env of a batch with these options holds at a time."""
    network, steps = task.network, task.episode_steps
    state, observation = state_bytes(network, steps), OBSERVATION_BYTES * len(task.layout.names)
    total = state + observation
    if reward != "cost":  # the idle run, which shares the series
        total += state_bytes(network, 1) + observation
    if initial_stocks is not None:  # the trial of a start
        total += state
    if varied_share or differentiable:  # the guard's bounds, and further series or the tape
        episode = state_bytes(network, steps, keeps_table=True) + 32 * steps * len(network.actions)
        total += 2 * episode * (bool(varied_share) + differentiable)
    return total
