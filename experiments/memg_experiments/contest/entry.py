"""Entries, as they are read from a folder."""

import hashlib
import pickle
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from memg_env import InputError, Task
from memg_env.utils.limits import check_limit
from memg_experiments.contest.process import EntryProcess, check_platform
from memg_experiments.contest.rules import Limits, Rules
from memg_experiments.controller_code.user_code import blaming
from memg_experiments.run_options.policy_warnings import collecting_warnings
from memg_experiments.scoring.controllers import ORACLE, ControllerSpec, build_player
from memg_experiments.scoring.hosted import Hosted

MAIN_FILES = ("__init__.py", "controller.py", "main.py")
MAX_ENTRY_BYTES = 200_000_000


@dataclass(frozen=True)
class Entry(Hosted):
    files: Mapping[str, bytes]
    main_file: str
    limits: Limits

    @property
    def digest(self) -> str:
        parts = [(name, hashlib.sha256(data).hexdigest()) for name, data in self.files.items()]
        return hashlib.sha256(repr(sorted(parts)).encode()).hexdigest()

    def host(self, task: Task) -> EntryProcess:
        return EntryProcess(self.files, self.main_file, self.limits, task)


def read_entries(folder: Path, limits: Limits) -> dict[str, Entry]:
    """Each NAME.py, and each folder NAME/, is one."""
    check_platform()
    if not folder.is_dir():
        raise InputError(f"entries: {folder} is not a folder")
    entries = {}
    for path in sorted(folder.iterdir()):
        if path.name.startswith((".", "__")) or not (path.is_dir() or path.suffix == ".py"):
            continue
        name = path.name if path.is_dir() else path.stem
        if name in entries:
            raise InputError(f"{path}: there is another entry called {name!r}")
        files = _files_of(path)
        entries[name] = Entry(files, _main_file(name, files), limits)
    if not entries:
        raise InputError(f"entries: {folder} holds no NAME.py and no folder")
    return entries


def named_entry(name: str, tasks: list[Task], rules: Rules) -> Entry:
    """It is built once here, so that a slip in its name or options is an error, not a fault."""
    if not isinstance(name, str):
        raise InputError(f"controllers: should be names such as 'mpc', not {name!r:.60}")
    if name == ORACLE:
        raise InputError("controllers: the oracle always runs, and cannot be an entry")
    seed, may_cross = rules.seed, rules.forecaster is not None
    with blaming(f"controller {name!r}"), collecting_warnings(may_cross):  # its process warns
        for task in tasks:
            build_player(name, task, seed)
    packed = ControllerSpec.parse(name).packed()
    files = {
        "entry/controller.py": Path(__file__).with_name("named_entry.py").read_bytes(),
        "entry/named.pickle": pickle.dumps((packed, seed), protocol=4),
    }
    return Entry(files, "entry/controller.py", rules.limits)


def _files_of(path: Path) -> dict[str, bytes]:
    root, members = (path, sorted(path.rglob("*"))) if path.is_dir() else (path.parent, [path])
    # A link could point at the organiser's own files.
    members = [m for m in members if m.is_file() and not m.is_symlink()]
    members = [m for m in members if "__pycache__" not in m.parts]
    check_limit(f"{path}: bytes", sum(m.stat().st_size for m in members), MAX_ENTRY_BYTES)
    return {f"entry/{member.relative_to(root)}": member.read_bytes() for member in members}


def _main_file(name: str, files: Mapping[str, bytes]) -> str:
    """The first that mentions `Controller`. Failing that, the one that a fault should name."""
    present = [f"entry/{file}" for file in (*MAIN_FILES, f"{name}.py") if f"entry/{file}" in files]
    defining = [file for file in present if b"Controller" in files[file]]
    return [*defining, *present, "entry/controller.py"][0]
