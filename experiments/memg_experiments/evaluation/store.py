"""Outcomes on disk: those of an unfinished run, from which it resumes, and cached optima."""

import json
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from memg_env import InputError
from memg_env.utils.text import shell_quote
from memg_experiments.evaluation.courts import Courts
from memg_experiments.evaluation.digests import digest_of, release_digest, task_digest
from memg_experiments.evaluation.job import UNPROVEN, Arena, Game, Outcome, Outcomes
from memg_experiments.evaluation.runner import Runner
from memg_experiments.user_code.dependencies import READ, changed_files, merged
from memg_experiments.utils.output import locked_folder

# Resuming a run that release 0.2 or an earlier one left unfinished.


def still_valid(
    rows: Mapping[Game, Outcome | None], settings: Mapping[str, Any], runner: Runner
) -> Iterator[tuple[Game, Outcome]]:
    """The stored outcomes that this release confirms. They record neither physics nor data files.

    A controller keeps its episodes on a plant if its code is the same, it acts the same in the last
    of them, and all its stored actions cost the same. The baselines and the oracle have changed.
    """
    job, digests = runner.job, settings.get("controllers") or settings.get("entries", {})
    stored = {game: outcome for game, outcome in rows.items() if outcome}
    for (arena, name), group in groupby(sorted(stored), lambda game: game[:2]):
        games, spec = list(group), job.specs.get(name)
        is_same = spec and (
            name == "idle" or (not spec.is_ours and spec.digest == digests.get(name))
        )
        if not is_same:
            continue
        courts = Courts(job.arenas[arena], job.control)
        again, before = runner.play(games[-1]).actions, stored[games[-1]].actions
        acts_the_same = again.shape == before.shape and np.allclose(again, before)
        if acts_the_same and all(_costs_the_same(courts, g.episode, stored[g]) for g in games):
            yield from ((game, stored[game]) for game in games)


def _costs_the_same(courts: Courts, episode: int, outcome: Outcome) -> bool:
    env = courts.env_for(outcome.actions[0])
    env.reset(options={"episode": episode})
    cost = sum(env.step(action)[-1]["cost"] for action in outcome.actions)
    return bool(np.isclose(cost, outcome.cost, rtol=1e-9, atol=0))


FORMAT = 2
UNFINISHED = "unfinished.sqlite"
COMMIT_EVERY_S = 1.0  # a commit waits for the disk, which can take longer than a quick episode
DISK_ERRORS = (
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_READONLY,
)


class OutcomeStore:
    """Outcomes and notes by key, in an SQLite file."""

    def __init__(self, path: Path | None) -> None:
        self._rows = sqlite3.connect(path or ":memory:", timeout=30)
        self._pending: dict[str, tuple[str, bytes | None]] = {}
        self._committed_at = time.monotonic()
        try:
            self._rows.execute("PRAGMA journal_mode = DELETE")  # WAL fails on a network disk
            self._rows.execute(
                "CREATE TABLE IF NOT EXISTS rows (key TEXT PRIMARY KEY, facts TEXT, actions BLOB)"
            )
        except sqlite3.DatabaseError:
            self._rows.close()
            raise

    def get(self, key: str) -> Outcome | None:
        if (row := self._row(key)) is None:
            return None
        facts = json.loads(row[0])
        facts["actions"] = np.frombuffer(row[1], "<f8").reshape(facts["actions"])
        return Outcome(**facts)

    def put(self, key: str, outcome: Outcome) -> None:
        facts = vars(outcome) | {"actions": outcome.actions.shape}
        self._pending[key] = json.dumps(facts), outcome.actions.astype("<f8").tobytes()
        if time.monotonic() - self._committed_at > COMMIT_EVERY_S:
            self.commit()

    def get_note(self, key: str) -> Any:
        return (row := self._row(key)) and json.loads(row[0])

    def put_note(self, key: str, content: Any) -> None:
        self._pending[key] = json.dumps(content), None

    def outcome_keys(self, prefix: str = "") -> list[str]:
        self.commit()
        query = "SELECT key FROM rows WHERE key >= ? AND key < ? AND actions IS NOT NULL"
        return [key for (key,) in self._rows.execute(query, [prefix, f"{prefix}~"])]

    def delete(self, prefix: str) -> None:
        keys = self.outcome_keys(prefix)
        with self._rows:
            self._rows.executemany("DELETE FROM rows WHERE key = ?", [[key] for key in keys])

    def commit(self) -> None:
        with self._rows:
            rows = [(key, *row) for key, row in self._pending.items()]
            self._rows.executemany("INSERT OR REPLACE INTO rows VALUES (?, ?, ?)", rows)
        self._pending, self._committed_at = {}, time.monotonic()

    def close(self) -> None:
        with closing(self._rows):
            self.commit()

    def _row(self, key: str) -> Any:
        query = "SELECT facts, actions FROM rows WHERE key = ?"
        return self._pending.get(key) or self._rows.execute(query, [key]).fetchone()


@contextmanager
def resumable_outcomes(
    runner: Runner, folder: Path, files: Iterable[str], settings: Mapping[str, Any]
) -> Iterator[Outcomes]:
    """A run's outcomes, which stay in the locked `folder` until the block ends without an error.

    `files` are the results to come, and must not exist. Other `settings` mark another run, whose
    unfinished work is not taken over.
    """
    path = folder / UNFINISHED
    with locked_folder(folder, files), _explaining_errors(path):
        with closing(OutcomeStore(path)) as store:
            earlier = _earlier_settings(store, {"format": FORMAT, **settings}, folder)
            outcomes = _RunOutcomes(store, runner)
            if earlier.get("format") == 1:
                rows = {Game(*json.loads(key)): store.get(key) for key in store.outcome_keys("[")}
                for game, outcome in still_valid(rows, earlier, runner):
                    outcomes[game] = outcome
            store.put_note("settings", {"format": FORMAT, **settings})
            yield outcomes
        path.unlink()


def _earlier_settings(store: OutcomeStore, settings: dict[str, Any], folder: Path) -> Any:
    earlier, present = store.get_note("settings"), json.loads(json.dumps(settings))
    if not store.outcome_keys():
        return {}
    comparable = earlier | {"format": max(earlier["format"], FORMAT)}
    if changed := [name for name in present if comparable.get(name) != present[name]]:
        # A release may change a bundled plant, so the same command is not always the same run.
        release = " in the release that began it" if earlier["format"] != FORMAT else ""
        raise InputError(
            f"{folder} holds an unfinished run with other {' and '.join(changed)}; "
            f"repeat its command{release}, or choose another folder"
        )
    return earlier


class _RunOutcomes:
    """A game's key holds all that its outcome depends on, so whatever has changed is not found."""

    def __init__(self, store: OutcomeStore, runner: Runner) -> None:
        self._store, self._job = store, (job := runner.job)
        arenas = [
            (task_digest(arena.plant, job.control), digest_of(arena.episodes.values.tobytes()))
            for arena in job.arenas
        ]
        self._prefixes: dict[str, str] = {}
        self._files: dict[str, dict[str, str]] = {}
        for name, spec in job.specs.items():
            limit = float(job.time_limit_s) if spec.kind == "oracle" else None
            facts = release_digest(), arenas, job.seed, limit, name, spec.digest
            self._prefixes[name] = digest_of(*facts)[:32]
            self._check_files(name, runner.data_files[name].states)

    def __contains__(self, game: Game) -> bool:
        return self._store.get(self._key(game)) is not None

    def __getitem__(self, game: Game) -> Outcome:
        if (outcome := self._store.get(self._key(game))) is None:
            raise KeyError(game)
        return outcome

    def __setitem__(self, game: Game, outcome: Outcome) -> None:
        name = game.controller
        if outcome.data_files:
            self._keep_files(name, merged(self._files[name], outcome.data_files))
        self._store.put(self._key(game), replace(outcome, data_files={}))
        if not self._job.specs[name].is_ours:  # the user's code may end the process at any time
            self._store.commit()

    def _check_files(self, name: str, present: Mapping[str, str]) -> None:
        """Forget the controller's outcomes if it reads other data now."""
        earlier = self._store.get_note(self._prefixes[name]) or {}
        read_now = {path for path, state in present.items() if state.startswith(READ)}
        if changed_files(earlier) or read_now - earlier.keys():
            self._store.delete(self._prefixes[name])
            earlier = {}
        self._keep_files(name, merged(earlier, present))

    def _keep_files(self, name: str, states: dict[str, str]) -> None:
        self._files[name] = states
        self._store.put_note(self._prefixes[name], states)

    def _key(self, game: Game) -> str:
        return f"{self._prefixes[game.controller]} {game.arena} {game.episode}"


@contextmanager
def _explaining_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF  # without its finer cause
        if code == sqlite3.SQLITE_BUSY:
            remedy = "close the program that has it open, and repeat the command"
        elif code in DISK_ERRORS:
            remedy = (
                "the disk may be full or read-only. Finished episodes are kept: "
                f"make room, and repeat the command with --out {shell_quote(path.parent)}"
            )
        else:
            remedy = "remove it to start afresh"
        raise InputError(f"{path}: {error}; {remedy}") from None


class OracleCache:
    """Proven optima, by the release, the plant's equations and the episode's series.

    A cache is never worth failing for, so its errors are ignored.
    """

    def __init__(self) -> None:
        folder = Path(os.environ.get("MEMG_CACHE_DIR") or platformdirs.user_cache_dir("memg-env"))
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._store = OutcomeStore(folder / "oracle-3.sqlite")
        except (OSError, sqlite3.DatabaseError):
            self._store = OutcomeStore(None)

    def find(self, arena: Arena, episode: int) -> Outcome | None:
        with suppress(sqlite3.DatabaseError):
            return self._store.get(self._key(arena, episode))
        return None

    def keep(self, arena: Arena, episode: int, outcome: Outcome) -> None:
        if UNPROVEN not in outcome.doubts:
            with suppress(sqlite3.DatabaseError):
                self._store.put(self._key(arena, episode), outcome)

    def close(self) -> None:
        with suppress(sqlite3.DatabaseError):
            self._store.close()

    def _key(self, arena: Arena, episode: int) -> str:
        equations = arena.plant.task().network.fingerprint
        contracts = {name: hub.contracts for name, hub in arena.plant.hubs.items()}
        series = arena.episodes.values[episode].tobytes()
        return digest_of(release_digest(), equations, contracts, series)
