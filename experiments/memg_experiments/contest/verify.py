"""Checking a competition's result without the entries' code."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from memg_env import InputError
from memg_env.utils.files import read_bytes
from memg_env.utils.limits import MAX_TABLE_BYTES
from memg_experiments.contest.fairness import fairness_warnings
from memg_experiments.contest.record import entry_key, games_of, summarise
from memg_experiments.contest.rules import (
    FORMAT,
    private_arenas,
    public_arenas,
    read_rules,
)
from memg_experiments.run_options.control import read_control
from memg_experiments.scoring.arena import UNPROVEN, Game, Job, Outcome, Outcomes
from memg_experiments.scoring.controllers import ORACLE, name_controllers
from memg_experiments.scoring.runner import Runner
from memg_experiments.scoring.scoreboard import Scoreboard
from memg_experiments.utils.output import as_json

NOTES = ("forecast_note", "control_note")
# Times and wordings, and whatever else a replay cannot confirm.
NOT_COMPARED = {"decision_ms", "code_hash", "warnings", "unreachable_episodes", *NOTES}
OMITTED = {"forecaster": "default", "control": None}  # what these are if a result lacks them


class _Recorded:
    """Plays back whatever actions it was last given."""

    actions: Iterator[Any] = iter(())

    def act(self, observation: object) -> Any:
        return next(self.actions)


def verify(result: str | os.PathLike[str]) -> dict[str, Any]:
    """Check a competition's result without the entries' code, and return result.json's content.

    It replays the recorded actions, solves the episodes anew and compares every figure. Any
    difference raises `InputError`.

    ## Arguments
    - `result`: the folder that `compete` wrote, or its result.json.
    """
    path = Path(result) / "result.json" if Path(result).is_dir() else Path(result)
    try:
        claimed = json.loads(read_bytes(path, MAX_TABLE_BYTES))
        if (version := claimed["format"]) not in range(1, FORMAT + 1):
            raise InputError(f"this release reads formats up to {FORMAT}, not {version!r}")
        found, unfair = _replayed(path.parent, claimed)
        _compare("", OMITTED | found, OMITTED | claimed)
    except InputError as error:
        raise InputError(f"{path} does not verify: {error}") from None
    except (ValueError, LookupError, TypeError, AttributeError, OSError) as error:
        raise InputError(f"{path} does not verify: it is damaged ({error!r:.100})") from None
    notes = {note: found[note] for note in NOTES if note in found}
    # An earlier release, or whoever edited the file, may have left a warning out.
    if lacking := [line for line in unfair if line not in claimed.get("warnings", ())]:
        notes["warnings"] = [*claimed.get("warnings", ()), *lacking]
    return dict(claimed) | notes


def _replayed(folder: Path, claimed: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The result as the recorded actions give it, and the warnings on its fairness."""
    rules, public = read_rules(folder / "competition.toml"), claimed["round"] == "public"
    arenas = (public_arenas if public else private_arenas)(rules, folder)
    names = sorted(claimed["entries"])
    player, digest = _Recorded(), hashlib.sha256()
    players = name_controllers(dict.fromkeys(map(entry_key, names), player))
    control = read_control(rules.control, [arena.plant for arena in arenas])
    job = Job(arenas, players, rules.seed, control=control)
    journal: Outcomes = {}
    with (
        closing(Runner(job)) as runner,
        (folder / "actions.jsonl").open("rb") as lines,
    ):
        for line in lines:
            digest.update(line)
            record = json.loads(line)
            game = Game(*(record[field] for field in Game._fields))
            player.actions = iter(record["actions"])
            # Scores need no actions, and the journal would hold them all in memory.
            outcome = replace(runner.play(game), actions=np.empty((1, 0)))
            journal[game] = replace(outcome, fault=record["fault"])
        optima = _claimed_optima(folder)
        for game in games_of(job):
            if game.controller == "idle":
                journal[game] = runner.play(game)
            elif game.controller == ORACLE:
                journal[game] = _reconciled(runner.play(game), *next(optima))
        summary = summarise(rules, public, Scoreboard(job, journal), names, digest.hexdigest())
    if "unproven_episodes" not in claimed:  # the first results had no such count
        del summary["unproven_episodes"]
    return json.loads(as_json(summary)), fairness_warnings(rules, public, arenas)


def _claimed_optima(folder: Path) -> Iterator[tuple[float, float]]:
    """The oracle's cost and bound in each episode."""
    table = pd.read_csv(folder / "episodes.csv", dtype={"controller": str})
    rows = table[table["controller"] == ORACLE]
    yield from zip(rows["cost"], rows["bound"].fillna(-np.inf), strict=True)
    raise LookupError("episodes.csv lacks some of the oracle's episodes")


def _reconciled(found: Outcome, cost: float, bound: float) -> Outcome:
    """A solve that reaches its time limit ends elsewhere on another machine.

    So a claimed cost stands if what is found here does not contradict it.
    """
    rounding = 2e-6 * sum(map(abs, found.items.values()))
    was_proven = bound >= cost - rounding
    if was_proven and UNPROVEN not in found.doubts:
        return found
    if cost < found.extras["bound"] - rounding or bound > found.cost + rounding:
        raise InputError(
            f"it claims an optimum from {bound:g} to {cost:g} in an episode in which that is "
            f"from {found.extras['bound']:g} to {found.cost:g}"
        )
    return replace(found, cost=cost, doubts={} if was_proven else {UNPROVEN: ""})


def _compare(place: str, found: Any, claimed: Any) -> None:
    if isinstance(found, dict):
        for key in (key for key in found if key not in NOT_COMPARED):
            _compare(f"{place}.{key}".lstrip("."), found[key], claimed[key])
    elif isinstance(found, list) and isinstance(claimed, list) and len(found) == len(claimed):
        for index, pair in enumerate(zip(found, claimed, strict=True)):
            _compare(f"{place}[{index}]", *pair)
    elif not _agrees(found, claimed, 0.0 if place.endswith("cost") else 1.0):
        raise InputError(f"{place} is {claimed!r}, but the replay gives {found!r}")


def _agrees(found: Any, claimed: Any, least_size: float) -> bool:
    if isinstance(found, float):
        return abs(found - claimed) <= 1e-6 * max(abs(found), least_size) + 1e-12
    return found == claimed
