"""Checking a competition's result without the entries' code."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from memg_baselines.episode import Schedule
from memg_env import InputError
from memg_env.utils.errors import MAX_TABLE_BYTES
from memg_env.utils.files import read_bytes
from memg_experiments.competition.fairness import round_warnings
from memg_experiments.competition.formats import figures_before_format_3
from memg_experiments.competition.protocol import printable
from memg_experiments.competition.record import (
    KEY_FIELDS,
    LEADERBOARD,
    entry_key,
    leaderboard_csv,
    summarise,
)
from memg_experiments.competition.rules import (
    FORMAT,
    Rules,
    private_sets,
    public_sets,
    read_rules,
)
from memg_experiments.evaluation.controllers import ORACLE
from memg_experiments.evaluation.job import UNPROVEN, EpisodeKey, EpisodeResult, EpisodeResults, Job
from memg_experiments.evaluation.naming import name_controllers
from memg_experiments.evaluation.runner import Runner
from memg_experiments.evaluation.scoreboard import Scoreboard
from memg_experiments.utils.output import as_json

NOTES = ("forecast_note", "control_note")
# Times and wordings, and whatever else a replay cannot confirm.
NOT_COMPARED = {"decision_ms", "warnings", "unreachable_episodes", *NOTES}
OMITTED = {"forecaster": "default", "control": None}  # what these are if a result lacks them


def verify(result: str | os.PathLike[str]) -> dict[str, Any]:
    """Check a competition's result without the entries' code, and return result.json's content.

    It replays the recorded actions, solves the episodes anew and compares every figure. Any
    difference raises `InputError`. If another release made the result, the error names that one,
    since a fault that was mended in between may be the cause.

    ## Arguments
    - `result`: the folder that `compete` wrote, or its result.json.
    """
    path = Path(result) / "result.json" if Path(result).is_dir() else Path(result)
    folder = path.parent
    with _reporting(f"{path} does not verify: "):
        claimed = json.loads(read_bytes(path, MAX_TABLE_BYTES))
        if (format_ := claimed["format"]) not in range(1, FORMAT + 1):
            raise InputError(f"this release reads formats up to {FORMAT}, not {format_!r}")
        rules, table = read_rules(folder / "competition.toml"), _stored_episodes(folder, claimed)
        _check_files_agree(folder, claimed, rules, table)
        release = printable(claimed["versions"]["memg-env"])[:40]
    if format_ == FORMAT and release == version("memg-env"):
        verdict = _reporting(f"{path} does not verify: ")
    else:
        verdict = _reporting(
            f"{path} was made by memg-env {release}, and this release cannot confirm it: ",
            ". Its files agree with each other, and mended faults have changed some figures "
            f"between the releases (see CHANGELOG.md). To check it, run --verify with {release}.",
        )
    with verdict:
        found, episodes, unfair = _replayed(folder, rules, claimed, table)
        notes = {note: found[note] for note in NOTES if note in found}
        if format_ < 3:  # its figures follow from its table, by the methods of its time
            _compare_episodes(episodes, table)
            rows = {
                name: {figure: row[figure] for figure in ("score", "first_faults")}
                for name, row in found["entries"].items()
            }
            found |= {"format": format_, "references": {}, "entries": rows}
        _compare("", OMITTED | found, OMITTED | claimed)
    # An earlier release, or whoever edited the file, may have left a warning out.
    if lacking := [line for line in unfair if line not in claimed.get("warnings", ())]:
        notes["warnings"] = [*claimed.get("warnings", ()), *lacking]
    return dict(claimed) | notes


@contextmanager
def _reporting(before: str, after: str = "") -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{before}{error}{after}") from None
    except (ValueError, LookupError, TypeError, AttributeError, OSError) as error:
        raise InputError(f"{before}it is damaged ({error!r:.100})") from None


def _stored_episodes(folder: Path, claimed: dict[str, Any]) -> pd.DataFrame:
    """With each controller under its own name, which the file may have guarded by an apostrophe."""
    table = pd.read_csv(
        folder / "episodes.csv", converters={"controller": str}, float_precision="round_trip"
    )
    keys = set(map(entry_key, claimed["entries"]))
    names = {f"'{key}": key for key in keys if f"'{key}" not in keys}
    return table.assign(controller=table["controller"].map(lambda name: names.get(name, name)))


def _check_files_agree(
    folder: Path, claimed: dict[str, Any], rules: Rules, table: pd.DataFrame
) -> None:
    """This holds whatever the release, as it needs no plant."""
    with (folder / "actions.jsonl").open("rb") as actions:
        if hashlib.file_digest(actions, "sha256").hexdigest() != claimed["actions_hash"]:
            raise InputError("actions_hash is not that of actions.jsonl")
    if claimed["format"] < 3:
        found = json.loads(as_json(figures_before_format_3(claimed, table, rules.seed)))
        if found["entries"].keys() != set(map(entry_key, claimed["entries"])):
            raise InputError("episodes.csv has other entries")
        found["entries"] = {name: found["entries"][entry_key(name)] for name in claimed["entries"]}
        _compare("", found, claimed, "episodes.csv")
    elif claimed["release"] != claimed["versions"]["memg-env"]:
        raise InputError("it names two releases")
    elif (folder / LEADERBOARD).read_bytes() != leaderboard_csv(claimed):
        raise InputError(f"{LEADERBOARD} and result.json differ")


def _compare_episodes(found: pd.DataFrame, claimed: pd.DataFrame) -> None:
    figures = claimed.select_dtypes(["number", "bool"]).columns.drop(["decision_ms"])
    for name, rows in claimed.groupby("controller", sort=False):
        # Several schedules may be optimal, so only the oracle's cost must be the same.
        for figure in ["cost"] if name == ORACLE else figures.intersection(found.columns):
            theirs = rows[figure].to_numpy(float)
            ours = found.loc[found["controller"] == name, figure].to_numpy(float)
            rounding = 2e-6 * claimed[figure].astype(float).abs().max() + 1e-9
            for index in np.flatnonzero(~np.isclose(ours, theirs, 0, rounding, equal_nan=True)):
                raise InputError(
                    f"{name}'s {figure} in episode {rows['episode'].iloc[index]} is "
                    f"{theirs[index]:.7g}, but the replay gives {ours[index]:.7g}"
                )


def _replayed(
    folder: Path, rules: Rules, claimed: dict[str, Any], table: pd.DataFrame
) -> tuple[dict[str, Any], pd.DataFrame, list[str]]:
    """The result and its episodes as the recorded actions give them, and the round's warnings."""
    public = claimed["round"] == "public"
    eval_sets = (public_sets if public else private_sets)(rules, folder)
    names = sorted(claimed["entries"])
    recorded = Schedule([])
    controllers = name_controllers(dict.fromkeys(map(entry_key, names), recorded))
    job = Job(eval_sets, controllers, rules.seed, config=rules.config)
    results: EpisodeResults = {}
    with (
        closing(Runner(job)) as runner,
        (folder / "actions.jsonl").open("rb") as lines,
    ):
        for line in lines:
            record = json.loads(line)
            key = EpisodeKey(*(record[field] for field in KEY_FIELDS))
            recorded.actions = record["actions"]
            # Scores need no actions, and `results` would hold them all in memory.
            result = replace(runner.run(key), actions=np.empty((1, 0)))
            results[key] = replace(result, fault=record["fault"])
        optima = _claimed_optima(table)
        for key in job.episode_keys():
            if key.controller == "idle":
                results[key] = runner.run(key)
            elif key.controller == ORACLE:
                results[key] = _reconciled(runner.run(key), *next(optima))
        board = Scoreboard(job, results)
        summary = summarise(rules, public, board, names, claimed["actions_hash"])
    if "unproven_episodes" not in claimed:  # the first results had no such count
        del summary["unproven_episodes"]
    unfair = round_warnings(rules, public, eval_sets, claimed.get("confinement") != "none")
    return json.loads(as_json(summary)), board.episodes, unfair


def _claimed_optima(table: pd.DataFrame) -> Iterator[tuple[float, float]]:
    """The oracle's cost and bound in each episode."""
    rows = table[table["controller"] == ORACLE]
    yield from zip(rows["cost"], rows["bound"].fillna(-np.inf), strict=True)
    raise LookupError("episodes.csv lacks some of the oracle's episodes")


def _reconciled(found: EpisodeResult, cost: float, bound: float) -> EpisodeResult:
    """A solve that reaches its time limit ends elsewhere on another machine.

    So a claimed cost stands if what is found here does not contradict it.
    """
    rounding = 2e-6 * sum(map(abs, found.items.values()))
    # In a shortage, even a proven bound lies lower by the worth of the env's rounding.
    allowance = 0.0 if UNPROVEN in found.warnings else found.cost - found.extras["bound"]
    was_proven = bound >= cost - allowance - rounding
    if was_proven and UNPROVEN not in found.warnings:
        return found
    if cost < found.extras["bound"] - rounding or bound > found.cost + rounding:
        raise InputError(
            f"it claims an optimum from {bound:g} to {cost:g} in an episode in which that is "
            f"from {found.extras['bound']:g} to {found.cost:g}"
        )
    return replace(found, cost=cost, warnings={} if was_proven else {UNPROVEN: ""})


def _compare(place: str, found: Any, claimed: Any, source: str = "the replay") -> None:
    if isinstance(found, dict):
        for key in (key for key in found if key not in NOT_COMPARED):
            _compare(f"{place}.{key}".lstrip("."), found[key], claimed[key], source)
    elif isinstance(found, list) and isinstance(claimed, list) and len(found) == len(claimed):
        for index, pair in enumerate(zip(found, claimed, strict=True)):
            _compare(f"{place}[{index}]", *pair, source)
    elif not _agrees(found, claimed, 0.0 if place.endswith("cost") else 1.0):
        raise InputError(f"{place} is {claimed!r}, but {source} gives {found!r}")


def _agrees(found: Any, claimed: Any, least_size: float) -> bool:
    if isinstance(found, float):
        return abs(found - claimed) <= 1e-6 * max(abs(found), least_size) + 1e-12
    return found == claimed
