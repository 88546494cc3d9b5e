"""Reading and writing users' files."""

import codecs
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from memg_env.errors import InputError


def read_text(path: Path) -> str:
    """Decode UTF-8, or the UTF-16 that a byte-order mark declares."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 text; save it as UTF-8") from None


def check_writable(folder: Path, names: Iterable[str]) -> None:
    """Fail before the work starts, rather than after it."""
    for name in names:
        if (folder / name).exists():
            raise InputError(f"{folder / name} already exists; move it, or choose another folder")
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"cannot write to {folder}: {nearest} is not a writable folder")


def write_files(folder: Path, contents: Mapping[str, bytes], *, replace: bool = False) -> None:
    """Each file is written whole or not at all, and over an earlier one only if `replace`."""
    check_writable(folder, () if replace else contents)
    drafts = {name: folder / f".{name}.{os.getpid()}.part" for name in contents}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, draft in drafts.items():
            draft.write_bytes(contents[name])
        for name, draft in drafts.items():
            draft.replace(folder / name)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    finally:
        for draft in filter(Path.exists, drafts.values()):
            draft.unlink()
