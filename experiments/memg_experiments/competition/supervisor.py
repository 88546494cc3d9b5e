"""The first process in an entry's sandbox. It runs none of the entry's code.

It passes observations and actions on, enforces the limits, and keeps episodes apart: the template
is stopped while its fork plays, and afterwards all else that the entry started is killed.
"""

import ctypes
import json
import os
import pickle
import resource
import select
import signal
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from memg_experiments.competition import entrant
from memg_experiments.competition.inheritance import Inheritance
from memg_experiments.competition.meter import Meter, kill_descendants, live_descendants
from memg_experiments.competition.protocol import (
    ACTION,
    COMPILE,
    DEVICE_CODE,
    ERROR,
    FIRST,
    HELLO,
    NEXT,
    NUMBA_CACHE,
    PLAY,
    READY,
    SCRATCH_VARIABLE,
    STOP,
    WARM_UP,
    Allowance,
    Connection,
    Failure,
    Setup,
    Usage,
)

FORK_S = 0.25  # the first step has this much more, for the fork and for `reset`
PR_SET_DUMPABLE, PR_SET_CHILD_SUBREAPER = 4, 36


class Supervisor:
    def __init__(self, scorer: Connection) -> None:
        self._scorer = scorer
        self._setup: Setup = pickle.loads(scorer.receive()[1])
        _unpack(self._setup)
        self._meter = Meter(self._setup.memory_mb)
        self._control, self._its_control = socket.socketpair()
        self._template = self._connection_on(self._control)
        self._is_frozen = self._has_helpers = False

    def serve(self) -> None:
        self._fork_template()
        try:
            self._start()
        except Failure as failure:
            self._scorer.send(ERROR, str(failure).encode())
            return
        while True:
            self._serve_episode(self._scorer.receive()[1])

    def _fork_template(self) -> None:
        task = pickle.loads(self._setup.pickled_task)
        self._scorer.send(HELLO)  # from here on, a failure is the entry's
        self._meter.begin(self._setup.start)
        if (pid := os.fork()) == 0:
            try:
                self._drop_privileges()
                main_file = Path(self._setup.main_file).absolute()
                entrant.serve(self._its_control, main_file, task, self._setup.step.cpu_s)
            finally:
                os._exit(0)
        self._pid = pid
        self._inheritance = Inheritance(pid, harmless=[self._its_control.fileno(), 2])
        self._its_control.close()

    def _drop_privileges(self) -> None:
        """In the template: it loses the connection to the scorer, and is open to inspection."""
        self._control.close()
        os.close(self._scorer.incoming)
        os.close(self._scorer.outgoing)
        if not self._setup.keeps_output:
            entrant.discard_output()
        _prctl(PR_SET_DUMPABLE, 1)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with suppress(ValueError):  # the system's own limit is lower
            resource.setrlimit(resource.RLIMIT_FSIZE, (self._setup.memory_mb * 10**6,) * 2)

    def _start(self) -> None:
        warning = self._template.expect(READY)
        self._meter.check()
        self._has_helpers = len(live_descendants()) > 1
        carried_over = self._warm_up() if self._setup.warm_up else ""
        self._inheritance.record()
        self._meter.check()
        usage = Usage(self._meter.lifetime_s(), 0.0, self._meter.peak_mb, carried_over)
        self._scorer.send(READY, warning)
        self._scorer.send(READY, json.dumps(usage).encode())

    def _warm_up(self) -> str:
        """Play a training episode, and have the template compile what numba compiled in it."""
        self._inheritance.record(ignored=Path(NUMBA_CACHE))
        start, step = self._setup.start, self._setup.step
        self._meter.begin(Allowance(start.cpu_s, step.waiting_s))
        signatures = b""
        with suppress(Failure), self._order(WARM_UP) as episode:  # a real episode will tell
            self._freeze_template()
            with suppress(Failure):
                for observation in self._setup.warm_up:
                    episode.send(NEXT, observation)
                    episode.expect(ACTION)
            episode.send(STOP)
            signatures = episode.expect(READY)
        carried_over = self._clean_up()
        self._meter.begin(start)
        if signatures and not carried_over:
            with self._order(COMPILE, signatures):
                pass
        return carried_over

    def _serve_episode(self, observation: bytes) -> None:
        self._meter.begin(self._setup.episode)
        allowance = self._setup.step._replace(cpu_s=self._setup.step.cpu_s + FORK_S)
        self._meter.begin_step(allowance)
        kind = FIRST
        try:
            with self._order(PLAY) as episode:
                self._freeze_template()
                while kind != STOP:
                    episode.send(NEXT, observation)
                    action = episode.expect(ACTION)
                    self._meter.end_step()
                    self._scorer.send(ACTION, action)
                    kind, observation = self._scorer.receive()
                    self._meter.begin_step(self._setup.step)
                self._meter.check()
        except Failure as failure:
            self._scorer.send(ERROR, str(failure).encode())
            self._scorer.receive()  # its STOP
        usage = self._meter.usage()._replace(carried_over=self._clean_up())
        self._scorer.send(READY, json.dumps(usage).encode())

    def _clean_up(self) -> str:
        """Undo an episode. Returns what the next would inherit all the same, if anything."""
        kill_descendants(spare=self._pid)
        was_frozen, self._is_frozen = self._is_frozen, False
        if not was_frozen or os.waitpid(self._pid, os.WNOHANG | os.WUNTRACED | os.WCONTINUED)[0]:
            return "its first process, which has run or ended"
        if self._has_helpers:  # they could remember, so they have ended with the episode
            return "a process that it started before the episode"
        if not (changed := self._inheritance.restore()):
            os.kill(self._pid, signal.SIGCONT)
        return changed

    @contextmanager
    def _order(self, order: bytes, body: bytes = b"") -> Iterator[Connection]:
        ours, theirs = socket.socketpair()
        with ours:
            try:
                with theirs:
                    socket.send_fds(self._control, [order], [theirs.fileno()])
            except OSError:
                raise Failure("its process ended") from None
            connection = self._connection_on(ours)
            if body:
                connection.send(order, body)
            self._template.expect(READY)
            yield connection

    def _freeze_template(self) -> None:
        os.kill(self._pid, signal.SIGSTOP)
        self._is_frozen = os.WIFSTOPPED(os.waitpid(self._pid, os.WUNTRACED)[1])

    def _connection_on(self, end: socket.socket) -> Connection:
        return Connection(end.fileno(), end.fileno(), self._watch)

    def _watch(self) -> None:
        if select.select([self._scorer.incoming], [], [], 0)[0]:  # it has hung up
            sys.exit()
        self._meter.watch()


def _unpack(setup: Setup) -> None:
    """Read-only, so that a change to one shows in its status. They then leave this memory."""
    while setup.files:
        name, content = setup.files.popitem()
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content)
        Path(name).chmod(0o444)
    sys.path.append(str(Path(DEVICE_CODE).absolute()))


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


def main() -> None:
    _prctl(PR_SET_DUMPABLE, 0)  # the entry cannot open this process's memory or descriptors
    _prctl(PR_SET_CHILD_SUBREAPER, 1)  # orphans stay its descendants
    scorer = Connection(os.dup(0), os.dup(1))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    os.chdir(os.environ.get(SCRATCH_VARIABLE) or tempfile.mkdtemp(dir="."))
    try:
        with suppress(Failure):  # the scorer has hung up
            Supervisor(scorer).serve()
    finally:
        kill_descendants()
    os._exit(0)  # the interpreter would take a fifth of a second to unload


if __name__ == "__main__":
    main()
