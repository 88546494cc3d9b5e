"""The scorer's end of the line to an entry's process. Nothing from it is unpickled."""

import os
import pickle
import select
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np
import psutil

from memg_env import InputError, Task
from memg_env.utils.array_types import Floats, Singles
from memg_experiments.contest import entrant
from memg_experiments.contest.entrant import (
    ACTION,
    ERROR,
    FIRST,
    HEADER,
    HELLO,
    NEXT,
    READY,
    SETUP,
    STOP,
)
from memg_experiments.contest.rules import Limits
from memg_experiments.scoring.hosted import Fault

MAX_REPLY_BYTES = 65_536
LAUNCH_S = 120
WATCH_S = 0.05
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def check_platform() -> None:
    if sys.platform == "win32" or not hasattr(os, "fork"):
        raise InputError(
            "a competition forks each entry's process, which Windows cannot do; "
            "run it on Linux, on macOS or in WSL"
        )


def _as_text(reply: bytes) -> str:
    return "".join(filter(str.isprintable, reply.decode(errors="replace")[:400]))


class EntryProcess:
    """Acts like a controller, and raises `Fault` where the entry fails."""

    def __init__(
        self, files: Mapping[str, bytes], main_file: str, limits: Limits, task: Task
    ) -> None:
        check_platform()  # a cluster's worker may run on another system than the organiser
        self._setup = files, main_file, task
        self._task, self._limits = task, limits
        self._process: subprocess.Popen[bytes] | None = None
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._start_fault = self.warning = ""
        self._step = self._action_size = 0
        self._received = b""
        self.reset()

    def reset(self) -> None:
        self._step = 0
        if self._process is None and not self._start_fault:
            try:
                self._start()
            except Fault as fault:
                self.close()
                self._start_fault = f"at its start, {fault}"

    def act(self, observation: Singles) -> Floats:
        if self._start_fault:
            raise Fault(self._start_fault)
        message = NEXT if self._step else FIRST, observation.astype("<f4").tobytes()
        # The first step has time to spare for the fork and for `reset`.
        reply = self._ask(*message, ACTION, self._limits.step_s + (0 if self._step else 0.25))
        action = np.frombuffer(reply, "<f8", len(reply) // 8)
        if not self._step:  # its first action says whether it uses `control` in this episode
            is_usual = len(action) == len(self._task.without_control().action_names)
            self._action_size = len(action) if is_usual else len(self._task.action_names)
        self._step, size = self._step + 1, self._action_size
        problem = ""
        if len(reply) != 8 * size:
            problem = f"its action has {len(action)} entries, not {size}"
        elif not np.isfinite(action).all():
            problem = "its action holds NaN or infinity"
        if problem or self._step == self._task.episode_steps:
            self._check_memory()
            self._send(STOP, b"", time.monotonic() + self._limits.step_s)
        if problem:
            raise Fault(problem)
        return action

    def close(self) -> None:
        if (process := self._process) is not None:
            self._process, self._received = None, b""
            for member in self._process_tree(process.pid):
                with suppress(psutil.Error):
                    member.kill()
            with suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)
            with suppress(OSError), process:
                pass  # leaving the block closes its pipes and waits for it
        if self._folder is not None:
            self._folder.cleanup()

    def _start(self) -> None:
        program, *options = self._limits.launcher or [sys.executable]
        path = str(Path(program).absolute()) if "/" in program else program  # it runs elsewhere
        with tempfile.TemporaryFile() as complaints:
            try:
                self._launch([path, *options, "-m", entrant.__name__], complaints)
            except (OSError, Fault) as error:
                self.close()
                complaints.seek(0)
                said = complaints.read().decode(errors="replace").strip()[-300:]
                raise InputError(
                    f"launcher: {program} did not start Python with memg-env ({said or error})"
                ) from None
        reply = self._ask(SETUP, pickle.dumps(self._setup), READY, self._limits.start_s)
        self.warning = _as_text(reply)
        self._check_memory()

    def _launch(self, command: list[str], complaints: IO[bytes]) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="memg-entry-", ignore_cleanup_errors=True)
        self._process = subprocess.Popen(
            command,
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=complaints,
            cwd=self._folder.name,
            env=os.environ | ONE_THREAD | {"PYTHONHASHSEED": "0"},
            start_new_session=True,
        )
        assert self._process.stdin is not None
        assert self._process.stdout is not None
        self._to_entry = self._process.stdin.fileno()
        self._from_entry = self._process.stdout.fileno()
        os.set_blocking(self._to_entry, False)
        if self._read(HEADER.size, time.monotonic() + LAUNCH_S) != HEADER.pack(HELLO, 0):
            raise Fault("it wrote something else to standard output")

    def _ask(self, kind: bytes, body: bytes, expected: bytes, limit_s: float) -> bytes:
        deadline = time.monotonic() + limit_s
        self._send(kind, body, deadline)
        answer, length = HEADER.unpack(self._read(HEADER.size, deadline))
        if answer not in (expected, ERROR) or length > MAX_REPLY_BYTES:
            raise self._fail("it sent something other than an action")
        reply = self._read(length, deadline)
        if answer == ERROR:
            raise Fault(_as_text(reply))
        return reply

    def _send(self, kind: bytes, body: bytes, deadline: float) -> None:
        left = memoryview(HEADER.pack(kind, len(body)) + body)
        while left:
            try:
                left = left[os.write(self._to_entry, left) :]
            except BlockingIOError:
                self._wait([], [self._to_entry], deadline)
            except OSError:
                raise self._fail("its process ended") from None

    def _read(self, length: int, deadline: float) -> bytes:
        while len(self._received) < length:
            self._wait([self._from_entry], [], deadline)
            if not (more := os.read(self._from_entry, MAX_REPLY_BYTES)):
                raise self._fail("its process ended")
            self._received += more
        wanted, self._received = self._received[:length], self._received[length:]
        return wanted

    def _wait(self, readable: list[int], writable: list[int], deadline: float) -> None:
        while True:
            wait_s = min(WATCH_S, max(deadline - time.monotonic(), 0))
            if any(select.select(readable, writable, [], wait_s)):
                return
            self._check_memory()
            if time.monotonic() >= deadline:
                raise self._fail("it ran out of time")

    def _check_memory(self) -> None:
        """Forked processes share most of their pages, so count what each has beyond the first."""
        sizes = []
        for member in self._process_tree(self._process.pid) if self._process else ():
            with suppress(psutil.Error):
                sizes.append(member.memory_info().rss)
        first = sizes[0] if sizes else 0
        if first + sum(max(size - first, 0) for size in sizes) > 1e6 * self._limits.memory_mb:
            raise self._fail(f"it used more than {self._limits.memory_mb} MB")

    @staticmethod
    def _process_tree(pid: int) -> list[psutil.Process]:
        with suppress(psutil.Error, OSError):  # where Linux lists children, no scan is needed
            pids = [pid]
            for parent in pids:
                for thread in Path(f"/proc/{parent}/task").iterdir():
                    pids += map(int, (thread / "children").read_text().split())
            return [psutil.Process(each) for each in pids]
        with suppress(psutil.Error):
            root = psutil.Process(pid)
            return [root, *root.children(recursive=True)]
        return []

    def _fail(self, reason: str) -> Fault:
        self.close()
        return Fault(reason)
