"""What several plants must share to be played by one agent, and how its policy records them."""

from collections.abc import Mapping, Sequence
from typing import Any

from memg_env.errors import InputError
from memg_env.plant import Plant
from memg_env.task import Task

SCALES = "observation_scales"
TRAINED_ON = ("plant_names", "plant_hashes")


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
    ]
    for kind, names in ("action", actions), ("observation", task.observation_names):
        facts += [(f"{kind} {entry}", name) for entry, name in enumerate([*names, "missing"])]
    return facts


def shared_interface(interface: Mapping[str, Any], plants: Sequence[Plant]) -> dict[str, Any]:
    """One plant's interface, for an agent that reads each of `plants` in that plant's own scales.

    It has no scales, so a release that would convert them cannot play the policy.
    """
    names = {plant.fingerprint: plant.name for plant in plants}
    shared = {key: value for key, value in interface.items() if key != SCALES}
    return shared | {"plant_names": list(names.values()), "plant_hashes": list(names)}
