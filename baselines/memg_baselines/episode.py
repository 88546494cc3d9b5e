"""Running a controller through an episode, and scoring what it cost."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from memg_env import MicrogridEnv, MicrogridVectorEnv, Plant, Task
from memg_env.envs.single import hand_over
from memg_env.model.ledger import series_of, step_values
from memg_env.model.network import Network
from memg_env.simulator.config import EnvConfig
from memg_env.utils.array_types import Floats, Singles

LEAST_SAVING = 1e-9  # of the costs; an oracle that saves less has saved by rounding alone


class Controller(Protocol):
    """It may also have `reset()`, which is called before each episode."""

    def act(self, observation: Any) -> Any: ...


def reset_controller(controller: Controller) -> None:
    if hasattr(controller, "reset"):
        controller.reset()


class Schedule:
    """An open-loop controller, which replays `actions`: one for each step."""

    def __init__(self, actions: Sequence[Any] | NDArray[Any]) -> None:
        self.actions = actions
        self.reset()

    def reset(self) -> None:
        self._remaining = iter(self.actions)

    def act(self, observation: object) -> Any:
        return next(self._remaining)


class Feedback(NamedTuple):
    """A closed-loop controller that is just a function from an observation to an action."""

    act: Callable[[Any], Any]


def idling(env: MicrogridEnv | MicrogridVectorEnv) -> Feedback:
    """The controller that requests nothing, of one env or of a whole batch."""
    zeros = np.zeros(env.action_space.shape or ())
    return Feedback(lambda observation: zeros)


class ControlAdapter:
    """An env under `control` that also takes short actions, which leave those devices to the env.

    Each episode's first action decides which kind it is. The episode then runs in one of two envs
    that show the same observations, so it must be picked by its seed or by its number.
    `starts` has the initial stocks of those episodes that do not begin at the plant's levels.
    """

    def __init__(
        self,
        plant: Plant,
        config: EnvConfig,
        starts: Mapping[int, Mapping[str, float]] | None = None,
    ) -> None:
        self._starts = starts or {}
        self.without_control = MicrogridEnv(plant, **config.replace(control=None).fields)
        self.with_control = self.without_control
        if config.control:
            self.with_control = MicrogridEnv(plant, **config.fields)
        self.steps_taken = 0
        self._env = self.without_control
        self._episode: dict[str, Any] = {}  # the arguments of the last reset

    @property
    def task(self) -> Task:
        """That of the present episode, with the devices under `control`."""
        return self.with_control.task

    @staticmethod
    def task_for(task: Task, first_action: ArrayLike) -> Task:
        """The short-action rule: the task that a controller plays if it begins with this action."""
        short = task.without_control()
        if task.control and np.shape(first_action) == (len(short.action_names),):
            return short
        return task

    @property
    def uses_control(self) -> bool:
        """Whether the present episode's actions drive the devices under `control`."""
        return self._env is not self.without_control

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Singles, dict[str, Any]]:
        if options and (start := self._starts.get(options.get("episode", -1))):
            options = {"initial_stocks": start, **options}
        self._episode = {"seed": seed, "options": options}
        self._env, self.steps_taken = self.without_control, 0
        if self.with_control is not self._env:
            self.with_control.reset(**self._episode)
        return self._env.reset(**self._episode)

    def step(self, action: ArrayLike) -> tuple[Singles, float, bool, bool, dict[str, Any]]:
        if not self.steps_taken and self.task_for(self.task, action).control:
            self._env = self.with_control
        self.steps_taken += 1
        return self._env.step(action)

    def episode_table(self) -> pd.DataFrame:
        return self._env.episode_table()

    def idle_actions(self) -> Floats:
        """What idles through the rest of this episode, as [remaining step, action].

        Zeros would switch off whatever is under `control`, so those follow the env's dispatch.
        """
        env, done = self.without_control, self.steps_taken
        idle = np.zeros((self.task.episode_steps, len(env.task.action_names)))
        if not self.uses_control:
            return idle[done:]
        env.reset(**self._episode)
        hand_over(self._env, env)
        for action in idle[done:]:
            env.step(action)
        return with_dispatch(idle, env.episode_table(), self.task.network)[done:]


def with_dispatch(actions: Floats, table: pd.DataFrame, controlled: Network) -> Floats:
    """An episode's short actions, and further ones that ask for what the env made its devices do.

    `table` is that of the whole episode, as it was played without `control`.
    """
    further = controlled.actions[actions.shape[1] :]
    if not further:
        return actions
    record = {name: table[flow.column].to_numpy() for name, flow in controlled.flows.items()}
    record |= {name: table[name].to_numpy() for name in controlled.stocks}
    values = step_values(controlled, series_of(controlled, table), record)
    others = replace(controlled, actions=further).action_following(values, len(actions))
    return np.hstack([actions, others])


@dataclass(frozen=True)
class Trajectory:
    """What happened in an episode. Each array is [step, ...], and a batch's [step, env, ...]."""

    actions: Floats
    rewards: Floats
    costs: Floats
    penalty_kwh: Floats
    decision_s: float  # the controller's time, in all steps together
    observations: list[Singles]  # if they were kept: before the first step, and after each


def run_episode(
    env: MicrogridEnv | ControlAdapter,
    controller: Controller,
    *,
    seed: int | None = None,
    options: dict[str, Any] | None = None,
    steps: int | None = None,
    keep_observations: bool = False,
) -> Trajectory:
    """Reset the env with `seed` and `options`, and run the controller in a closed loop.

    It runs to the episode's end, or for so many `steps`. The env is left there, with its table.
    """
    observation, _ = env.reset(seed=seed, options=options)
    return _run(env, controller, observation, steps, keep_observations)


def run_batch(
    envs: MicrogridVectorEnv,
    controller: Controller,
    *,
    seed: int | None = None,
    episodes: Sequence[int] | None = None,
    steps: int | None = None,
    keep_observations: bool = False,
) -> Trajectory:
    """Like `run_episode`, with a controller that acts for all envs at once.

    `episodes` picks a measured one for each env; otherwise they are drawn.
    """
    options = None if episodes is None else {"episode": episodes}
    observations, _ = envs.reset(seed=seed, options=options)
    return _run(envs, controller, observations, steps, keep_observations)


def replay(env: MicrogridEnv | ControlAdapter, episode: int, actions: Floats) -> pd.DataFrame:
    """The episode table that a schedule of `actions` gives in a measured episode."""
    run_episode(env, Schedule(actions), options={"episode": episode})
    return env.episode_table()


def _run(
    env: MicrogridEnv | ControlAdapter | MicrogridVectorEnv,
    controller: Controller,
    observation: Singles,
    steps: int | None,
    keep_observations: bool,
) -> Trajectory:
    reset_controller(controller)
    observations = [observation] if keep_observations else []
    actions, rewards, costs, penalty_kwh = [], [], [], []
    decision_s = 0.0
    for _ in range(env.task.episode_steps if steps is None else steps):
        started = time.perf_counter()
        action = controller.act(observation)
        decision_s += time.perf_counter() - started
        observation, reward, _, _, info = env.step(action)
        actions.append(np.asarray(action).astype(float))  # a copy: the controller may reuse it
        rewards.append(reward)
        costs.append(info["cost"])
        penalty_kwh.append(info["penalty_kwh"])
        if keep_observations:
            observations.append(observation)
    return Trajectory(
        actions=np.array(actions),
        rewards=np.array(rewards),
        costs=np.array(costs),
        penalty_kwh=np.array(penalty_kwh),
        decision_s=decision_s,
        observations=observations,
    )


def scores_of(costs: Floats, weights: NDArray[Any] | None = None) -> Floats:
    """Each controller's normalised score, or NaN where there is nothing to save:

        score = Σ (idle's cost − cost) / Σ (idle's cost − the oracle's cost)

    `costs` is [controller, episode], with idle first and the oracle last. `weights` says how often
    each episode counts in the sums; by default, once.
    """
    weights = np.ones(costs.shape[1]) if weights is None else weights
    savings = ((costs[0] - costs) * weights).sum(axis=1)
    is_rounding = savings[-1] <= LEAST_SAVING * (np.abs(costs).max(axis=0) @ weights)
    return np.full(len(costs), np.nan) if is_rounding else savings / savings[-1]
