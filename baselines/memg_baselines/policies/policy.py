"""A trained policy as plain arrays, which numpy alone can run."""

from __future__ import annotations

import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from memg_baselines.policies.adapter import Adapter, adapter
from memg_env import InputError, Task
from memg_env.agent.actions import apply_dead_band
from memg_env.agent.policy_spec import PolicySpec
from memg_env.utils.array_types import Singles
from memg_env.utils.files import write_files

FORMAT = 3  # `PolicySpec.read` upgrades the earlier ones
SHIPPED = Path(__file__).parent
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
    - `interface`: the observations and actions that it was trained on, as in `Task.interface`.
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
    _adapter: Adapter | None = None  # set by `fitted_to`

    def act(self, observation: ArrayLike) -> NDArray[np.floating]:
        """The action for one `observation`, or a row of actions for each row of a batch."""
        if self._adapter is not None:
            observation = self._adapter(observation)
        x = (np.asarray(observation, np.float32) - self.mean) / self.deviation
        x = np.minimum(np.maximum(x, -self.clip), self.clip)
        for weights, bias, name in zip(self.weights, self.biases, self.activations, strict=True):
            x = ACTIVATIONS[name](x.dot(weights) + bias)
        action = apply_dead_band(np.minimum(np.maximum(x, -1), 1), self.dead_band)
        return action if self._adapter is None else self._adapter.actions(action)

    def fitted_to(self, task: Task) -> Policy:
        """The same policy for a task with its layout, but maybe other sizes or episode length.

        It warns if the task has another forecast, or very different proportions.
        """
        fitted = adapter(PolicySpec.read(self.interface), task)
        fitted.warn()
        return replace(self, _adapter=fitted)

    def to_bytes(self) -> bytes:
        arrays: dict[str, Any] = {"format": FORMAT, **PolicySpec.read(self.interface).interface}
        if "sizes" in arrays:
            arrays["sizes"] = json.dumps(arrays["sizes"])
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

        It refuses a policy for other observations, actions or steps. It converts other sizes and
        another episode length, and warns of another forecast or very different proportions.

        ## Arguments
        - `source`: the path of an .npz file; or "learned", "ppo" or "imitation" for one that ships
          for the task's plant.
        - `task`: the task whose observations it will be given.
        - `own_scales`: has it read the task's observations unconverted, so that it is not shown how
          the plant's proportions have changed. A policy of several plants always does.
        """
        path = shipped_policies(task.name).get(str(source), Path(source))
        if source in SHIPPED_NAMES and path == Path(source):
            raise InputError(f"no {source} policy ships for {task.name}; `memg train` makes one")
        try:
            with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
                policy = _from_arrays(dict(file))
            if own_scales:
                spec = PolicySpec.read(policy.interface).in_own_scales()
                policy = replace(policy, interface=spec.interface)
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


def _from_arrays(arrays: Mapping[str, NDArray[Any]]) -> Policy:
    if arrays["format"] not in range(1, FORMAT + 1):
        raise InputError(f"this release reads policy formats 1 to {FORMAT}, not {arrays['format']}")
    for name, array in arrays.items():
        if array.dtype.kind == "f" and not np.isfinite(array).all():
            raise InputError(f"{name} holds NaN or infinity")
    stored = {name: arrays[name].tolist() for name in arrays.keys() & PolicySpec.model_fields}
    if "sizes" in stored:
        stored["sizes"] = json.loads(stored["sizes"])
    spec = PolicySpec.read(stored).replace(dead_band=None)  # which is a field of the policy
    activations = tuple(arrays["activations"].tolist())
    layers = range(len(activations))
    policy = Policy(
        interface=spec.interface,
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
