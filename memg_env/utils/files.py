"""Reading and writing users' files."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from charset_normalizer import from_bytes

from memg_env.utils.errors import InputError, check_limit

# Among all code pages, the short Western headers of a table of numbers are often misread.
ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is not a file")
        check_limit(f"{path}: bytes", path.stat().st_size, max_bytes)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None


def decode(path: object, content: bytes, encoding: str | None = None) -> str:
    """The text in the given encoding, or else in the one of `ENCODINGS` that fits."""
    if encoding is None:
        if (match := from_bytes(content, cp_isolation=ENCODINGS).best()) is None:
            raise InputError(
                f"{path}: this is no text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8, "
                "or name its code page with memg import --encoding, such as cp1250 or cp932"
            )
        encoding = match.encoding
    try:
        text = content.decode(encoding).removeprefix("\ufeff")
    except LookupError:
        raise InputError(f"encoding: {encoding!r} is unknown; try a name like cp1250") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not {encoding} text") from None
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file")
    return text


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
