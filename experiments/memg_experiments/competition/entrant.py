"""The template: the process that builds an entry's controller, and forks for each episode.

So each episode starts from the same state. An entry can change anything here, which is why
`supervisor.py` relies on none of it.
"""

import gc
import os
import pickle
import pkgutil
import random
import signal
import socket
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher

from memg_env.agent.readings import from_bytes
from memg_experiments.competition.protocol import (
    ACTION,
    COMPILE,
    ERROR,
    READY,
    STOP,
    WARM_UP,
    Connection,
    Failure,
)
from memg_experiments.user_code.loading import collecting_warnings, import_object

PACKAGE = "memg_entry"
MAX_ACTION_SIZE = 100_000  # so that its bytes fit into a reply
WARM_UP_TICKS = 30  # each is a tenth of the step limit


def serve(control: socket.socket, main_file: Path, task: Any, step_s: float) -> None:
    """Each of the supervisor's orders is a byte, with a new socket on which it is carried out."""
    supervisor = Connection(control.fileno(), control.fileno())
    try:
        _seed()
        with collecting_warnings() as warnings:
            controller = _build(main_file, task)
    except BaseException as error:
        _report(supervisor, error)
        return
    jitted, readings = _jitted_functions(), task.layout.reading_names
    gc.freeze()  # or each fork's first collection would copy every page
    supervisor.send(READY, "; ".join(warnings)[:400].encode(errors="replace"))
    child = 0
    while True:
        order, (descriptor,), *_ = socket.recv_fds(control, 1, 1)
        connection = Connection(descriptor, descriptor)
        if child:
            with suppress(ChildProcessError):
                os.waitpid(child, 0)
        if order == COMPILE:
            _compile(jitted, pickle.loads(connection.receive()[1]))
        elif (child := os.fork()) == 0:
            control.close()
            try:
                if order == WARM_UP:
                    _warm_up(connection, controller, readings, jitted, step_s)
                else:
                    _play(connection, controller, readings)
            finally:
                os._exit(0)
        os.close(descriptor)
        supervisor.send(READY)


def discard_output() -> None:
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 1)
    os.dup2(nowhere, 2)
    os.close(nowhere)


def _build(path: Path, task: Any) -> Any:
    controller = _load(path)(task)
    if hasattr(controller, "act"):
        return controller
    # Imported late, since it loads Pyomo, and a smaller process forks faster.
    from memg_baselines.policies.predictor import Predictor

    return Predictor(controller, task)


def _load(path: Path) -> Any:
    """The entry's folder is a package, so `from .base import …` works as `import base` does."""
    folder = path.parent
    if path.name == "__init__.py":
        sys.path[:0] = [str(folder.parent), str(folder)]
        return import_object(f"{folder.name}:Controller")
    if not path.is_file() or "." in path.stem or path.stem == "py":  # no name of a module
        return import_object(f"{path}:Controller")
    package = sys.modules[PACKAGE] = ModuleType(PACKAGE)
    package.__path__, package.__package__ = [str(folder)], PACKAGE
    sys.path.append(str(folder))
    if (start := folder / "__init__.py").is_file():
        package.__file__ = str(start)
        exec(compile(start.read_bytes(), start, "exec"), vars(package))
    return import_object(f"{PACKAGE}.{path.stem}:Controller")


def _seed() -> None:
    random.seed(0)
    np.random.seed(0)  # noqa: NPY002


def _warm_up(
    connection: Connection,
    controller: Any,
    readings: tuple[str, ...],
    jitted: list[Any],
    step_s: float,
) -> None:
    """It ends by saying what numba has compiled. It is cut short where anything else is slow."""
    slow_ticks = 0

    def tick(*_: object) -> None:
        nonlocal slow_ticks
        slow_ticks += not global_compiler_lock.is_locked()
        if slow_ticks == WARM_UP_TICKS:
            raise TimeoutError

    discard_output()
    signal.signal(signal.SIGPROF, tick)
    signal.setitimer(signal.ITIMER_PROF, step_s / 10, step_s / 10)
    _play(connection, controller, readings)
    signal.setitimer(signal.ITIMER_PROF, 0)
    connection.send(READY, pickle.dumps(_signatures(jitted)))


def _play(connection: Connection, controller: Any, readings: tuple[str, ...]) -> None:
    kind, body = connection.receive()
    try:
        _seed()
        getattr(controller, "reset", lambda: None)()
        while kind != STOP:
            action = np.asarray(controller.act(from_bytes(body, readings)))
            if action.ndim != 1 or action.dtype.kind not in "fiub" or action.size > MAX_ACTION_SIZE:
                raise ValueError(f"an action is a row of numbers, not {action!r:.60}")
            connection.send(ACTION, action.astype("<f8").tobytes())
            kind, body = connection.receive()
    except Failure:  # the supervisor has hung up
        raise
    except BaseException as error:
        _report(connection, error)
        connection.receive()


def _report(connection: Connection, error: BaseException) -> None:
    """The traceback is printed from the entry's first frame on, and its last one is named."""
    summary = traceback.TracebackException.from_exception(error)
    own = [frame for frame in summary.stack if Path(frame.filename).is_relative_to(Path.cwd())]
    del summary.stack[: summary.stack.index(own[0]) if own else None]
    os.write(2, "".join(summary.format()).replace(f"{Path.cwd()}/", "").encode(errors="replace"))
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    connection.send(
        ERROR, f"{type(error).__name__}: {error!s:.300}{place}".encode(errors="replace")
    )


def _jitted_functions() -> list[Any]:
    """Those that Python can call, and that were made since the last `gc.freeze`."""
    found = (each for each in gc.get_objects() if issubclass(type(each), Dispatcher))
    return [each for each in found if not each.targetoptions.get("no_cpython_wrapper")]


def _signatures(jitted: list[Any]) -> list[tuple[int | str, Any]]:
    """A function is known by its place in `jitted`, or by name if it was imported since."""
    named = [(f"{each.__module__}:{each.__name__}", each) for each in _jitted_functions()]
    functions: list[tuple[int | str, Any]] = [*enumerate(jitted), *named]
    return [(key, signature) for key, each in functions for signature in each.signatures]


def _compile(jitted: list[Any], signatures: list[tuple[int | str, Any]]) -> None:
    """numba compiles on a function's first call, which would be anew in each fork."""
    for key, signature in signatures:
        with suppress(Exception):  # it is then left to the episodes
            function = jitted[key] if isinstance(key, int) else pkgutil.resolve_name(key)
            function.compile(signature)
    gc.freeze()
