"""The wrappers around an env: finding them, and copying them onto another."""

import re
from contextlib import suppress
from copy import deepcopy
from typing import Any, NamedTuple

import gymnasium
from gymnasium.vector import VectorRewardWrapper, VectorWrapper

from memg_baselines.wrapped.stand_in import Repeated, StandIn
from memg_env import InputError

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
