"""Preparing a competition: its file, and the entrants' kit."""

import os
import secrets
from pathlib import Path

import tomli_w

from memg_env.plant.file import is_plant_name, load_plants
from memg_env.simulator.config import EnvConfig
from memg_env.utils.files import check_writable, write_files
from memg_experiments.competition.fairness import round_warnings
from memg_experiments.competition.record import portable_rules
from memg_experiments.competition.rules import (
    Limits,
    Rules,
    Stage,
    check_unpredictable,
    commitment_to,
    private_sets,
    read_rules,
)
from memg_experiments.evaluation.forecasters import forecast_facts
from memg_experiments.evaluation.run_options import configured, control_note


def write_rules(plant: str, path: Path, config: EnvConfig) -> None:
    """A new competition file, with a fresh secret. A slip is reported before the file exists."""
    sites = [configured(site, config) for site in load_plants(plant)]
    source = plant if is_plant_name(plant) else os.path.relpath(plant, path.parent)
    stage = Stage(plant=source)
    stage = stage.replace(private_episodes=max(map(stage.private_count, sites)))
    steps = sum(map(stage.private_steps, sites))
    fields = Rules(
        name=path.stem,
        plants=(stage,),
        limits=Limits().with_budget(steps),
        secret=secrets.token_hex(32),
        **config.fields,
    ).model_dump(exclude_none=True)
    heading = "# Keep this file to yourself until the results are out: it holds the secret.\n"
    write_files(path.parent, {path.name: (heading + tomli_w.dumps(fields)).encode()})
    path.chmod(0o600)  # the machine may be shared with the entrants


def write_kit(path: Path, folder: Path) -> tuple[str, list[str]]:
    """Write the public rules, the plants and a working entry.

    Returns the commitment, and the final's warnings, while the rules can still be changed.
    """
    rules = read_rules(path)
    check_unpredictable(rules, path)
    private = private_sets(rules, path.parent)
    commitment = commitment_to(rules, private)
    limits = rules.limits.without_launcher()
    public = rules.without_private().replace(limits=limits, commitment=commitment)
    templates = Path(__file__).with_name("kit")
    check_writable(folder / "entries", ["starter.py"])
    note = forecast_facts(eval_set.plant for eval_set in private).get("forecast_note")
    budget = limits.budget_s and (
        f"Its budget for the final is {limits.budget_s:g} s. Each episode gets an even share: "
        f"{rules.mean_step_s([eval_set.plant for eval_set in private]):.3g} s a step on average."
    )
    notes = [budget, note, control_note(rules.control).get("control_note")]
    template = (templates / "README.md").read_text("utf-8")
    readme = template.format(
        rules=public, commitment=commitment, notes="".join(f"- {n}\n" for n in notes if n)
    )
    write_files(
        folder, portable_rules(public, path.parent, private) | {"README.md": readme.encode()}
    )
    write_files(folder / "entries", {"starter.py": (templates / "starter.py").read_bytes()})
    return commitment, round_warnings(rules, False, private, confined=True)
