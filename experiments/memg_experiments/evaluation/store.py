"""Episodes' results on disk: the store that unfinished runs use, and the cache of optima."""

import json
import os
import sqlite3
import time
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from memg_experiments.evaluation.digests import digest_of, release_digest
from memg_experiments.evaluation.job import (
    UNPROVEN,
    EpisodeResult,
    EvaluationSet,
)

STORED_WARNINGS = "doubts"  # the key of a row's warnings
COMMIT_EVERY_S = 1.0  # a commit waits for the disk, which can take longer than a quick episode


class ResultStore:
    """Results and notes by key, in an SQLite file."""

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
        facts["daily"] = np.array(facts["daily"]) if facts.get("daily") else None
        facts["warnings"] = facts.pop(STORED_WARNINGS, {})
        return EpisodeResult(**facts)

    def put(self, key: str, result: EpisodeResult) -> None:
        facts = vars(result) | {"actions": result.actions.shape}
        facts["daily"] = None if result.daily is None else result.daily.tolist()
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


class OracleCache:
    """Proven optima, by the release, the plant's equations and the episode's series.

    A cache is never worth failing for, so its errors are ignored.
    """

    def __init__(self) -> None:
        folder = Path(os.environ.get("MEMG_CACHE_DIR") or platformdirs.user_cache_dir("memg-env"))
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._store = ResultStore(folder / "oracle-4.sqlite")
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
        equations = eval_set.plant.task(None, eval_set.steps[episode]).network.fingerprint
        contracts = {name: hub.contracts for name, hub in eval_set.plant.hubs.items()}
        series = eval_set.values(episode).tobytes()
        days = eval_set.days[episode].first_steps.tobytes()
        run = eval_set.is_in_runs, eval_set.initial_stocks.get(episode) or None
        return digest_of(release_digest(), equations, contracts, series, days, *run)
