"""What several plants must share to be played by one agent, and how its policy records them."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from memg_env.agent.other_forecast import warn
from memg_env.agent.task import Task
from memg_env.parameters.field_types import as_table
from memg_env.plant import Plant
from memg_env.utils.errors import InputError

SCALES = "observation_scales"
TRAINED_ON = ("plant_names", "plant_hashes")
MAX_SCALE_FACTOR = 2.0  # beyond it, converted observations lie far from any seen in training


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
        ("an episode", f"{task.episode_steps} steps"),
        ("the forecaster", task.forecaster),
        ("what its own columns forecast", ", ".join(sorted(task.training.issued)) or "nothing"),
    ]
    for kind, names in ("action", actions), ("observation", task.observation_names):
        facts += [(f"{kind} {entry}", name) for entry, name in enumerate([*names, "missing"])]
    return facts


def shared_interface(interface: Mapping[str, Any], plants: Sequence[Plant]) -> dict[str, Any]:
    """One plant's interface, for an agent that reads each of `plants` in that plant's own scales.

    It has no scales, so a release that would convert them cannot play the policy.
    """
    return without_scales(interface) | naming_plants(plants)


def without_scales(interface: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in interface.items() if key != SCALES}


def naming_plants(plants: Sequence[Plant]) -> dict[str, list[str]]:
    """The part of an interface that says what a policy was trained on."""
    names = {_site_hash(plant): plant.name for plant in dict.fromkeys(plants)}
    return {"plant_names": list(names.values()), "plant_hashes": list(names)}


def was_trained_on(interface: Mapping[str, Any], plant: Plant) -> bool | None:
    """None if the interface does not tell."""
    return _site_hash(plant) in interface["plant_hashes"] if "plant_hashes" in interface else None


def _site_hash(plant: Plant) -> str:
    """Of the devices and series. Another name, forecast or episode length makes no other site."""
    digest = hashlib.sha256(json.dumps(as_table(plant.all_devices), default=str).encode())
    is_series = [not each.calendar for each in plant.assembly.network.inputs.values()]
    digest.update(plant.days.values[..., is_series].astype("<f8").tobytes())
    return digest.hexdigest()


def warn_of_other_size(interface: Mapping[str, Any], task: Task) -> None:
    """For a policy of the task's layout, whose scales are about to be converted."""
    if SCALES not in interface:
        return
    ratios = np.divide(task.interface[SCALES], interface[SCALES])
    if interface["episode_steps"] != task.episode_steps:  # a running total grows with the episode
        stocks = task.network.stocks
        names = task.observation_names
        ratios[[name in stocks and not stocks[name].is_store for name in names]] = 1
    entry = int(np.abs(np.log(np.abs(ratios))).argmax())
    if not 1 / MAX_SCALE_FACTOR <= ratios[entry] <= MAX_SCALE_FACTOR:
        warn(
            f"on {task.name}, {task.observation_names[entry].partition('[')[0]} has "
            f"{ratios[entry]:.3g} times the scale that the policy was trained on, so it may score "
            'poorly; try "policy.npz(own_scales=True)", or train on several plants'
        )
