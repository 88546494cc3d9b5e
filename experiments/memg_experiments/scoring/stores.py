"""Outcomes on disk: a run's journal, from which it resumes, and the cache of oracle results."""

import hashlib
import json
import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from memg_env import InputError
from memg_experiments.scoring.arena import UNPROVEN, Arena, Game, Outcome

FORMAT = 1
JOURNAL = "unfinished.sqlite"
DISK_ERRORS = (
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_READONLY,
)


class _Store:
    """A row is committed at once, so a killed process loses nothing that was added."""

    def __init__(self, path: Path | None) -> None:
        self._rows = sqlite3.connect(path or ":memory:", timeout=30, isolation_level=None)
        self._rows.execute("PRAGMA journal_mode = WAL")
        self._rows.execute("PRAGMA synchronous = NORMAL")
        self._rows.execute(
            "CREATE TABLE IF NOT EXISTS rows (key TEXT PRIMARY KEY, facts TEXT, actions BLOB)"
        )

    def put(self, key: str, outcome: Outcome) -> None:
        facts = vars(outcome) | {"actions": outcome.actions.shape}
        row = key, json.dumps(facts), outcome.actions.astype("<f8").tobytes()
        self._rows.execute("INSERT OR REPLACE INTO rows VALUES (?, ?, ?)", row)

    def get(self, key: str) -> Outcome | None:
        row = self._rows.execute("SELECT facts, actions FROM rows WHERE key = ?", [key]).fetchone()
        if row is None:
            return None
        facts = json.loads(row[0])
        facts["actions"] = np.frombuffer(row[1], "<f8").reshape(facts["actions"])
        return Outcome(**facts)

    def close(self) -> None:
        self._rows.close()


class Journal(_Store):
    """In memory, or in `folder`; there it goes on from an earlier run with the same settings."""

    def __init__(self, folder: Path | None, settings: Mapping[str, Any]) -> None:
        self._folder, self._made = folder, []
        if folder is not None:
            self._made = [each for each in (folder, *folder.parents) if not each.exists()]
        text = json.dumps({"format": FORMAT, **settings})
        with self._explaining_errors():
            if folder is not None:
                folder.mkdir(parents=True, exist_ok=True)
            super().__init__(folder and folder / JOURNAL)
            self._rows.execute("INSERT OR IGNORE INTO rows VALUES ('settings', ?, NULL)", [text])
            row = self._rows.execute("SELECT facts FROM rows WHERE key = 'settings'").fetchone()
        earlier, present = json.loads(row[0]), json.loads(text)
        if changed := [name for name in present if earlier.get(name) != present[name]]:
            self.close()
            raise InputError(
                f"{folder} holds an unfinished run with other {' and '.join(changed)}; "
                "repeat its command, or choose another folder"
            )

    def put(self, key: str, outcome: Outcome) -> None:
        with self._explaining_errors():
            super().put(key, outcome)

    def get(self, key: str) -> Outcome | None:
        with self._explaining_errors():
            return super().get(key)

    def __getitem__(self, game: Game) -> Outcome:
        if (outcome := self.get(json.dumps(game))) is None:
            raise KeyError(game)
        return outcome

    def __setitem__(self, game: Game, outcome: Outcome) -> None:
        self.put(json.dumps(game), outcome)

    def __contains__(self, game: Game) -> bool:
        return self.get(json.dumps(game)) is not None

    def discard(self) -> None:
        self.close()
        if self._folder is not None:
            (self._folder / JOURNAL).unlink()
        for folder in self._made:
            with suppress(OSError):  # it stays if results were written to it
                folder.rmdir()

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.DatabaseError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF  # without its finer cause
            if code == sqlite3.SQLITE_BUSY:
                remedy = "wait for the other run that uses it, or choose another folder"
            elif code in DISK_ERRORS or isinstance(error, OSError):
                remedy = (
                    "the disk may be full or read-only. Finished episodes are kept: "
                    f"make room, and repeat the command with --out {self._folder}"
                )
            else:
                remedy = "remove it to start afresh"
            raise InputError(f"{self._folder}/{JOURNAL}: {error}; {remedy}") from None


class OracleCache(_Store):
    """Keyed by the plant's equations, the episode's series and the solver's version."""

    def __init__(self) -> None:
        folder = Path(os.environ.get("MEMG_CACHE_DIR") or platformdirs.user_cache_dir("memg-env"))
        self._versions = f"{version('memg-env')} {version('highspy')}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            super().__init__(folder / "oracle-2.sqlite")
        except (OSError, sqlite3.DatabaseError):  # a cache is never worth failing for
            super().__init__(None)

    def find(self, arena: Arena, episode: int) -> Outcome | None:
        with suppress(sqlite3.DatabaseError):
            return self.get(self._key(arena, episode))
        return None

    def keep(self, arena: Arena, episode: int, outcome: Outcome) -> None:
        if UNPROVEN not in outcome.doubts:
            with suppress(sqlite3.DatabaseError):
                self.put(self._key(arena, episode), outcome)

    def _key(self, arena: Arena, episode: int) -> str:
        equations = f"{self._versions} {arena.plant.task().network.fingerprint}".encode()
        return hashlib.sha256(equations + arena.episodes.values[episode].tobytes()).hexdigest()
