"""Reading what entrants hand in: a Python file, a folder or a zip."""

import os
import zipfile
import zlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from memg_env import InputError
from memg_env.utils.errors import check_limit

MAIN_FILES = ("__init__.py", "controller.py", "main.py")
MAX_BYTES, MAX_FILES = 200_000_000, 10_000
LITTER = {"__pycache__", "__MACOSX", ".DS_Store", ".git", ".ipynb_checkpoints", "Thumbs.db"}


@dataclass(frozen=True)
class Submission:
    source: str  # as it lay in the folder of entries
    files: Mapping[str, bytes]  # by their paths within it
    main_file: str


def read_submissions(folder: Path) -> tuple[dict[str, Submission], dict[str, str]]:
    """Those that can be played, by name; and for all else in the folder, why it cannot."""
    if not folder.is_dir():
        raise InputError(f"entries: {folder} is not a folder")
    found, not_played = {}, {}
    for path in sorted(folder.iterdir()):
        if path.name not in LITTER:
            try:
                if path.is_symlink():  # it could point at the organiser's own files
                    raise InputError("it is a link; put the file itself here")
                found[path] = read_submission(path)
            except InputError as error:
                not_played[_as_text(path.name)] = str(error)
    if not found:
        reasons = "".join(f"\n{name}: {reason}" for name, reason in not_played.items())
        raise InputError(f"entries: {folder} holds no NAME.py, NAME/ or NAME.zip to play{reasons}")
    # Two that would share a name both keep their endings.
    counts = Counter([*map(_name_of, found), *(s.source for s in found.values())])
    names = {p: _name_of(p) if counts[_name_of(p)] == 1 else s.source for p, s in found.items()}
    return {names[path]: submission for path, submission in found.items()}, not_played


def read_submission(path: Path) -> Submission:
    try:
        files = _read_files(path)
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror})") from None
    files = _unwrapped(files)
    source = _as_text(path.name) + "/" * path.is_dir()
    return Submission(source, files, _main_file(path.name if path.is_dir() else path.stem, files))


def _name_of(path: Path) -> str:
    return _as_text(path.name if path.is_dir() else path.stem)


def _as_text(name: str) -> str:
    """A file's name may hold any bytes."""
    text = os.fsencode(name).decode(errors="backslashreplace")
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _read_files(path: Path) -> dict[str, bytes]:
    if path.is_dir():
        members = {m.relative_to(path): m for m in sorted(path.rglob("*")) if not m.is_symlink()}
        files = {n.as_posix(): m for n, m in members.items() if m.is_file() and _is_wanted(n.parts)}
    elif not path.is_file():
        raise InputError("it is no file or folder")
    elif path.suffix.lower() == ".zip":
        return _read_zip(path)
    elif path.suffix.lower() == ".py" and not path.name.startswith(("._", "__")):
        files = {f"{path.stem}.py": path}
    else:
        raise InputError("an entry is a .py file, a folder or a .zip")
    _check_size([file.stat().st_size for file in files.values()])
    return {name: file.read_bytes() for name, file in files.items()}


def _read_zip(path: Path) -> dict[str, bytes]:
    try:
        with zipfile.ZipFile(path) as archive:
            named = {each.filename.replace("\\", "/"): each for each in archive.infolist()}
            members = {
                PurePosixPath(name): member
                for name, member in sorted(named.items())
                if not name.endswith("/") and _is_wanted(PurePosixPath(name).parts)
            }
            _check_size([member.file_size for member in members.values()])
            for name in members:
                if name.is_absolute() or ".." in name.parts:
                    raise InputError(f"its file {str(name)!r:.100} lies outside it")
                if members.keys() & name.parents or any(len(p.encode()) > 255 for p in name.parts):
                    raise InputError(f"its file {str(name)!r:.100} cannot be unpacked")
            return {str(name): _read_member(archive, each) for name, each in members.items()}
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise InputError(f"the zip is damaged or encrypted ({error!s:.100})") from None


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """zipfile bounds what it inflates only for deflate, and only in a read of a given size."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError("the zip is not compressed by deflate; unpack it into a folder")
    with archive.open(member) as stream:
        return stream.read(member.file_size)


def _is_wanted(parts: tuple[str, ...]) -> bool:
    return bool(parts) and LITTER.isdisjoint(parts) and not parts[-1].startswith("._")


def _check_size(sizes: list[int]) -> None:
    check_limit("its files", len(sizes), MAX_FILES)
    check_limit("its bytes", sum(sizes), MAX_BYTES)


def _unwrapped(files: dict[str, bytes]) -> dict[str, bytes]:
    """Zipping or unzipping a folder often puts one more around it."""
    while len(tops := {name.partition("/")[0] for name in files}) == 1 and tops != files.keys():
        files = {name.partition("/")[2]: content for name, content in files.items()}
    return files


def _main_file(name: str, files: Mapping[str, bytes]) -> str:
    """The first of the default names that mentions `Controller`, or else the only one that does."""
    scripts = [file for file in files if file.endswith(".py")]
    defining = [file for file in scripts if b"Controller" in files[file]]
    default = [file for file in (*MAIN_FILES, f"{name}.py") if file in files]
    only = [each[0] for each in (defining, scripts) if len(each) == 1]
    if candidates := [*(file for file in default if file in defining), *only, *default]:
        return candidates[0]
    if not scripts:
        raise InputError("it holds no Python file")
    raise InputError("it has no controller.py, and no single file that defines Controller")
