"""The wrappers around an env: finding them, and copying them onto another."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy
from queue import SimpleQueue
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Space
from gymnasium.vector import VectorRewardWrapper, VectorWrapper
from gymnasium.vector.utils import batch_space

from memg_env import InputError, Task
from memg_env.agent.observation import BOUND, CLOCK

# What a model's wrappers wrap while it is scored: an env that only passes messages.


class EpisodeOver(BaseException):
    """It unwinds the wrappers, which wait in a step that will not be answered."""


class UnknownInfo(dict[str, Any]):
    """A controller is told no cost, so whatever is made of one shows as NaN."""

    def __missing__(self, key: str) -> float:
        return math.nan

    def get(self, key: str, default: Any = None) -> Any:
        return self[key]

    def copy(self) -> "UnknownInfo":
        return UnknownInfo(self)


def observation_space_of(names: Sequence[str]) -> "Box[Any]":
    high = np.array([1 if name in CLOCK else BOUND for name in names], np.float32)
    return Box(-high, high)


class StandIn(gymnasium.Env[Any, Any]):
    """It hands each action out, and waits to be handed the next observation, or None."""

    def __init__(
        self, observation_space: Space[Any], action_space: Space[Any], task: Task | None
    ) -> None:
        self.observation_space, self.action_space, self.task = observation_space, action_space, task
        self.observations: SimpleQueue[Any] = SimpleQueue()
        self.actions: SimpleQueue[Any] = SimpleQueue()
        self.first = np.zeros(observation_space.shape or (), np.float32)

    def reset(self, **_: Any) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=0)  # for wrappers that draw numbers
        return self.first.copy(), UnknownInfo()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.actions.put(action)
        if (observation := self.observations.get()) is None:
            raise EpisodeOver
        return observation, math.nan, False, False, UnknownInfo()


class Repeated:
    """One env as a batch of equal rows, for wrappers whose state has a row for each env."""

    def __init__(self, env: Any, num_envs: int, is_gymnasium: bool) -> None:
        """Without `is_gymnasium`, it follows Stable-Baselines3's conventions."""
        self._env, self.num_envs, self._is_gymnasium = env, num_envs, is_gymnasium
        self.metadata = {"autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP}
        self._actions: Any = None
        for name in ("observation_space", "action_space"):
            space = getattr(env, name)
            setattr(self, f"single_{name}", space)
            setattr(self, name, batch_space(space, num_envs) if is_gymnasium else space)

    @property
    def unwrapped(self) -> Any:
        return self._env.unwrapped

    def reset(self, **_: Any) -> Any:
        observations = repeated(self._env.reset()[0], self.num_envs)
        return (observations, UnknownInfo()) if self._is_gymnasium else observations

    def step(self, actions: Any) -> Any:
        observation, reward, _, _, info = self._env.step(actions[0])
        rows = repeated(observation, self.num_envs), np.full(self.num_envs, reward)
        never = np.zeros(self.num_envs, bool)
        if self._is_gymnasium:
            return *rows, never, never, info
        return *rows, never, [info] * self.num_envs

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        return self.step(self._actions)


def repeated(value: Any, count: int) -> Any:
    if isinstance(value, dict):
        return {key: repeated(each, count) for key, each in value.items()}
    return np.repeat(np.asarray(value)[None], count, axis=0)


def first_row(batch: Any) -> Any:
    if isinstance(batch, dict):
        return {key: first_row(each) for key, each in batch.items()}
    return batch[0]


REMEDY = "give AsTrained(task, model, env=…) the wrapped env, or a function that wraps one"
# They only check, log, end episodes or change rewards. By name, since torch loads slowly.
BYSTANDERS = {
    *("Autoreset", "OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "VecCheckNan"),
    *("Monitor", "RecordEpisodeStatistics", "VecMonitor", "DictInfoToList"),
    *("HumanRendering", "RecordVideo", "RenderCollection", "VecVideoRecorder"),
    *("ClipReward", "NormalizeReward", "TransformReward"),
}


class Stack(NamedTuple):
    layers: list[Any]  # those that may change observations or actions, outermost first
    base: Any  # None where it is out of reach


def unstack(env: Any) -> Stack:
    """Of a batch of single envs, the first stands for all."""
    layers = []
    while env is not None:
        if (link := _link_of(env)) is not None:
            layers += [] if _is_bystander(env) else [env]
            env = vars(env)[link]
        elif isinstance(vars(env).get("envs"), list):
            env = env.envs[0]
        elif is_in_other_processes(env):
            _check_remote(env)
            env = None
        else:
            break
    return Stack(layers, env)


def is_in_other_processes(env: Any) -> bool:
    return any(kind.__name__ in ("SubprocVecEnv", "AsyncVectorEnv") for kind in type(env).__mro__)


def restack(stack: Stack, stand_in: StandIn) -> Any:
    """Copies of the layers around `stand_in`, with their running statistics frozen."""
    env: Any = stand_in
    copies: dict[int, Any] = {id(stand_in.task): stand_in.task}
    if stack.base is not None:
        copies[id(stack.base)] = stand_in
    for layer in reversed(stack.layers):
        state, link = dict(vars(layer)), _link_of(layer)
        if isinstance(env, gymnasium.Env) and not isinstance(layer, gymnasium.Env):
            env = Repeated(env, layer.num_envs, is_gymnasium=link == "env")
        if (inner := state.pop(str(link))) is not None:
            copies.setdefault(id(inner), env)
        shared = {str(link): env, "class_attributes": state.pop("class_attributes", {})}
        env = copies[id(layer)] = object.__new__(type(layer))
        try:
            vars(env).update(deepcopy(state, copies), **shared)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"its wrapper {type(layer).__name__} cannot be copied ({error}); {REMEDY}"
            ) from None
        for switch in ("update_running_mean", "training"):
            if switch in state or hasattr(type(env), switch):
                setattr(env, switch, False)
    return env


def _link_of(env: Any) -> str | None:
    """The attribute in which a wrapper keeps what it wraps."""
    if isinstance(env, gymnasium.Wrapper | VectorWrapper):
        return "env"
    return "venv" if "venv" in vars(env) else None


def _is_bystander(layer: Any) -> bool:
    if type(layer).__name__ == "VecNormalize":
        return not layer.norm_obs
    is_for_rewards = isinstance(layer, gymnasium.RewardWrapper | VectorRewardWrapper)
    return is_for_rewards or type(layer).__name__ in BYSTANDERS


def _check_remote(batch: Any) -> None:
    """Wrappers in other processes cannot be copied, but they can be asked for their names."""
    text = ""
    with suppress(OSError, EOFError):  # they have ended
        if not batch.closed:
            is_gymnasium = isinstance(batch, gymnasium.vector.VectorEnv)
            text = (batch.call if is_gymnasium else batch.env_method)("__str__")[0]
    names = re.findall(r"<(\w+)", text.partition("<Microgrid")[0] if "<Microgrid" in text else "")
    if others := [name for name in names if name not in BYSTANDERS]:
        raise InputError(f"it was trained behind {', '.join(others)} in other processes; {REMEDY}")


# Noticing that a model was trained behind other wrappers than it is about to be played with.


def check_traces(model: Any, layers: list[Any], bare: StandIn, names: Sequence[str]) -> None:
    """`bare` has the spaces beneath the `layers`, and `names` are those of its observations."""
    for kind in ("observation_space", "action_space"):
        own, outer = getattr(model, kind, None), layers[0] if layers else bare
        is_gymnasium_batch = isinstance(outer, gymnasium.vector.VectorEnv)
        given = getattr(outer, "single_" * is_gymnasium_batch + kind)
        if isinstance(own, Space) and not _is_same(own, given):
            raise InputError(
                f"its {kind.replace('_', ' ')} is {_brief(own)}, but would be {_brief(given)} "
                f"here, so it was trained behind a wrapper that is missing; {REMEDY}"
            )
    steps = getattr(model, "num_timesteps", 0)
    for layer in layers:
        count = getattr(vars(layer).get("obs_rms"), "count", np.inf)
        if steps and count < 2 * vars(layer).get("num_envs", 1):
            raise InputError(
                f"its {type(layer).__name__} has no running statistics yet; "
                "restore those of its training, as by VecNormalize.load or by setting obs_rms"
            )
    if _was_normalised(model) and not any("norm_obs" in vars(layer) for layer in layers):
        raise InputError(
            "it was trained under VecNormalize, whose statistics a saved model does not hold; "
            f"export it before saving, or {REMEDY} in VecNormalize.load"
        )
    for_actions = gymnasium.ActionWrapper, gymnasium.vector.VectorActionWrapper
    keeps_observations = all(isinstance(layer, for_actions) for layer in layers)
    if keeps_observations and not all(_has_real_clock(each, names) for each in last_seen(model)):
        raise InputError(
            "its last observation in training is none that the env gives, so it was trained "
            f"behind a wrapper such as VecNormalize or TransformObservation; {REMEDY}"
        )


def last_seen(model: Any) -> list[Any]:
    """Stable-Baselines3 keeps the last batch that a model saw, and the same before VecNormalize."""
    batches = (getattr(model, name, None) for name in ("_last_obs", "_last_original_obs"))
    return [batch for batch in batches if isinstance(batch, np.ndarray)]


def _was_normalised(model: Any) -> bool:
    """Off-policy algorithms keep an original observation with or without VecNormalize."""
    original = getattr(model, "_last_original_obs", None)
    if not isinstance(original, np.ndarray) or hasattr(model, "replay_buffer"):
        return False
    # While it has a last observation, that tells whether rewards alone were normalised.
    return model._last_obs is None and model.get_vec_normalize_env() is None


def _has_real_clock(batch: Any, names: Sequence[str]) -> bool:
    """A sine and its cosine lie on the unit circle, which hardly any change of them does."""
    column = dict(zip(names, batch.reshape(len(batch), -1).T, strict=False))
    return all(
        np.allclose(np.hypot(column[f"{cycle}_sin"], column[f"{cycle}_cos"]), 1, atol=1e-4)
        for cycle in ("hour", "season")
        if {f"{cycle}_sin", f"{cycle}_cos"} <= column.keys()
    )


def _is_same(first: Space[Any], second: Space[Any]) -> bool:
    if isinstance(first, Box) and isinstance(second, Box):  # whatever their types of number
        ends = (first.low, second.low), (first.high, second.high)
        return first.shape == second.shape and all(np.allclose(*pair) for pair in ends)
    return bool(first == second)


def _brief(space: Space[Any]) -> str:
    if isinstance(space, Box) and space.low.size:
        return f"of shape {space.shape} from {space.low.min():g} to {space.high.max():g}"
    return f"{space!s:.60}"
