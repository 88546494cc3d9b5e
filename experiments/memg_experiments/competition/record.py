"""Writing a competition's result."""

import codecs
import hashlib
import json
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from memg_env.parameters.field_types import as_table
from memg_env.plant.file import plant_files
from memg_env.utils.files import write_files
from memg_experiments.competition.entry import Entry
from memg_experiments.competition.fairness import code_remarks, round_warnings, score_remark
from memg_experiments.competition.rounds import Round
from memg_experiments.competition.rules import FORMAT, Rules, commitment_to, data_hash
from memg_experiments.evaluation.controllers import ORACLE
from memg_experiments.evaluation.job import EpisodeResults, EvaluationSet, Job
from memg_experiments.evaluation.report import Report
from memg_experiments.evaluation.run_options import config_facts, control_note
from memg_experiments.evaluation.scoreboard import Scoreboard
from memg_experiments.utils.output import as_csv, as_json

LEADERBOARD = "leaderboard.csv"
FILES = (
    "result.json",
    LEADERBOARD,
    "actions.jsonl",
    "episodes.csv",
    "report.html",
    "competition.toml",
)
KEY_FIELDS = ("arena", "controller", "episode")  # an `EpisodeKey` in actions.jsonl
PACKAGES = ("memg-env", "numpy", "numba", "pandas", "pyomo", "highspy", "gymnasium")


def entry_key(name: str) -> str:
    """Its name among the controllers, where "idle" and "oracle" are taken."""
    return f"{name} (entry)" if name in ("idle", ORACLE) else name


def portable_rules(rules: Rules, folder: Path, eval_sets: list[EvaluationSet]) -> dict[str, bytes]:
    """The competition file, with copies of all that it names."""
    files: dict[str, bytes] = {}
    stages = []
    for number, (stage, eval_set) in enumerate(zip(rules.plants, eval_sets, strict=True), start=1):
        files |= plant_files(eval_set.plant, f"plant-{number}")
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
    round_: Round,
    job: Job,
    results: EpisodeResults,
    entries: Mapping[str, Entry],
    not_played: Mapping[str, str],
) -> dict[str, Any]:
    # Nothing private may get into a public round's result.
    rules = round_.rules.without_private() if round_.public else round_.rules
    board, digest = Scoreboard(job, results), hashlib.sha256()
    for line in _action_lines(job, results):
        digest.update(line)
    result = summarise(rules, round_.public, board, list(entries), digest.hexdigest())
    confinement = next(iter(entries.values())).conditions.sandbox.kind
    remarks = _annotate(result["entries"], entries, job.eval_sets)
    unfair = round_warnings(rules, round_.public, job.eval_sets, confinement != "none")
    result |= {
        "warnings": [*result["warnings"], *unfair],
        "not_played": dict(not_played),
        "confinement": confinement,
        "release": version("memg-env"),
        "versions": {package: version(package) for package in PACKAGES},
    }
    facts = {
        "Commitment": result["commitment"] or "none",
        "SHA-256 of the actions": result["actions_hash"],
        "Confinement of the entries": confinement,
    }
    notes = [*unfair, *remarks, *(f"Not played: {n}: {why}." for n, why in not_played.items())]
    page = Report(board, results).html(rules.name, list(map(entry_key, entries)), facts, notes)
    files: dict[str, Any] = portable_rules(rules, round_.folder, job.eval_sets)
    files["actions.jsonl"] = _action_lines(job, results)
    files["episodes.csv"] = as_csv(board.labelled_episodes)
    files[LEADERBOARD] = leaderboard_csv(result)
    write_files(out, files | {"report.html": page, "result.json": as_json(result).encode()})
    return result


def _annotate(
    rows: dict[str, Any], entries: Mapping[str, Entry], eval_sets: list[EvaluationSet]
) -> list[str]:
    """Add to each row what a replay cannot tell. Returns the remarks as sentences."""
    on_code = code_remarks({name: entry.submission for name, entry in entries.items()})
    for name, row in rows.items():
        remarks = [*on_code[name], *filter(None, [score_remark(row["score"], eval_sets)])]
        entry = entries[name]
        row |= {
            "submission": entry.submission.source,
            "code_hash": entry.code_hash,
            "remarks": remarks,
        }
    return [f"{name}: {remark}." for name, row in rows.items() for remark in row["remarks"]]


def leaderboard_csv(result: Mapping[str, Any]) -> bytes:
    """A row for each submission, played or not. `submission` is never taken for a number."""
    figures = ["score", "score_low", "score_high", "cost"]
    rows = [
        {**row, "entry": name, "remarks": "; ".join([*row["remarks"], *row["first_faults"][:1]])}
        for name, row in result["entries"].items()
    ]
    rows += [
        {"entry": source, "submission": source, "remarks": f"not played: {reason}"}
        for source, reason in result["not_played"].items()
    ]
    table = pd.DataFrame(
        rows, columns=["entry", "submission", "rank", *figures, "faults", "remarks"]
    )
    kinds = {"rank": "Int64", "faults": "Int64"} | dict.fromkeys(figures, "float")
    content = as_csv(table.astype(kinds), "%.8g")
    return content if content.isascii() else codecs.BOM_UTF8 + content  # Excel needs the mark


def _action_lines(job: Job, results: EpisodeResults) -> Iterator[bytes]:
    for key in job.episode_keys():
        if key.controller not in ("idle", ORACLE):
            result = results[key]
            line = dict(zip(KEY_FIELDS, key, strict=True))
            line |= {"fault": result.fault, "actions": result.actions.tolist()}
            yield json.dumps(line, separators=(",", ":")).encode() + b"\n"


def summarise(
    rules: Rules, public: bool, board: Scoreboard, names: list[str], actions_hash: str
) -> dict[str, Any]:
    eval_sets, own_names = board.job.eval_sets, {entry_key(name): name for name in names}
    faults = board.episodes.groupby("controller")["fault"].sum()
    return {
        "format": FORMAT,
        "name": rules.name,
        "round": "public" if public else "private",
        "commitment": rules.commitment if public else commitment_to(rules, eval_sets),
        "episodes": sum(len(eval_set.chosen) for eval_set in eval_sets),
        "plants": [
            {"name": a.plant.name, "plant_hash": a.plant.fingerprint, "data_hash": data_hash(a)}
            for a in eval_sets
        ],
        **config_facts(board.job.config, board.job.plants),
        **control_note(board.job.config.control),
        "actions_hash": actions_hash,
        "references": {name: {"cost": board.figures(name)["cost"]} for name in ("idle", ORACLE)},
        **board.warning_facts,
        "entries": {
            own_names[key]: {
                "rank": rank,
                **board.figures(key),
                "faults": int(faults[key]),
                "first_faults": board.faults[key],
                **_on_each_plant(board, key),
            }
            for key, rank in board.ranks(list(own_names)).items()
        },
    }


def _on_each_plant(board: Scoreboard, key: str) -> dict[str, Any]:
    """In the order of the result's plants, if there are several. Each cost is in its currency."""
    figures = [board.figures(key, index) for index in range(len(board.job.eval_sets))]
    rows = [{"score": each["score"], "cost": each["cost"]} for each in figures]
    return {"plants": rows} if len(rows) > 1 else {}
