"""A trained policy as plain arrays, which numpy alone can run."""

from __future__ import annotations

import io
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from memg_baselines.trained.choosing import Conversion, converter, with_trained_choice
from memg_env import InputError, Task
from memg_env.agent.actions import apply_dead_band
from memg_env.agent.other_forecast import forecast_record, is_being_scored, warn_of_other_forecast
from memg_env.envs.interfaces import SCALES, TRAINED_ON, warn_of_other_size, without_scales
from memg_env.utils.array_types import Singles
from memg_env.utils.files import write_files

FORMATS = (1, 2)  # 2 only for what a release that reads 1 would misplay
# Of the interface. A file of an earlier release, or of a plain env, lacks them.
OPTIONAL_KEYS = {
    *("day_steps", "forecaster", "forecaster_class", "own_forecasts", "control", "observe"),
    *TRAINED_ON,
}
SHIPPED = Path(__file__).parents[1] / "policies"
SHIPPED_NAMES = ("ppo", "imitation", "learned")
ACTIVATIONS: dict[str, Callable[[Singles], Singles]] = {
    "relu": lambda x: np.maximum(x, 0),
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "identity": lambda x: x,
}


@dataclass(frozen=True)
class Policy:
    """A trained network as a controller that needs only numpy.

    Get one from `Policy.load`, or from a Stable-Baselines3 model with `export_policy`. It
    normalises an observation, passes it through its layers, and clips the result to [-1, 1].

    ## Fields
    - `interface`: the names and scales of the observations and actions that it expects, as in
      `Task.interface`.
    - `mean`: is subtracted from each entry of the observation.
    - `deviation`: each entry is then divided by this.
    - `clip`: the largest size of an entry after that.
    - `weights`: a matrix of [inputs, outputs] for each layer.
    - `biases`: a vector of [outputs] for each layer.
    - `activations`: for each layer, "relu", "tanh", "asinh" or "identity".
    - `dead_band`: actions within this distance of 0 become 0, and the rest is stretched to reach
      ±1.
    """

    interface: Mapping[str, Any]
    mean: Singles
    deviation: Singles
    clip: float
    weights: tuple[Singles, ...]
    biases: tuple[Singles, ...]
    activations: tuple[str, ...]
    dead_band: float = 0.0
    _retiming: Conversion | None = None  # set by `fitted_to`

    def act(self, observation: ArrayLike) -> NDArray[np.floating]:
        """The action for one `observation`, or a row of actions for each row of a batch."""
        if self._retiming is not None:
            observation = self._retiming(observation)
        x = (np.asarray(observation, np.float32) - self.mean) / self.deviation
        x = np.minimum(np.maximum(x, -self.clip), self.clip)
        for weights, bias, name in zip(self.weights, self.biases, self.activations, strict=True):
            x = ACTIVATIONS[name](x.dot(weights) + bias)
        return apply_dead_band(np.minimum(np.maximum(x, -1), 1), self.dead_band)

    def fitted_to(self, task: Task) -> Policy:
        """The same policy for a task with its layout, but maybe other scales or episode length.

        It warns if the task has another forecast or size than the policy was trained on.
        """
        given = task_as_trained(self.interface, task)
        task = with_trained_choice(self.interface, given)
        ratio, steps = scale_ratio(self.interface, task), self.interface["episode_steps"]
        warn_of_other_forecast(self.interface, task)
        warn_of_other_size(self.interface, task)
        if convert := converter(steps, ratio, given, task):
            return replace(self, _retiming=convert)
        mean, deviation = self.mean / ratio, self.deviation / ratio
        interface = task.interface | forecast_record(self.interface)
        interface |= {key: self.interface[key] for key in TRAINED_ON if key in self.interface}
        if SCALES not in self.interface:  # it reads each plant in that plant's own
            del interface[SCALES]
        return replace(self, interface=interface, mean=mean, deviation=deviation, _retiming=None)

    def to_bytes(self) -> bytes:
        arrays: dict[str, Any] = {"format": 1 if SCALES in self.interface else 2, **self.interface}
        arrays |= {name: getattr(self, name) for name in ("mean", "deviation", "clip", "dead_band")}
        arrays["activations"] = self.activations
        for layer, (weights, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            arrays |= {f"weights_{layer}": weights, f"bias_{layer}": bias}
        buffer = io.BytesIO()
        np.savez_compressed(buffer, **arrays)
        return buffer.getvalue()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy to `path` as an .npz file. It refuses to overwrite one."""
        write_files(Path(path).parent, {Path(path).name: self.to_bytes()})

    @staticmethod
    def load(source: str | os.PathLike[str], task: Task, *, own_scales: bool = False) -> Policy:
        """Read a policy, and fit it to a task. Reading runs no code from the file.

        It refuses a policy for other observations, actions or steps. It converts other scales and
        another episode length, and warns of another forecast or size of plant.

        ## Arguments
        - `source`: the path of an .npz file; or "learned", "ppo" or "imitation" for one that ships
          for the task's plant.
        - `task`: the task whose observations it will be given.
        - `own_scales`: has a policy of one plant read the task's observations unconverted, as if
          its plant had grown or shrunk to that size. A policy of several plants always does.
        """
        path = shipped_policies(task.name).get(str(source), Path(source))
        if source in SHIPPED_NAMES and path == Path(source):
            raise InputError(f"no {source} policy ships for {task.name}; `memg train` makes one")
        try:
            with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
                policy = _from_arrays(dict(file))
            if own_scales:
                policy = replace(policy, interface=without_scales(policy.interface))
            return policy.fitted_to(task)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
        except OSError as error:
            raise InputError(f"{source}: cannot be read ({error.strerror})") from None
        except (ValueError, TypeError, LookupError, EOFError, zipfile.BadZipFile, zlib.error) as e:
            raise InputError(f"{source}: damaged, or not a policy file ({e!r:.80})") from None


def shipped_policies(plant_name: str) -> dict[str, Path]:
    paths = {p.stem: p for p in SHIPPED.glob("*/*.npz") if p.parent.name == plant_name}
    return {name: paths[name] for name in SHIPPED_NAMES if name in paths}


def task_as_trained(interface: Mapping[str, Any], task: Task) -> Task:
    """When it is scored, a policy without `control` leaves those devices to the env."""
    usual, names = task.without_control(), tuple(interface["action_names"])
    count, optional = len(usual.action_names), [a.name for a in usual.network.optional_actions]
    needed = list(names[count:])
    is_of_this_plant = names[:count] == usual.action_names and set(needed) <= set(optional)
    if names == task.action_names or not is_of_this_plant:
        return task
    if not needed:
        return usual if is_being_scored() else task
    flag = "all" if needed == optional else ",".join(needed)
    raise InputError(
        f"the policy is for other actions: it was trained with control of {', '.join(needed)}; "
        f"give --control {flag}, or control={'all' if needed == optional else needed!r} in Python"
    )


def scale_ratio(interface: Mapping[str, Any], task: Task) -> Singles:
    """What turns the task's observations into those of `interface`, if the layouts agree."""
    day_steps = _day_steps(interface)
    if day_steps and day_steps != task.network.day_steps:
        raise InputError(
            f"the policy is for steps of {1440 / day_steps:g} minutes, not {60 * task.step_hours:g}"
        )
    for kind in ("action", "observation"):
        expected, found = list(interface[f"{kind}_names"]), list(task.interface[f"{kind}_names"])
        differences = [
            f"{label} {', '.join(names[:4])}{' and more' * (len(names) > 4)}"
            for label, names in (
                ("the plant lacks", [name for name in expected if name not in found]),
                ("the policy lacks", [name for name in found if name not in expected]),
            )
            if names
        ]
        if expected != found:
            cause = "; ".join(differences) or "they come in another order"
            raise InputError(f"the policy is for other {kind}s: {cause}")
    if day_steps is None and interface["episode_steps"] != task.episode_steps:
        raise InputError(
            f"the policy is for episodes of {interface['episode_steps']} steps, "
            f"not {task.episode_steps}"
        )
    scales = np.array(task.interface[SCALES])
    return np.asarray(scales / interface.get(SCALES, scales), np.float32)


def _day_steps(interface: Mapping[str, Any]) -> int | None:
    """Earlier releases did not save it, but each outlook is a day long."""
    _, has_outlook, lead = interface["observation_names"][-1].rpartition("[+")
    return interface.get("day_steps") or (int(lead[:-1]) + 1 if has_outlook else None)


def _from_arrays(arrays: Mapping[str, NDArray[Any]]) -> Policy:
    if arrays["format"] not in FORMATS:
        raise InputError(f"this release reads policy formats 1 and 2, not {arrays['format']}")
    for name, array in arrays.items():
        if array.dtype.kind == "f" and not np.isfinite(array).all():
            raise InputError(f"{name} holds NaN or infinity")
    scales = () if arrays["format"] > 1 and SCALES not in arrays else (SCALES,)
    names = ("observation_names", *scales, "action_names", "episode_steps")
    if arrays["episode_steps"] < 1:
        raise InputError("episode_steps should be at least 1")
    optional = arrays.keys() & OPTIONAL_KEYS
    activations = tuple(arrays["activations"].tolist())
    layers = range(len(activations))
    policy = Policy(
        interface={name: arrays[name].tolist() for name in (*names, *optional)},
        mean=arrays["mean"].astype(np.float32),
        deviation=arrays["deviation"].astype(np.float32),
        clip=float(arrays["clip"]),
        weights=tuple(arrays[f"weights_{layer}"].astype(np.float32) for layer in layers),
        biases=tuple(arrays[f"bias_{layer}"].astype(np.float32) for layer in layers),
        activations=activations,
        dead_band=float(arrays["dead_band"]),
    )
    action = policy.act(np.zeros(arrays["observation_names"].shape))
    if action.shape != arrays["action_names"].shape:
        raise InputError("its layers do not match its action names")
    return policy
