"""A competition's result: writing it, and checking it without the entries' code."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from memg_env import InputError
from memg_env.fields import as_table
from memg_env.files import read_bytes, write_files
from memg_env.limits import MAX_TABLE_BYTES
from memg_env.plant.file import plant_files
from memg_experiments.contest.rules import (
    Rules,
    commitment_to,
    data_hash,
    private_arenas,
    public_arenas,
    read_rules,
)
from memg_experiments.output import as_csv, as_json
from memg_experiments.scoring.arena import Arena, Game, Job
from memg_experiments.scoring.controllers import ORACLE, name_controllers
from memg_experiments.scoring.report import Report
from memg_experiments.scoring.runner import Runner
from memg_experiments.scoring.scoreboard import Scoreboard
from memg_experiments.scoring.stores import Journal

FORMAT = 1
FILES = ("result.json", "actions.jsonl", "episodes.csv", "report.html", "competition.toml")
PACKAGES = ("memg-env", "numpy", "numba", "pandas", "pyomo", "highspy", "gymnasium")
MEASURED = {"decision_ms", "code_hash"}  # what a replay cannot confirm


def entry_key(name: str) -> str:
    """So that an entry may be called like a reference."""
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
    fields = {"format": 1, **as_table(rules.replace(plants=tuple(stages)))}
    return files | {"competition.toml": tomli_w.dumps(fields).encode()}


def save_result(
    out: Path,
    rules: Rules,
    folder: Path,
    public: bool,
    job: Job,
    journal: Journal,
    digests: Mapping[str, str],
) -> dict[str, Any]:
    if public:  # nothing private may get into a public round's result
        stages = tuple(stage.replace(private_series=None) for stage in rules.plants)
        rules = rules.replace(secret=None, plants=stages)
    board, digest = Scoreboard(job, journal), hashlib.sha256()
    for line in _action_lines(job, journal):
        digest.update(line)
    result = _summary(rules, public, board, list(digests), digest.hexdigest())
    for name, code_hash in digests.items():
        result["entries"][name]["code_hash"] = code_hash
    result["versions"] = {package: version(package) for package in PACKAGES}
    facts = {
        "Commitment": result["commitment"] or "none",
        "SHA-256 of the actions": result["actions_hash"],
    }
    page = Report(board, journal).html(rules.name, list(map(entry_key, digests)), facts)
    files: dict[str, Any] = portable_rules(rules, folder, job.arenas)
    files |= {"actions.jsonl": _action_lines(job, journal), "episodes.csv": as_csv(board.episodes)}
    write_files(out, files | {"report.html": page, "result.json": as_json(result).encode()})
    return result


def _games(job: Job) -> Iterator[Game]:
    for index, arena in enumerate(job.arenas):
        yield from (
            Game(index, name, episode) for name in job.controllers for episode in arena.chosen
        )


def _action_lines(job: Job, journal: Journal) -> Iterator[bytes]:
    for game in _games(job):
        if game.controller not in ("idle", ORACLE):
            outcome = journal[game]
            line = game._asdict() | {"fault": outcome.fault, "actions": outcome.actions.tolist()}
            yield json.dumps(line, separators=(",", ":")).encode() + b"\n"


def _summary(
    rules: Rules, public: bool, board: Scoreboard, names: list[str], actions_hash: str
) -> dict[str, Any]:
    arenas, own_names = board.job.arenas, {entry_key(name): name for name in names}
    faults = board.episodes.groupby("controller")["fault"].sum()
    return {
        "format": FORMAT,
        "name": rules.name,
        "round": "public" if public else "private",
        "commitment": rules.commitment if public else commitment_to(rules, arenas),
        "episodes": sum(len(arena.chosen) for arena in arenas),
        "plants": [
            {"name": a.plant.name, "plant_hash": a.plant.fingerprint, "data_hash": data_hash(a)}
            for a in arenas
        ],
        "actions_hash": actions_hash,
        "references": {name: {"cost": board.figures(name)["cost"]} for name in ("idle", ORACLE)},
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


class _Recorded:
    """Plays back whatever actions it was last given."""

    actions: Iterator[Any] = iter(())

    def act(self, observation: object) -> Any:
        return next(self.actions)


def verify(result: str | os.PathLike[str]) -> dict[str, Any]:
    """Replay a result's actions and solve its episodes anew; return it if every figure agrees.

    `result` is the folder, or its result.json. Any difference raises `InputError`.
    """
    path = Path(result) / "result.json" if Path(result).is_dir() else Path(result)
    try:
        claimed = json.loads(read_bytes(path, MAX_TABLE_BYTES))
        if claimed["format"] != FORMAT:
            raise InputError(f"this release reads format {FORMAT}, not {claimed['format']!r}")
        _compare("", _replayed(path.parent, claimed), claimed)
    except InputError as error:
        raise InputError(f"{path} does not verify: {error}") from None
    except (ValueError, LookupError, TypeError, AttributeError, OSError) as error:
        raise InputError(f"{path} does not verify: it is damaged ({error!r:.100})") from None
    return dict(claimed)


def _replayed(folder: Path, claimed: dict[str, Any]) -> dict[str, Any]:
    rules, public = read_rules(folder / "competition.toml"), claimed["round"] == "public"
    arenas, names = (
        (public_arenas if public else private_arenas)(rules, folder),
        sorted(claimed["entries"]),
    )
    player, digest = _Recorded(), hashlib.sha256()
    job = Job(arenas, name_controllers(dict.fromkeys(map(entry_key, names), player)), rules.seed)
    with (
        closing(Journal(None, {})) as journal,
        closing(Runner(job)) as runner,
        (folder / "actions.jsonl").open("rb") as lines,
    ):
        for line in lines:
            digest.update(line)
            record = json.loads(line)
            game, player.actions = (
                Game(*(record[field] for field in Game._fields)),
                iter(record["actions"]),
            )
            journal[game] = replace(
                runner.play(game), fault=record["fault"], actions=np.empty((1, 0))
            )
        for game in _games(job):
            if game.controller in ("idle", ORACLE):
                journal[game] = runner.play(game)
        summary = _summary(rules, public, Scoreboard(job, journal), names, digest.hexdigest())
    return dict(json.loads(as_json(summary)))


def _compare(place: str, found: Any, claimed: Any) -> None:
    if isinstance(found, dict):
        for key in (key for key in found if key not in MEASURED):
            _compare(f"{place}.{key}".lstrip("."), found[key], claimed[key])
    elif isinstance(found, list) and len(found) == len(claimed):
        for index, pair in enumerate(zip(found, claimed, strict=True)):
            _compare(f"{place}[{index}]", *pair)
    elif found != claimed and not (
        isinstance(found, float) and abs(found - claimed) <= 1e-6 * max(abs(found), 1)
    ):
        raise InputError(f"{place} is {claimed!r}, but the replay gives {found!r}")
