"""The names of a result's rows, and the training runs of one method that share a row."""

import glob
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from memg_env import InputError
from memg_experiments.evaluation.controllers import ORACLE, ControllerSpec
from memg_experiments.evaluation.options import split_options

Runs = dict[str, list[str]]  # for each such row, the names under which its runs play

LABELLED = re.compile(r"([\w][\w .+-]*)=(.+)", re.DOTALL)


def name_runs(controllers: Any) -> tuple[dict[str, Any], Runs]:
    """All that has to play, by name; and which of them share a row."""
    rows = name_controllers(_labelled(controllers))
    named: dict[str, Any] = {}
    runs: Runs = {}
    for name, given in rows.items():
        members = _members(name, given)
        if len(members) == 1:
            named[name] = members[0]
            continue
        runs[name] = [f"{name} #{number}" for number in range(1, len(members) + 1)]
        if taken := rows.keys() & runs[name]:
            raise InputError(f"two controllers are called {taken.pop()!r}; rename one")
        named |= zip(runs[name], members, strict=True)
    return named, runs


def name_controllers(controllers: Sequence[Any] | Mapping[str, Any]) -> dict[str, Any]:
    """Idle comes first and the oracle last, since every score needs both."""
    if isinstance(controllers, str | Path) or not isinstance(controllers, Sequence | Mapping):
        controllers = [controllers]
    if isinstance(controllers, Mapping):
        pairs = [(str(name), controller) for name, controller in controllers.items()]
    else:
        pairs = [(_default_name(controller), controller) for controller in controllers]
    named: dict[str, Any] = {"idle": "idle", ORACLE: ORACLE}
    for name, controller in pairs:
        if named.setdefault(name, controller) != controller:
            raise InputError(f"two controllers are called {name!r}; name them in a dictionary")
    named[ORACLE] = named.pop(ORACLE)
    return named


def _default_name(controller: Any) -> str:
    if isinstance(controller, str | Path):
        return str(controller)
    return getattr(controller, "__name__", type(controller).__name__)


def _labelled(controllers: Any) -> Any:
    """Reads NAME=CONTROLLER in a list. Controllers with one label are the runs of its row."""
    if isinstance(controllers, Mapping):
        return controllers
    is_several = isinstance(controllers, Sequence) and not isinstance(controllers, str)
    rows: dict[str, Any] = {}
    labels: set[str] = set()
    for each in controllers if is_several else [controllers]:
        if _is_list(each):
            raise InputError('runs that share a row need its name, as in {"ppo": [first, second]}')
        match = LABELLED.fullmatch(each) if isinstance(each, str) and not _is_file(each) else None
        name = match[1] if match else _default_name(each)
        if match and (name in labels or name not in rows):
            labels.add(name)
            rows.setdefault(name, []).append(match[2])
        elif rows.setdefault(name, each) != each:
            raise InputError(f"two controllers are called {name!r}; name them in a dictionary")
    return rows


def _members(name: str, given: Any) -> list[Any]:
    members = [found for each in (given if _is_list(given) else [given]) for found in _expand(each)]
    if not members:
        raise InputError(f"controller {name!r}: its list of runs is empty")
    texts = [str(each) for each in members if isinstance(each, str | Path)]
    if len(set(texts)) < len(texts) or len(set(map(id, members))) < len(members):
        raise InputError(f"controller {name!r}: one of its runs is given twice")
    if len(members) > 1 and ORACLE in texts:
        raise InputError(f"controller {name!r}: the oracle cannot be one of its runs")
    return members


def _expand(controller: Any) -> list[Any]:
    """A pattern stands for the saved policies or models that match it."""
    has_star = isinstance(controller, str | Path) and "*" in str(controller)
    if not has_star or ControllerSpec.parse(controller).kind not in ("policy", "model"):
        return [controller]
    if not (paths := _matching(str(controller))):
        raise InputError(f"controller {str(controller)!r}: no file matches it")
    return paths


def _matching(pattern: str) -> list[str]:
    """Only * is special, since the folders of runs often have brackets in their names."""
    return sorted(glob.glob("*".join(map(glob.escape, pattern.split("*")))))  # noqa: PTH207


def _is_file(text: str) -> bool:
    """Whether it is a path, whose "=" is no label: a folder may well be called seed=1."""
    return bool(_matching(re.sub(r":\w+$", "", split_options(text).controller)))


def _is_list(controller: Any) -> bool:
    return type(controller) in (list, tuple)
