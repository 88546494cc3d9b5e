"""Noticing that a model was trained behind other wrappers than it is about to be played with."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Space

from memg_baselines.wrapped.layers import REMEDY
from memg_baselines.wrapped.stand_in import StandIn
from memg_env import InputError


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
