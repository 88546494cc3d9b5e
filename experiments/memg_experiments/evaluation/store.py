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

from memg_baselines.episode import ControlAdapter, Schedule, run_episode
from memg_env import InputError
from memg_env.simulator.config import EnvConfig
from memg_env.utils.text import shell_quote
from memg_experiments.evaluation.digests import digest_of, release_digest, task_digest
from memg_experiments.evaluation.job import (
    UNPROVEN,
    EpisodeKey,
    EpisodeResult,
    EpisodeResults,
    EvaluationSet,
)
from memg_experiments.evaluation.run_options import config_facts
from memg_experiments.evaluation.runner import Runner
from memg_experiments.user_code.dependencies import READ, changed_files, merged
from memg_experiments.utils.output import locked_folder

# Resuming a run that release 0.2 or an earlier one left unfinished.


def still_valid(
    rows: Mapping[EpisodeKey, EpisodeResult | None], settings: Mapping[str, Any], runner: Runner
) -> Iterator[tuple[EpisodeKey, EpisodeResult]]:
    """The stored outcomes that this release confirms. They record neither physics nor data files.

    A controller keeps its episodes on a plant if its code is the same, it acts the same in the last
    of them, and all its stored actions cost the same. The baselines and the oracle have changed.
    """
    job, digests = runner.job, settings.get("controllers") or settings.get("entries", {})
    stored = {key: result for key, result in rows.items() if result}
    for (set_index, name), group in groupby(sorted(stored), lambda key: key[:2]):
        keys, spec = list(group), job.specs.get(name)
        is_same = spec and (
            name == "idle" or (not spec.is_ours and spec.digest == digests.get(name))
        )
        if not is_same:
            continue
        env = job.env(set_index)
        again, before = runner.run(keys[-1]).actions, stored[keys[-1]].actions
        if again.shape != before.shape or not np.allclose(again, before):
            continue
        confirmed = {key: _confirmed(env, key.episode, stored[key]) for key in keys}
        if all(confirmed.values()):
            yield from ((key, result) for key, result in confirmed.items() if result)


def _confirmed(env: ControlAdapter, episode: int, stored: EpisodeResult) -> EpisodeResult | None:
    """The stored result, if its actions still cost the same."""
    costs = run_episode(env, Schedule(stored.actions), options={"episode": episode}).costs
    if not np.isclose(costs.sum(), stored.cost, rtol=1e-9, atol=0):
        return None
    return replace(stored, used_control=env.uses_control)


FORMAT = 2
UNFINISHED = "unfinished.sqlite"
STORED_WARNINGS = "doubts"  # the key of a row's warnings
COMMIT_EVERY_S = 1.0  # a commit waits for the disk, which can take longer than a quick episode
DISK_ERRORS = (
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_READONLY,
)


class ResultStore:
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

    def get(self, key: str) -> EpisodeResult | None:
        if (row := self._row(key)) is None:
            return None
        facts = json.loads(row[0])
        facts["actions"] = np.frombuffer(row[1], "<f8").reshape(facts["actions"])
        facts["warnings"] = facts.pop(STORED_WARNINGS, {})
        return EpisodeResult(**facts)

    def put(self, key: str, result: EpisodeResult) -> None:
        facts = vars(result) | {"actions": result.actions.shape}
        facts[STORED_WARNINGS] = facts.pop("warnings")
        self._pending[key] = json.dumps(facts), result.actions.astype("<f8").tobytes()
        if time.monotonic() - self._committed_at > COMMIT_EVERY_S:
            self.commit()

    def get_note(self, key: str) -> Any:
        return (row := self._row(key)) and json.loads(row[0])

    def put_note(self, key: str, content: Any) -> None:
        self._pending[key] = json.dumps(content), None

    def result_keys(self, prefix: str = "") -> list[str]:
        self.commit()
        query = "SELECT key FROM rows WHERE key >= ? AND key < ? AND actions IS NOT NULL"
        return [key for (key,) in self._rows.execute(query, [prefix, f"{prefix}~"])]

    def delete(self, prefix: str) -> None:
        keys = self.result_keys(prefix)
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
def resumable_results(
    runner: Runner, folder: Path, files: Iterable[str], settings: Mapping[str, Any]
) -> Iterator[EpisodeResults]:
    """A run's outcomes, which stay in the locked `folder` until the block ends without an error.

    `files` are the results to come, and must not exist. Other `settings` or env options mark
    another run, whose unfinished work is not taken over.
    """
    path = folder / UNFINISHED
    facts = config_facts(runner.job.config, runner.job.plants)
    settings = {"format": FORMAT} | {n: facts.get(n) for n in EnvConfig.model_fields} | {**settings}
    with locked_folder(folder, files), _explaining_errors(path):
        with closing(ResultStore(path)) as store:
            earlier = _earlier_settings(store, settings, folder)
            results = _RunResults(store, runner)
            if earlier.get("format") == 1:
                rows = {
                    EpisodeKey(*json.loads(key)): store.get(key) for key in store.result_keys("[")
                }
                for key, result in still_valid(rows, earlier, runner):
                    results[key] = result
            store.put_note("settings", settings)
            yield results
        path.unlink()


def _earlier_settings(store: ResultStore, settings: dict[str, Any], folder: Path) -> Any:
    earlier, present = store.get_note("settings"), json.loads(json.dumps(settings))
    if not store.result_keys():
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


class _RunResults:
    """A game's key holds all that its outcome depends on, so whatever has changed is not found."""

    def __init__(self, store: ResultStore, runner: Runner) -> None:
        self._store, self._job = store, (job := runner.job)
        eval_sets = [
            (
                task_digest(eval_set.plant, job.config.control),
                digest_of(eval_set.episodes.values.tobytes()),
            )
            for eval_set in job.eval_sets
        ]
        self._prefixes: dict[str, str] = {}
        self._files: dict[str, dict[str, str]] = {}
        for name, spec in job.specs.items():
            limit = float(job.time_limit_s) if spec.kind == "oracle" else None
            facts = release_digest(), eval_sets, job.seed, limit, name, spec.digest
            self._prefixes[name] = digest_of(*facts)[:32]
            self._check_files(name, runner.data_files[name].states)

    def __contains__(self, key: EpisodeKey) -> bool:
        return self._store.get(self._key(key)) is not None

    def __getitem__(self, key: EpisodeKey) -> EpisodeResult:
        if (result := self._store.get(self._key(key))) is None:
            raise KeyError(key)
        return result

    def __setitem__(self, key: EpisodeKey, result: EpisodeResult) -> None:
        name = key.controller
        if result.data_files:
            self._keep_files(name, merged(self._files[name], result.data_files))
        self._store.put(self._key(key), replace(result, data_files={}))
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

    def _key(self, key: EpisodeKey) -> str:
        return f"{self._prefixes[key.controller]} {key.set_index} {key.episode}"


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
            self._store = ResultStore(folder / "oracle-3.sqlite")
        except (OSError, sqlite3.DatabaseError):
            self._store = ResultStore(None)

    def find(self, eval_set: EvaluationSet, episode: int) -> EpisodeResult | None:
        with suppress(sqlite3.DatabaseError):
            return self._store.get(self._key(eval_set, episode))
        return None

    def keep(self, eval_set: EvaluationSet, episode: int, result: EpisodeResult) -> None:
        if UNPROVEN not in result.warnings:
            with suppress(sqlite3.DatabaseError):
                self._store.put(self._key(eval_set, episode), result)

    def close(self) -> None:
        with suppress(sqlite3.DatabaseError):
            self._store.close()

    def _key(self, eval_set: EvaluationSet, episode: int) -> str:
        equations = eval_set.plant.task().network.fingerprint
        contracts = {name: hub.contracts for name, hub in eval_set.plant.hubs.items()}
        series = eval_set.episodes.values[episode].tobytes()
        return digest_of(release_digest(), equations, contracts, series)
