"""Writing a competition's result."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any

import tomli_w

from memg_env.parameters.field_types import as_table
from memg_env.plant.file import plant_files
from memg_env.utils.files import write_files
from memg_experiments.contest.fairness import fairness_warnings
from memg_experiments.contest.rules import (
    Rules,
    commitment_to,
    data_hash,
)
from memg_experiments.run_options.control import control_facts, control_note
from memg_experiments.run_options.forecasts import forecast_facts
from memg_experiments.scoring.arena import Arena, Game, Job, Outcomes
from memg_experiments.scoring.controllers import ORACLE
from memg_experiments.scoring.report import Report
from memg_experiments.scoring.scoreboard import Scoreboard
from memg_experiments.utils.output import as_csv, as_json

FILES = ("result.json", "actions.jsonl", "episodes.csv", "report.html", "competition.toml")
PACKAGES = ("memg-env", "numpy", "numba", "pandas", "pyomo", "highspy", "gymnasium")


def entry_key(name: str) -> str:
    """Its name among the controllers, where "idle" and "oracle" are taken."""
    return f"{name} (entry)" if name in ("idle", ORACLE) else name


def portable_rules(rules: Rules, folder: Path, arenas: list[Arena]) -> dict[str, bytes]:
    """The competition file, with copies of all that it names."""
    files: dict[str, bytes] = {}
    stages = []
    for number, (stage, arena) in enumerate(zip(rules.plants, arenas, strict=True), start=1):
        files |= plant_files(arena.plant, f"plant-{number}")
        stage = stage.replace(plant=f"plant-{number}.toml")
        if stage.private_series is not None:
            source = folder / stage.private_series
            stage = stage.replace(private_series=f"private-{number}{source.suffix}")
            files[str(stage.private_series)] = source.read_bytes()
        stages.append(stage)
    fields = {"format": rules.format, **as_table(rules.replace(plants=tuple(stages)))}
    return files | {"competition.toml": tomli_w.dumps(fields).encode()}


def save_result(
    out: Path,
    rules: Rules,
    folder: Path,
    public: bool,
    job: Job,
    journal: Outcomes,
    digests: Mapping[str, str],
) -> dict[str, Any]:
    if public:  # nothing private may get into a public round's result
        rules = rules.without_private()
    board, digest = Scoreboard(job, journal), hashlib.sha256()
    for line in _action_lines(job, journal):
        digest.update(line)
    result = summarise(rules, public, board, list(digests), digest.hexdigest())
    for name, code_hash in digests.items():
        result["entries"][name]["code_hash"] = code_hash
    result["versions"] = {package: version(package) for package in PACKAGES}
    facts = {
        "Commitment": result["commitment"] or "none",
        "SHA-256 of the actions": result["actions_hash"],
    }
    ranked, unfair = list(map(entry_key, digests)), fairness_warnings(rules, public, job.arenas)
    page = Report(board, journal).html(rules.name, ranked, facts, unfair)
    files: dict[str, Any] = portable_rules(rules, folder, job.arenas)
    files["actions.jsonl"] = _action_lines(job, journal)
    files["episodes.csv"] = as_csv(board.labelled_episodes)
    write_files(out, files | {"report.html": page, "result.json": as_json(result).encode()})
    return result


def games_of(job: Job) -> Iterator[Game]:
    for index, arena in enumerate(job.arenas):
        for name, episode in product(job.controllers, arena.chosen):
            yield Game(index, name, episode)


def _action_lines(job: Job, journal: Outcomes) -> Iterator[bytes]:
    for game in games_of(job):
        if game.controller not in ("idle", ORACLE):
            outcome = journal[game]
            line = game._asdict() | {"fault": outcome.fault, "actions": outcome.actions.tolist()}
            yield json.dumps(line, separators=(",", ":")).encode() + b"\n"


def summarise(
    rules: Rules, public: bool, board: Scoreboard, names: list[str], actions_hash: str
) -> dict[str, Any]:
    arenas, own_names = board.job.arenas, {entry_key(name): name for name in names}
    faults = board.episodes.groupby("controller")["fault"].sum()
    return {
        "format": rules.format,
        "name": rules.name,
        "round": "public" if public else "private",
        "commitment": rules.commitment if public else commitment_to(rules, arenas),
        "episodes": sum(len(arena.chosen) for arena in arenas),
        "plants": [
            {"name": a.plant.name, "plant_hash": a.plant.fingerprint, "data_hash": data_hash(a)}
            for a in arenas
        ],
        **forecast_facts(arena.plant for arena in arenas),
        **control_facts(board.job.control),
        **control_note(board.job.control),
        "actions_hash": actions_hash,
        "references": {name: {"cost": board.figures(name)["cost"]} for name in ("idle", ORACLE)},
        **board.doubts,
        "warnings": [*board.doubts["warnings"], *fairness_warnings(rules, public, arenas)],
        "entries": {
            own_names[key]: {
                "rank": rank,
                **board.figures(key),
                "faults": int(faults[key]),
                "first_faults": board.faults[key],
            }
            for key, rank in board.ranks(list(own_names)).items()
        },
    }
