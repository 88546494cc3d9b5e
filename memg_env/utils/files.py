"""Reading and writing users' files."""

import codecs
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from memg_env.utils.errors import InputError
from memg_env.utils.limits import check_limit


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is not a file")
        check_limit(f"{path}: bytes", path.stat().st_size, max_bytes)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None


def decode(
    path: Path, content: bytes, encoding: str | None = None, fallback: str | None = None
) -> tuple[str, bool]:
    """The text as UTF-8 or UTF-16, and whether it took the fallback instead."""
    start = content[:200]
    if encoding is None and start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    if encoding is None and 4 * start.count(0) > len(start):
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text, guessed = content.decode(encoding or "utf-8").removeprefix("\ufeff"), False
    except LookupError:
        raise InputError(f"encoding: {encoding!r} is unknown; try a name like cp1250") from None
    except UnicodeDecodeError as error:
        if encoding or not fallback:
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}, line {line}: this is not {encoding or 'UTF-8'} text"
            ) from None
        text, guessed = content.decode(fallback, errors="replace"), True
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file")
    return text, guessed


def check_writable(folder: Path, names: Iterable[str]) -> None:
    """Fail before the work starts, rather than after it."""
    for name in names:
        if (folder / name).exists():
            raise InputError(f"{folder / name} already exists; move it, or choose another folder")
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"cannot write to {folder}: {nearest} is not a writable folder")


def write_files(
    folder: Path, contents: Mapping[str, bytes | Iterable[bytes]], *, replace: bool = False
) -> None:
    """Each file is written whole or not at all, and over an earlier one only if `replace`."""
    check_writable(folder, () if replace else contents)
    drafts = {name: folder / f".{name}.{os.getpid()}.part" for name in contents}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, draft in drafts.items():
            with draft.open("wb") as stream:
                content = contents[name]
                stream.writelines([content] if isinstance(content, bytes) else content)
        for name, draft in drafts.items():
            draft.replace(folder / name)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    finally:
        for draft in filter(Path.exists, drafts.values()):
            draft.unlink()
