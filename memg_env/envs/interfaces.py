"""What several plants must share to be played by one agent, and how its policy records them."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

from memg_env.agent.policy_spec import PolicySpec
from memg_env.agent.task import Task
from memg_env.parameters.field_types import as_table
from memg_env.plant import Plant
from memg_env.utils.errors import InputError


def check_same_structure(tasks: Sequence[Task]) -> None:
    """Refuse the first plant that differs from the first in more than sizes and series."""
    expected = _structure(tasks[0])
    for place, task in enumerate(tasks[1:], start=2):
        for (what, first), (_, own) in zip(expected, _structure(task), strict=False):
            if first != own:
                raise InputError(
                    f"plant: {what} is {first} in {tasks[0].name} (plant 1), but {own} in "
                    f"{task.name} (plant {place}); a batch needs plants of one structure"
                )


def _structure(task: Task) -> list[tuple[str, object]]:
    """Each list of names ends in "missing", so that a longer one differs there."""
    actions = [a.name + " (one-sided)" * (not a.is_two_sided) for a in task.network.actions]
    facts: list[tuple[str, object]] = [
        ("the step", f"{60 * task.step_hours:g} minutes"),
        ("an episode", "unbroken" if task.network.is_unbroken else f"{task.episode_steps} steps"),
        ("the forecaster", task.forecaster),
        ("what its own columns forecast", ", ".join(sorted(task.training.issued)) or "nothing"),
    ]
    for kind, names in ("action", actions), ("observation", task.observation_names):
        facts += [(f"{kind} {entry}", name) for entry, name in enumerate([*names, "missing"])]
    return facts


def shared_interface(interface: Mapping[str, Any], plants: Sequence[Plant]) -> dict[str, Any]:
    """One plant's interface, for an agent that reads each of `plants` in its own scales."""
    return PolicySpec.read(interface).in_own_scales().interface | naming_plants(plants)


def naming_plants(plants: Sequence[Plant]) -> dict[str, list[str]]:
    """The part of an interface that says what a policy was trained on."""
    names = {_site_hash(plant): plant.name for plant in dict.fromkeys(plants)}
    return {"plant_names": list(names.values()), "plant_hashes": list(names)}


def was_trained_on(spec: PolicySpec, plant: Plant) -> bool | None:
    """None if the spec does not tell."""
    return None if spec.plant_hashes is None else _site_hash(plant) in spec.plant_hashes


def _site_hash(plant: Plant) -> str:
    """Of the devices and series. Another name, forecast or episode length makes no other site."""
    devices = as_table(plant.all_devices, hashed=True)
    digest = hashlib.sha256(json.dumps(devices, default=str).encode())
    is_series = [not each.calendar for each in plant.assembly.network.inputs.values()]
    digest.update(plant.days.values[..., is_series].astype("<f8").tobytes())
    return digest.hexdigest()
