"""Measuring and ending an entry's processes, which are all that descend from this one."""

import os
import shutil
import signal
import time
from contextlib import suppress
from pathlib import Path

import psutil

from memg_experiments.competition.protocol import Allowance, Failure, Usage

TICK_S = 0.01  # in which the system counts CPU time
ROUNDING_S = 3 * TICK_S
MAX_PROCESSES = 64
BUSY = (psutil.STATUS_RUNNING, psutil.STATUS_DISK_SLEEP)


class Meter:
    """CPU time, memory and waiting, against the allowances of a period and of its present step.

    A period is the entry's start or an episode. Time spent queueing for a core counts as neither
    CPU time nor waiting, so the load of the machine does not matter.
    """

    def __init__(self, memory_mb: int) -> None:
        self._memory_mb = memory_mb
        self._stored_at_first = _scratch_bytes()
        self.peak_mb = 0.0

    def begin(self, allowance: Allowance) -> None:
        self._period = allowance
        self._step: Allowance | None = None
        self._seen_s: dict[int, float] = {}
        self._cpu_s = self._waited_s = self._longest_step_s = 0.0
        self._read()
        self._period_from_s = self._cpu_s

    def begin_step(self, allowance: Allowance) -> None:
        """What an entry computes between two steps counts towards the second."""
        self._step = allowance
        self._step_from = Allowance(self._cpu_s, self._waited_s)

    def end_step(self) -> None:
        if time.monotonic() - self._read_at >= TICK_S:  # a reading costs more than a quick step
            self.check()

    def watch(self) -> None:
        """To be called again and again while a reply is awaited."""
        cpu_s, read_at = self._cpu_s, self._read_at
        self.check()
        if self._cpu_s == cpu_s and not self._is_busy:
            self._waited_s += min(self._read_at - read_at, 1.0)  # the machine may have slept
        if self._waited_s > self._period.waiting_s or (
            self._step and self._waited_s - self._step_from.waiting_s > self._step.waiting_s
        ):
            raise Failure("it ran out of time, as it hung without computing")

    def check(self) -> None:
        self._read()
        if self._used_mb > self._memory_mb:
            raise Failure(f"it used more than {self._memory_mb} MB")
        if self._count > MAX_PROCESSES:
            raise Failure(f"it ran more than {MAX_PROCESSES} processes")
        if self._step:
            step_s = self._cpu_s - self._step_from.cpu_s
            self._longest_step_s = max(self._longest_step_s, step_s)
            if step_s > self._step.cpu_s + ROUNDING_S:
                raise Failure("it ran out of time: the step took too much CPU time")
        if self._cpu_s - self._period_from_s > self._period.cpu_s + ROUNDING_S:
            what = "the episode's share of its budget is" if self._step else "the limit is"
            raise Failure(f"it ran out of time: {what} {self._period.cpu_s:.3g} s of CPU time")

    def usage(self) -> Usage:
        return Usage(self._cpu_s - self._period_from_s, self._longest_step_s, self.peak_mb)

    def lifetime_s(self) -> float:
        """With the start of Python itself."""
        return self._cpu_s + time.process_time()

    def _read(self) -> None:
        total_s = sum(os.times()[2:4])  # of orphans that have ended
        sizes, self._is_busy = [], False
        for process in descendants():
            with suppress(psutil.Error), process.oneshot():
                times = process.cpu_times()
                self._seen_s[process.pid] = times.user + times.system
                total_s += sum(times[:4])
                self._is_busy |= process.status() in BUSY
                sizes.append(process.memory_info().rss)
        # A child whose parent ignores its end is in nobody's total.
        self._cpu_s = max(self._cpu_s, total_s, sum(self._seen_s.values()))
        # Forks share most of their pages, so count what each has beyond the template.
        first = sizes[0] if sizes else 0
        used = first + sum(max(size - first, 0) for size in sizes)
        self._used_mb = (used + _scratch_bytes() - self._stored_at_first) / 1e6
        self.peak_mb = max(self.peak_mb, self._used_mb)
        self._count, self._read_at = len(sizes), time.monotonic()


def _scratch_bytes() -> int:
    """A scratch folder with a file system of its own lies in memory."""
    return shutil.disk_usage(".").used if Path.cwd().is_mount() else 0


def descendants() -> list[psutil.Process]:
    """Parents before their children, and so the template first."""
    pids = [os.getpid()]
    if not Path(f"/proc/{pids[0]}/task/{pids[0]}/children").exists():
        return psutil.Process().children(recursive=True)  # it scans all processes
    found = []
    for pid in pids:
        with suppress(OSError, psutil.Error):
            for thread in Path(f"/proc/{pid}/task").iterdir():
                pids += map(int, (thread / "children").read_bytes().split())
            if pid != pids[0]:
                found.append(psutil.Process(pid))
    return found


def live_descendants() -> list[int]:
    live = []
    for process in descendants():
        with suppress(psutil.Error):
            # A process whose first thread has ended looks like a zombie too.
            if process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1:
                live.append(process.pid)
    return live


def kill_descendants(spare: int | None = None) -> None:
    """Returns once they have ended."""
    while others := set(live_descendants()) - {spare}:
        for pid in others:
            with suppress(OSError):
                os.kill(pid, signal.SIGKILL)
        time.sleep(0.002)
    for pid in {process.pid for process in descendants()} - {spare}:
        with suppress(ChildProcessError):
            os.waitpid(pid, os.WNOHANG)
