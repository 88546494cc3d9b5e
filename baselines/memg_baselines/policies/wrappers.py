"""The wrappers around an env: finding them, copying them onto another, and checking them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Space
from gymnasium.vector import VectorRewardWrapper, VectorWrapper

from memg_baselines.policies.proxy_env import ProxyEnv, RepeatedBatch
from memg_env import InputError

REMEDY = "give AsTrained(task, model, env=…) the wrapped env, or a function that wraps one"
# They only check, log, end episodes or change rewards. By name, since torch loads slowly.
PASSIVE_WRAPPERS = {
    *("Autoreset", "OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "VecCheckNan"),
    *("Monitor", "RecordEpisodeStatistics", "VecMonitor", "DictInfoToList"),
    *("HumanRendering", "RecordVideo", "RenderCollection", "VecVideoRecorder"),
    *("ClipReward", "NormalizeReward", "TransformReward"),
}


class WrapperStack(NamedTuple):
    layers: list[Any]  # those that may change observations or actions, outermost first
    base: Any  # None where it is out of reach


def unwrap(env: Any) -> WrapperStack:
    """Of a batch of single envs, the first stands for all."""
    layers = []
    while env is not None:
        if (link := _link_of(env)) is not None:
            layers += [] if _is_passive(env) else [env]
            env = vars(env)[link]
        elif isinstance(vars(env).get("envs"), list):
            env = env.envs[0]
        elif is_in_other_processes(env):
            _check_remote(env)
            env = None
        else:
            break
    return WrapperStack(layers, env)


def is_in_other_processes(env: Any) -> bool:
    return any(kind.__name__ in ("SubprocVecEnv", "AsyncVectorEnv") for kind in type(env).__mro__)


def rewrap(stack: WrapperStack, proxy: ProxyEnv) -> Any:
    """Copies of the layers around `proxy`, with their running statistics frozen."""
    env: Any = proxy
    copies: dict[int, Any] = {id(proxy.task): proxy.task}
    if stack.base is not None:
        copies[id(stack.base)] = proxy
    for layer in reversed(stack.layers):
        state, link = dict(vars(layer)), _link_of(layer)
        if isinstance(env, gymnasium.Env) and not isinstance(layer, gymnasium.Env):
            env = RepeatedBatch(env, layer.num_envs, is_gymnasium=link == "env")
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


def _is_passive(layer: Any) -> bool:
    if type(layer).__name__ == "VecNormalize":
        return not layer.norm_obs
    is_for_rewards = isinstance(layer, gymnasium.RewardWrapper | VectorRewardWrapper)
    return is_for_rewards or type(layer).__name__ in PASSIVE_WRAPPERS


def _check_remote(batch: Any) -> None:
    """Wrappers in other processes cannot be copied, but they can be asked for their names."""
    text = ""
    with suppress(OSError, EOFError):  # they have ended
        if not batch.closed:
            is_gymnasium = isinstance(batch, gymnasium.vector.VectorEnv)
            text = (batch.call if is_gymnasium else batch.env_method)("__str__")[0]
    names = re.findall(r"<(\w+)", text.partition("<Microgrid")[0] if "<Microgrid" in text else "")
    if others := [name for name in names if name not in PASSIVE_WRAPPERS]:
        raise InputError(f"it was trained behind {', '.join(others)} in other processes; {REMEDY}")


def check_wrappers(model: Any, layers: list[Any], bare: ProxyEnv, names: Sequence[str]) -> None:
    """Refuse a model that was trained behind other wrappers than these `layers`.

    `bare` has the spaces beneath them, and `names` are those of its observations.
    """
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
    if keeps_observations and not all(
        _has_real_clock(each, names) for each in last_observations(model)
    ):
        raise InputError(
            "its last observation in training is none that the env gives, so it was trained "
            f"behind a wrapper such as VecNormalize or TransformObservation; {REMEDY}"
        )


def last_observations(model: Any) -> list[Any]:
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
