"""The messages between the scorer, an entry's supervisor, and the entry's own processes.

    scorer ── supervisor ─┬─ template: imports the entry, and builds its controller
                          └─ episode: a fork of the template

All but the scorer run in the sandbox. Nothing that an entry sends is unpickled outside its own
processes.
"""

import os
import select
import struct
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

HEADER = struct.Struct("<cI")  # a message's kind, and its length
SETUP, FIRST, NEXT, STOP = b"S", b"F", b"N", b"X"  # towards the entry
PLAY, WARM_UP, COMPILE = b"P", b"W", b"C"  # from the supervisor to the template
HELLO, READY, ACTION, ERROR = b"H", b"R", b"A", b"E"  # towards the scorer
MAX_REPLY_BYTES = 1_000_000
WATCH_S = 0.05
SCRATCH_VARIABLE = "MEMG_SCRATCH"
NUMBA_CACHE, DEVICE_CODE = ".numba", ".devices"  # folders in the scratch folder


class Allowance(NamedTuple):
    """Waiting is the time in which an entry neither runs nor wants to."""

    cpu_s: float
    waiting_s: float


@dataclass(frozen=True)
class Setup:
    files: dict[str, bytes]  # by their paths in the scratch folder
    main_file: str
    pickled_task: bytes  # its devices' classes may be among the files
    warm_up: list[bytes]  # the observations of a training episode
    start: Allowance
    step: Allowance
    episode: Allowance
    memory_mb: int
    keeps_output: bool


class Usage(NamedTuple):
    """What an entry has used in its start, or in one episode."""

    cpu_s: float = 0.0
    longest_step_s: float = 0.0
    memory_mb: float = 0.0
    carried_over: str = ""  # what the next episode would inherit, so that a new start is needed


class Failure(Exception):
    """The other end has raised, gone, overrun a limit or broken the protocol."""


class Connection:
    """One end of a connection. While it waits it calls `watch`, which may raise."""

    def __init__(
        self, incoming: int, outgoing: int, watch: Callable[[], None] | None = None
    ) -> None:
        self.incoming, self.outgoing, self._watch = incoming, outgoing, watch
        self._watched_at = time.monotonic()
        self._received = bytearray()
        if watch:
            os.set_blocking(outgoing, False)

    def send(self, kind: bytes, body: bytes = b"") -> None:
        left = memoryview(HEADER.pack(kind, len(body)) + body)
        while left:
            try:
                left = left[os.write(self.outgoing, left) :]
            except BlockingIOError:
                self._wait([], [self.outgoing])
            except OSError:
                raise Failure("its process ended") from None

    def receive(self) -> tuple[bytes, bytes]:
        kind, length = HEADER.unpack(self._read(HEADER.size))
        return kind, self._read(length)

    def expect(self, expected: bytes) -> bytes:
        """The body of a reply from an end that is not trusted."""
        kind, length = HEADER.unpack(self._read(HEADER.size))
        if kind not in (expected, ERROR) or length > MAX_REPLY_BYTES:
            raise Failure("it wrote something else than a reply")
        body = self._read(length)
        if kind == ERROR:
            raise Failure(printable(body.decode(errors="replace")[:400]))
        return body

    def _read(self, length: int) -> bytes:
        while len(self._received) < length:
            if self._watch:
                self._wait([self.incoming], [])
            try:
                more = os.read(self.incoming, 65_536)
            except OSError:
                more = b""
            if not more:
                raise Failure("its process ended")
            self._received += more
        wanted = bytes(self._received[:length])
        del self._received[:length]
        return wanted

    def _wait(self, readable: list[int], writable: list[int]) -> None:
        while not any(select.select(readable, writable, [], WATCH_S)):
            self._watch_if_due()
        self._watch_if_due()  # bytes that trickle in must not put it off

    def _watch_if_due(self) -> None:
        if self._watch and time.monotonic() - self._watched_at >= WATCH_S:
            self._watched_at = time.monotonic()
            self._watch()


def printable(text: str) -> str:
    """Without what could steer a terminal."""
    return "".join(filter(str.isprintable, text))
