"""The plants of one benchmark: their names, their currency, and which a policy was trained on."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from memg_env import InputError, Plant
from memg_env.agent.policy_spec import PolicySpec
from memg_env.envs.interfaces import was_trained_on
from memg_env.plant.downloaded import DOWNLOADED, family_of
from memg_env.plant.file import PlantLike, load_plants
from memg_experiments.evaluation.job import Job

TRAINED_ON = "trained_on"  # the name of an episode's figure


def gather_plants(given: PlantLike | Sequence[PlantLike]) -> list[Plant]:
    """Each site once, under a name of its own.

    Plants that share a name are renamed after their paths, or else numbered by their places.
    """
    items = given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    found = [(item, plant) for item in items for plant in load_plants(item)]
    if not found:
        raise InputError("plant: give at least one")
    if len(found) == 1:
        return [found[0][1]]
    names = Counter(plant.name for _, plant in found)
    plants: dict[tuple[str, str], Plant] = {}
    for place, (item, plant) in enumerate(found, start=1):
        if (key := (plant.name, plant.fingerprint)) in plants:
            raise InputError(f"plant: {plant.name} is given twice, and would count twice")
        if names[plant.name] > 1:
            is_path = isinstance(item, str | os.PathLike) and Path(item).is_file()
            plant = plant.replace(name=str(item) if is_path else f"{plant.name} {place}")
        plants[key] = plant
    return list(plants.values())


def joint_name(plants: Sequence[Plant]) -> str:
    """Their family's name if they are all its sites, and otherwise all their own."""
    names = [plant.name for plant in plants]
    return family_of(names) or ", ".join(names)


def costs_add_up(names: Sequence[str]) -> bool:
    """Only one downloaded family's sites are known to share a currency and an episode's length."""
    families = {name.partition("/")[0] if name in DOWNLOADED else "" for name in names}
    return len(names) == 1 or (len(families) == 1 and "" not in families)


def currency_facts(plants: Sequence[Plant]) -> dict[str, str]:
    """For a result's JSON: the currency, if all the plants name the same."""
    first = plants[0].currency
    return {"currency": first} if first and all(p.currency == first for p in plants) else {}


def trained_on(controller: Any, job: Job, set_index: int) -> dict[str, float]:
    """1 if the controller was trained on the set's plant, and otherwise 0, as an episode's figure.

    There is none if the controller does not record its plants, or if just one plant is involved.
    """
    interface = getattr(controller, "interface", None)
    if not isinstance(interface, Mapping) or "plant_hashes" not in interface:
        return {}
    spec = PolicySpec.read(interface)
    if len(job.eval_sets) == 1 and spec.sizes is not None:
        return {}
    answer = was_trained_on(spec, job.eval_sets[set_index].plant)
    return {} if answer is None else {TRAINED_ON: float(answer)}


def training_notes(episodes: pd.DataFrame) -> list[str]:
    """A sentence for each controller with that figure. A plant counts if any of its runs met it."""
    notes = []
    known = episodes.dropna(subset=TRAINED_ON) if TRAINED_ON in episodes else episodes[:0]
    for name, rows in known.groupby("controller", sort=False):
        met = rows.loc[rows[TRAINED_ON] > 0, "plant"].unique()
        count = rows["plant"].nunique()
        if count == 1:
            notes.append(f"{name} was {'' if len(met) else 'not '}trained on this plant.")
        else:
            which = {0: "none", count: "all"}.get(len(met), ", ".join(met))
            notes.append(f"Of these plants, {name} was trained on {which}.")
    return notes
