"""The program in an entry's process. It talks to the scorer over standard input and output.

It builds the controller once, then forks for each episode. So each episode starts from the same
state, and scores do not depend on their order.
"""

import gc
import os
import pickle
import random
import select
import signal
import struct
import sys
import tempfile
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from memg_experiments.controller_code.user_code import import_object
from memg_experiments.run_options.policy_warnings import collecting_warnings

HEADER = struct.Struct("<cI")  # a message's kind, and its length
SETUP, FIRST, NEXT, STOP = b"S", b"F", b"N", b"X"  # from the scorer
HELLO, READY, ACTION, ERROR = b"H", b"R", b"A", b"E"  # from here
PACKAGE = "memg_entry"
MAX_ACTION_SIZE = 8000  # so that its bytes fit into a reply
FINISHED = 77  # an exit status that an entry is unlikely to use itself


class _ScorerLine:
    def __init__(self) -> None:
        # The entry's own reads and prints must not reach the scorer.
        self.incoming, self._outgoing = os.dup(0), os.dup(1)
        nowhere = os.open(os.devnull, os.O_RDWR)
        for stream in (0, 1, 2):
            os.dup2(nowhere, stream)

    def receive(self) -> tuple[bytes, bytes]:
        kind, length = HEADER.unpack(self._read(HEADER.size))
        return kind, self._read(length)

    def send(self, kind: bytes, body: bytes = b"") -> None:
        os.write(self._outgoing, HEADER.pack(kind, len(body)) + body)

    def report(self, error: BaseException) -> None:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if Path(frame.filename).is_relative_to(Path.cwd())]
        place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
        self.send(ERROR, f"{type(error).__name__}: {error!s:.300}{place}".encode(errors="replace"))

    def _read(self, length: int) -> bytes:
        parts = []
        while length:
            parts.append(os.read(self.incoming, length))
            if not parts[-1]:  # the scorer has gone
                os._exit(0)
            length -= len(parts[-1])
        return b"".join(parts)


def main() -> None:
    line = _ScorerLine()
    line.send(HELLO)  # from here on, a failure is the entry's
    files, main_file, task = pickle.loads(line.receive()[1])
    os.chdir(tempfile.mkdtemp(dir="."))
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content)
    try:
        _seed()
        with collecting_warnings() as warnings:
            controller = _build(Path(main_file).absolute(), task)
    except BaseException as error:
        line.report(error)
        return
    gc.freeze()  # or each fork's first collection would copy every page
    line.send(READY, "; ".join(warnings)[:400].encode(errors="replace"))
    while True:
        kind, body = line.receive()
        if kind == FIRST:
            _fork_episode(line, controller, body)


def _build(path: Path, task: Any) -> Any:
    controller = _load(path)(task)
    if hasattr(controller, "act"):
        return controller
    # Imported late, since it loads Pyomo, and a smaller process forks faster.
    from memg_baselines.controllers.predictor import Predictor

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


def _fork_episode(line: _ScorerLine, controller: Any, first_observation: bytes) -> None:
    watched, held = os.pipe()
    if (child := os.fork()) == 0:
        _play(line, controller, first_observation)
        os._exit(FINISHED)
    os.close(held)
    poll = select.poll()  # wakes when the episode's process ends, or the scorer does
    poll.register(watched, select.POLLHUP)  # macOS reports only what is asked for
    poll.register(line.incoming, select.POLLHUP)
    while not (closed := dict(poll.poll())):
        pass
    if line.incoming in closed:
        os.kill(child, signal.SIGKILL)
        os._exit(0)
    os.close(watched)
    if os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) != FINISHED:
        line.send(ERROR, b"its process ended")


def _play(line: _ScorerLine, controller: Any, body: bytes) -> None:
    try:
        _seed()
        getattr(controller, "reset", lambda: None)()
        kind = FIRST
        while kind != STOP:
            action = np.asarray(controller.act(np.frombuffer(body, "<f4").copy()))
            if action.ndim != 1 or action.dtype.kind not in "fiub" or action.size > MAX_ACTION_SIZE:
                raise ValueError(f"an action is a row of numbers, not {action!r:.60}")
            line.send(ACTION, action.astype("<f8").tobytes())
            kind, body = line.receive()
    except BaseException as error:
        line.report(error)


if __name__ == "__main__":
    main()
