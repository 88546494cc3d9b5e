"""Preparing a competition: its file, and the entrants' kit."""

import os
from pathlib import Path

import tomli_w

from memg_env.files import check_writable, write_files
from memg_env.plant.file import FORMAT, is_plant_name, load_plants
from memg_experiments.contest.record import portable_rules
from memg_experiments.contest.rules import (
    commitment_to,
    new_rules,
    private_arenas,
    read_rules,
)


def write_rules(plant: str, path: Path) -> None:
    """A new competition file, with a fresh secret."""
    load_plants(plant)
    rules = new_rules(plant if is_plant_name(plant) else os.path.relpath(plant, path.parent))
    fields = {"format": FORMAT, **rules.replace(name=path.stem).model_dump(exclude_none=True)}
    heading = "# Keep this file to yourself until the results are out: it holds the secret.\n"
    write_files(path.parent, {path.name: (heading + tomli_w.dumps(fields)).encode()})


def write_kit(path: Path, folder: Path) -> str:
    """Writes the public rules, the plants and a working entry. Returns the commitment."""
    rules = read_rules(path)
    private = private_arenas(rules, path.parent)
    commitment = commitment_to(rules, private)
    limits = rules.limits.without_launcher()
    public = rules.without_private().replace(limits=limits, commitment=commitment)
    templates = Path(__file__).with_name("kit")
    check_writable(folder / "entries", ["starter.py"])
    readme = (
        (templates / "README.md").read_text("utf-8").format(rules=public, commitment=commitment)
    )
    write_files(
        folder, portable_rules(public, path.parent, private) | {"README.md": readme.encode()}
    )
    write_files(folder / "entries", {"starter.py": (templates / "starter.py").read_bytes()})
    return commitment
