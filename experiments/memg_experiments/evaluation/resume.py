"""Keeping an unfinished run's results in its folder, and going on from those that still hold."""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from memg_baselines.episode import Schedule, run_episode
from memg_env import InputError
from memg_env.simulator.config import EnvConfig
from memg_env.utils.text import shell_quote
from memg_experiments.evaluation.digests import digest_of, release_digest, task_digest
from memg_experiments.evaluation.job import (
    EpisodeKey,
    EpisodeResult,
    EpisodeResults,
)
from memg_experiments.evaluation.run_options import config_facts
from memg_experiments.evaluation.runner import Runner
from memg_experiments.evaluation.store import ResultStore
from memg_experiments.user_code.data_files import READ, changed_files, merged
from memg_experiments.utils.output import locked_folder

FORMAT = 2
UNFINISHED = "unfinished.sqlite"
DISK_ERRORS = (
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_READONLY,
)


@contextmanager
def resumable_results(
    runner: Runner, folder: Path, files: Iterable[str], settings: Mapping[str, Any]
) -> Iterator[EpisodeResults]:
    """A run's results, which stay in the locked `folder` until the block ends without an error.

    `files` are those that the run will write, and must not exist. Other `settings` or another
    `EnvConfig` mark another run, whose unfinished work is not taken over.
    """
    path = folder / UNFINISHED
    facts = config_facts(runner.job.config, runner.job.plants)
    options = {name: facts.get(name) for name in EnvConfig.model_fields}
    settings = {"format": FORMAT, **options, **settings}
    with locked_folder(folder, files), _explaining_errors(path):
        with closing(ResultStore(path)) as store:
            earlier = _earlier_settings(store, settings, folder)
            results = _RunResults(store, runner)
            if earlier.get("format") == 1:
                for key, result in _upgrade_format_1(store, earlier, runner).items():
                    results[key] = result
            store.put_note("settings", settings)
            yield results
        path.unlink()


def _earlier_settings(store: ResultStore, settings: dict[str, Any], folder: Path) -> Any:
    """Those of the unfinished run, if there is one. It raises unless they are the same."""
    if not store.result_keys():
        return {}
    earlier, present = store.get_note("settings"), json.loads(json.dumps(settings))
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
    """A row's key digests all that its result depends on, so whatever has changed is not found."""

    def __init__(self, store: ResultStore, runner: Runner) -> None:
        job = runner.job
        self._store, self._job = store, job
        tasks = [task_digest(plant, job.config.control) for plant in job.plants]
        series = [
            digest_of(alike.values.tobytes())
            for each in job.eval_sets
            for _, alike in each.episodes.by_length()
        ]
        starts = [each.initial_stocks for each in job.eval_sets]
        self._prefixes: dict[str, str] = {}  # of each controller's rows
        self._files: dict[str, dict[str, str]] = {}  # the states of each controller's data files
        for name, spec in job.specs.items():
            is_limited = spec.kind == "oracle" and job.time_limit_s is not None
            limit = float(job.time_limit_s or 0) if is_limited else None
            facts = release_digest(), tasks, series, starts, job.seed, limit, name, spec.digest
            self._prefixes[name] = digest_of(*facts)[:32]
            self._check_files(name, runner.data_files[name].states)

    def __contains__(self, key: EpisodeKey) -> bool:
        return self._store.get(self._row_key(key)) is not None

    def __getitem__(self, key: EpisodeKey) -> EpisodeResult:
        if (result := self._store.get(self._row_key(key))) is None:
            raise KeyError(key)
        return result

    def __setitem__(self, key: EpisodeKey, result: EpisodeResult) -> None:
        name = key.controller
        if result.data_files:
            self._keep_files(name, merged(self._files[name], result.data_files))
        self._store.put(self._row_key(key), replace(result, data_files={}))
        if not self._job.specs[name].is_ours:  # the user's code may end the process at any time
            self._store.commit()

    def _check_files(self, name: str, present: Mapping[str, str]) -> None:
        """Forget the controller's results if it reads other data now."""
        earlier = self._store.get_note(self._prefixes[name]) or {}
        read_now = {path for path, state in present.items() if state.startswith(READ)}
        if changed_files(earlier) or read_now - earlier.keys():
            self._store.delete(self._prefixes[name])
            earlier = {}
        self._keep_files(name, merged(earlier, present))

    def _keep_files(self, name: str, states: dict[str, str]) -> None:
        self._files[name] = states
        self._store.put_note(self._prefixes[name], states)

    def _row_key(self, key: EpisodeKey) -> str:
        return f"{self._prefixes[key.controller]} {key.set_index} {key.episode}"


def _upgrade_format_1(
    store: ResultStore, settings: Mapping[str, Any], runner: Runner
) -> dict[EpisodeKey, EpisodeResult]:
    """Of a run that release 0.2 or an earlier one left unfinished, the results that still hold.

    Its rows record neither physics nor data files. So a controller keeps its episodes on a plant if
    its code is the same and a replay confirms them. The baselines and the oracle have changed.
    """
    digests = settings.get("controllers") or settings.get("entries", {})
    unchanged = {
        name
        for name, spec in runner.job.specs.items()
        if name == "idle" or (not spec.is_ours and spec.digest == digests.get(name))
    }
    groups: dict[tuple[int, str], dict[EpisodeKey, EpisodeResult]] = defaultdict(dict)
    for row_key in store.result_keys("["):
        key = EpisodeKey(*json.loads(row_key))
        if key.controller in unchanged and (result := store.get(row_key)):
            groups[key.set_index, key.controller][key] = result
    kept: dict[EpisodeKey, EpisodeResult] = {}
    for stored in groups.values():
        kept |= _confirmed(stored, runner)
    return kept


def _confirmed(
    stored: Mapping[EpisodeKey, EpisodeResult], runner: Runner
) -> dict[EpisodeKey, EpisodeResult]:
    """One controller's results on one plant: all, or none.

    It must act as before in the last episode, and all its stored actions must cost the same.
    """
    last = max(stored)
    again, before = runner.run(last).actions, stored[last].actions
    if again.shape != before.shape or not np.allclose(again, before):
        return {}
    env, confirmed = runner.job.env(last.set_index), {}
    for key, result in stored.items():
        replayed = run_episode(env, Schedule(result.actions), options={"episode": key.episode})
        if not np.isclose(replayed.costs.sum(), result.cost, rtol=1e-9, atol=0):
            return {}
        confirmed[key] = replace(
            result, used_control=env.uses_control, **runner.itemised(key, env.episode_table())
        )
    return confirmed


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
