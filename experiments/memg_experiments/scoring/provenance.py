"""What a reader needs in order to repeat a run."""

from importlib.metadata import version
from pathlib import Path

from memg_experiments.run_options.control import spelt
from memg_experiments.scoring.arena import Arena, Job


def provenance(job: Job) -> dict[str, str]:
    facts = {
        "memg-env": version("memg-env"),
        "Seed": str(job.seed),
        "The oracle's time limit": f"{job.time_limit_s:g} s an episode",
    }
    if job.control:
        facts["Control"] = spelt(job.control)
    names = [arena.plant.name for arena in job.arenas]  # a competition's may repeat
    for place, (name, arena) in enumerate(zip(names, job.arenas, strict=True), start=1):
        label = f"{name} {place}" if names.count(name) > 1 else name
        facts[f"Options on {label}"] = _options(arena)
        facts[f"Fingerprint of {label}"] = arena.plant.fingerprint
    for name, controller in job.controllers.items():
        if isinstance(controller, str | Path) and str(controller) != name:
            facts[f"Controller {name}"] = str(controller)
    return facts


def _options(arena: Arena) -> str:
    plant = arena.plant
    options = {
        "split": arena.episodes.split,
        "episodes": f"{len(arena.chosen)} of {len(arena.episodes)}",
        "episode_days": plant.episode_days,
        "step_minutes": plant.step_minutes,
        "forecaster": plant.forecaster,
        "currency": plant.currency,
    }
    return ", ".join(f"{name} = {value}" for name, value in options.items() if value)
