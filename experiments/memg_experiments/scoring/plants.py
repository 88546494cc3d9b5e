"""The plants that one benchmark plays."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from memg_env import InputError, Plant
from memg_env.plant.downloaded import DOWNLOADED, family_of
from memg_env.plant.file import PlantLike, load_plants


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
