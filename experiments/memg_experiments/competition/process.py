"""The scorer's end of the connection to an entry's sandbox."""

import json
import os
import pickle
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from memg_baselines.episode import ControlAdapter
from memg_env import Task
from memg_env.agent.readings import as_bytes
from memg_env.utils.array_types import Floats, Singles
from memg_experiments.competition.protocol import (
    ACTION,
    FIRST,
    HELLO,
    NEXT,
    READY,
    SETUP,
    STOP,
    Connection,
    Failure,
    Setup,
    Usage,
    printable,
)
from memg_experiments.competition.sandbox import LAUNCH_S, Sandbox
from memg_experiments.evaluation.controllers import Fault

SUPERVISOR = "memg_experiments.competition.supervisor"
EXIT_S = 10
MAX_OUTPUT_BYTES = 20_000
PATIENCE = 100  # times the limit: only against a supervisor that no longer enforces it


class EntryProcess:
    """Acts like a controller, and raises `Fault` where the entry fails.

    Where an episode could inherit anything from the last, the whole sandbox is started anew.
    """

    def __init__(self, setup: Setup, sandbox: Sandbox, task: Task) -> None:
        sandbox.check()  # a cluster's worker may run on another system than the organiser
        self._setup, self._sandbox, self._task = setup, sandbox, task
        self._resources = ExitStack()
        self._is_running = False
        self._start_fault = self.warning = ""
        self._step = self._action_size = 0
        self._output = b""
        self._excess_s = 0.0  # by which its new starts have overrun their episodes' shares
        self.start_usage = self.episode_usage = Usage()
        self.reset()

    @property
    def output(self) -> str:
        """The end of what the entry printed, if the setup keeps that. It is whole once closed."""
        return "\n".join(map(printable, self._output.decode(errors="replace").splitlines()))

    def reset(self) -> None:
        self._step = 0
        while not (self._is_running or self._start_fault):
            try:
                self._start()
            except Failure as failure:
                self.close()
                self._start_fault = f"at its start, {failure}"

    def act(self, observation: Singles) -> Floats:
        if self._start_fault:
            raise Fault(self._start_fault)
        try:
            action = self._decide(observation)
        except Failure as failure:
            with suppress(Failure):
                self._end_episode()
            raise Fault(str(failure)) from None
        if self._step == self._task.episode_steps:
            try:
                self._end_episode()
            except Failure as failure:
                raise Fault(str(failure)) from None
        return action

    def close(self) -> None:
        self._is_running = False
        self._resources.close()

    def _decide(self, observation: Singles) -> Floats:
        self._allow(self._setup.step.cpu_s)
        message = as_bytes(observation, self._task.layout.reading_names)
        self._connection.send(NEXT if self._step else FIRST, message)
        reply = self._connection.expect(ACTION)
        action = np.frombuffer(reply, "<f8", len(reply) // 8)
        if not self._step:  # its first action says whether it uses `control` in this episode
            self._action_size = len(ControlAdapter.task_for(self._task, action).action_names)
        self._step += 1
        if len(reply) != 8 * self._action_size:
            raise Failure(f"its action has {len(action)} entries, not {self._action_size}")
        if not np.isfinite(action).all():
            raise Failure("its action holds NaN or infinity")
        return action

    def _end_episode(self) -> None:
        try:
            self._connection.send(STOP)
            usage = self.episode_usage = self._read_usage()
        except Failure:
            self.close()
            raise
        if usage.carried_over:
            self._start_anew()
            self._charge_for_start(usage)

    def _charge_for_start(self, usage: Usage) -> None:
        excess_s = usage.cpu_s + self.start_usage.cpu_s - self._setup.episode.cpu_s
        if excess_s <= 0:
            return
        reason = (
            "it ran out of time: it must start anew because of "
            f"{printable(usage.carried_over):.100}, and that takes more than the episode's "
            f"{self._setup.episode.cpu_s:.3g} s of CPU time"
        )
        self._excess_s += excess_s
        if self._excess_s > self._setup.start.cpu_s:  # or its starts would outlast any budget
            self._start_fault = reason
        raise Failure(reason)

    def _start(self) -> None:
        self._launch()
        self._allow(3 * self._setup.start.cpu_s)
        self.warning = printable(self._connection.expect(READY).decode(errors="replace")[:400])
        self.start_usage = self._read_usage()
        self._is_running = True
        if self.start_usage.carried_over:  # from the warm-up, which the next start is without
            self._start_anew()

    def _start_anew(self) -> None:
        """A warm-up is of no use to a process that plays one episode."""
        self.close()
        self._setup = replace(self._setup, warm_up=[])

    def _launch(self) -> None:
        keep = self._resources.enter_context
        folder = keep(tempfile.TemporaryDirectory(prefix="memg-entry-", ignore_cleanup_errors=True))
        log = keep(tempfile.TemporaryFile())  # noqa: SIM115
        self._resources.callback(self._keep_output, log.fileno())
        ours, theirs = map(keep, socket.socketpair())
        try:
            streams = {"stdin": theirs, "stdout": theirs, "stderr": log}
            process = self._sandbox.start(["-m", SUPERVISOR], Path(folder), **streams)
            self._resources.callback(_stop, process, ours)
            theirs.close()
            self._connection = Connection(ours.fileno(), ours.fileno(), self._check_deadline)
            self._allow(0.0)
            self._connection.send(SETUP, pickle.dumps(self._setup))
            self._connection.expect(HELLO)
        except (OSError, Failure) as error:
            self.close()
            said = " ".join(self.output.splitlines())[-300:]
            raise self._sandbox.launch_error(said or str(error)) from None

    def _read_usage(self) -> Usage:
        try:
            *figures, carried_over = json.loads(self._connection.expect(READY))
            cpu_s, longest_step_s, memory_mb = map(float, figures)
        except (ValueError, TypeError):
            raise Failure("it wrote something else than a reply") from None
        return Usage(cpu_s, longest_step_s, memory_mb, str(carried_over))

    def _keep_output(self, log: int) -> None:
        end = os.pread(log, MAX_OUTPUT_BYTES, max(os.fstat(log).st_size - MAX_OUTPUT_BYTES, 0))
        self._output = (self._output + end)[-MAX_OUTPUT_BYTES:]

    def _allow(self, cpu_s: float) -> None:
        self._deadline = time.monotonic() + LAUNCH_S + PATIENCE * cpu_s

    def _check_deadline(self) -> None:
        if time.monotonic() > self._deadline:
            raise Failure("it ran out of time")


def _stop(process: "subprocess.Popen[bytes]", connection: socket.socket) -> None:
    """Hang up first: killing a container's launcher would leave the container running."""
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
    with suppress(subprocess.TimeoutExpired):
        process.wait(EXIT_S)
    with suppress(OSError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()
