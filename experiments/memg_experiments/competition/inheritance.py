"""What a fork shares with its template, and so could hand on to a later episode.

That is the scratch folder, open files and shared memory. The last two can be seen only on Linux.
"""

import hashlib
import os
import re
import shutil
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path

MAX_SHARED_BYTES = 64_000_000  # more is not compared, and counts as changed
SHARED_MAPPING = re.compile(rb"^(\w+)-(\w+) .(.).s \S+ \S+ \S+ *(.*)$", re.M)


class Inheritance:
    def __init__(self, pid: int, harmless: Sequence[int]) -> None:
        """`harmless` are descriptors of this process that the template may hold too."""
        self._proc = Path(f"/proc/{pid}")
        self._harmless = [os.fstat(descriptor) for descriptor in harmless]

    def record(self, ignored: Path | None = None) -> None:
        """Take the present state as that from which each episode starts."""
        self._ignored = ignored
        try:
            self._paths = set(self._walk(Path()))
            self._state: dict[str, object] | None = dict(self._read())
        except OSError:
            self._state = None

    def restore(self) -> str:
        """Remove the files that are new. Returns what is changed all the same, if anything."""
        unknown = "something that cannot be inspected"
        if self._state is None:
            return unknown
        try:
            for path in self._walk(Path()):
                if path not in self._paths:
                    shutil.rmtree(path) if _is_folder(path) else path.unlink()
            state = dict(self._read())
        except (OSError, RecursionError):
            return unknown
        return next((key for key, value in self._state.items() if value != state.get(key)), "")

    def _walk(self, path: Path) -> Iterator[Path]:
        """It follows no link, and passes over a folder that the caller has just removed."""
        if path != self._ignored:
            yield path
            if os.path.lexists(path) and _is_folder(path):
                for child in list(path.iterdir()):
                    yield from self._walk(child)

    def _read(self) -> Iterator[tuple[str, object]]:
        """What cannot be compared has a new `object()`, which equals nothing."""
        for path in self._paths:
            yield f"the file {path}", _file_state(path)
        if self._proc.exists():
            yield "an open file, pipe or socket", list(self._descriptors())
            yield "shared memory", list(self._shared_memory())

    def _descriptors(self) -> Iterator[object]:
        for link in sorted((self._proc / "fd").iterdir()):
            status = link.stat()
            if stat.S_ISCHR(status.st_mode) or any(
                os.path.samestat(status, each) for each in self._harmless
            ):
                continue
            is_file = stat.S_ISREG(status.st_mode) and status.st_nlink > 0
            yield (self._proc / "fdinfo" / link.name).read_bytes() if is_file else object()

    def _shared_memory(self) -> Iterator[object]:
        for start, end, mode, name in SHARED_MAPPING.findall((self._proc / "maps").read_bytes()):
            if mode != b"w" and name.startswith(b"/") and not name.endswith(b"(deleted)"):
                continue  # a file, which is read-only or compared as one
            if (size := int(end, 16) - int(start, 16)) > MAX_SHARED_BYTES:
                yield object()
                continue
            with (self._proc / "mem").open("rb", buffering=0) as memory:
                yield hashlib.sha256(os.pread(memory.fileno(), size, int(start, 16))).digest()


def _is_folder(path: Path) -> bool:
    return stat.S_ISDIR(path.lstat().st_mode)


def _file_state(path: Path) -> object:
    status = path.lstat()
    if stat.S_ISDIR(status.st_mode):  # its times change with each file that comes and goes
        os.utime(path, (0, 0))
        names = os.listxattr(path) if hasattr(os, "listxattr") else []
        return status.st_mode, [(name, os.getxattr(path, name)) for name in names]
    facts = status.st_ino, status.st_mode, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    if stat.S_ISREG(status.st_mode) and status.st_mode & stat.S_IWUSR:
        with path.open("rb") as file:  # writing through a memory map may change no time
            return facts, hashlib.file_digest(file, "sha256").digest()
    return facts
