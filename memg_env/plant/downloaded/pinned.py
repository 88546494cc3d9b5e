"""Files of a pinned commit on GitHub: fetched once, and checked by their hash at every use."""

import hashlib
import os
import sys
import time
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from memg_env.plant.plant import Plant
from memg_env.utils.errors import InputError

SERVER = "https://raw.githubusercontent.com"
TIMEOUT_S = 30  # without an answer
RETRY_WAITS_S = (1, 2, 4, 8, 16)
LONGEST_WAIT_S = 120  # that a server's Retry-After may ask for
PASSING_STATUSES = (408, 429, 500, 502, 503, 504)


class PinnedFile(NamedTuple):
    repository: str  # OWNER/REPOSITORY
    commit: str
    path: str

    @property
    def sha256(self) -> str:
        return registry()[f"{self.repository}/{self.path}"]

    @property
    def url(self) -> str:
        return f"{SERVER}/{self.repository}/{self.commit}/{quote(self.path)}"

    def place_in(self, folder: Path) -> Path:
        return folder / self.repository / self.path


class DownloadedSite(NamedTuple):
    name: str
    files: tuple[PinnedFile, ...]
    build: Callable[..., Plant]  # from the name, and the path of each file
    note: str
    group: str | None = None  # a name for some of its family's sites

    @property
    def families(self) -> tuple[str, ...]:
        """The names that stand for this site among others."""
        family, slash, _ = self.name.partition("/")
        return tuple(filter(None, (family, self.group))) if slash else ()


@cache
def registry() -> dict[str, str]:
    import pooch  # it loads slowly, and few runs need it

    index = pooch.Pooch(".", SERVER)
    index.load_registry(Path(__file__).with_name("registry.txt"))
    return index.registry


def data_folder() -> Path:
    from platformdirs import user_cache_path  # here, so that `import memg_env` stays quick

    chosen = os.environ.get("MEMG_DATA_DIR")
    return Path(chosen).expanduser().absolute() if chosen else user_cache_path("memg-env") / "data"


def fetch(plant: str, files: Sequence[PinnedFile], folder: Path) -> list[Path]:
    """Where the files lie. Nothing is written if all are there, and none is ever replaced."""
    missing = []
    for file in dict.fromkeys(files):
        if os.path.lexists(file.place_in(folder)):
            _check(plant, file, file.place_in(folder))
        else:
            missing.append(file)
    for done, file in enumerate(missing):
        if reason := _download(file, file.place_in(folder)):
            steps = (f"\n  {each.url}\n    as {each.place_in(folder)}" for each in missing[done:])
            raise InputError(
                f"{plant}: cannot fetch {file.path}: {reason}. Try again, set MEMG_DATA_DIR to a "
                f"folder that has the data, or save by hand:{''.join(steps)}"
            )
    return [file.place_in(folder) for file in files]


def _check(plant: str, file: PinnedFile, path: Path) -> None:
    try:
        with path.open("rb") as stream:
            found = hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{plant}: {path} cannot be read ({error.strerror})") from None
    if found != file.sha256:
        raise InputError(
            f"{plant}: {path} is not the pinned file: its SHA-256 is {found}, not {file.sha256}. "
            f"Move it away to have it fetched anew, or replace it by {file.url}"
        )


def _download(file: PinnedFile, path: Path) -> str | None:
    """Why it failed, if it did. Pooch's own retries would ignore Retry-After, and repeat a 404."""
    import requests
    from urllib3.exceptions import MaxRetryError

    print(f"Fetching {path.name} into {path.parent}", file=sys.stderr)
    for wait_s in (*RETRY_WAITS_S, None):
        try:
            _retrieve(file, path)
            return None
        except requests.HTTPError as error:
            reason = f"the server answered {error.response.status_code} {error.response.reason}"
            if error.response.status_code not in PASSING_STATUSES:
                break
            if wait_s and (asked_s := error.response.headers.get("Retry-After", "")).isdecimal():
                wait_s = min(int(asked_s), LONGEST_WAIT_S)
        except requests.RequestException as error:
            reason = f"the connection failed ({type(error).__name__})"
            if any(isinstance(cause, MaxRetryError) for cause in error.args):  # none was made
                break
        except OSError as error:
            return f"cannot write to {path.parent} ({error.strerror or error})"
        except ValueError:  # which a cut may also cause, if the server gave no length
            reason = "what the server sent does not have the pinned SHA-256, and was not kept"
        if wait_s is not None:
            print(f"Trying again in {wait_s} s: {reason}", file=sys.stderr)
            time.sleep(wait_s)
    return reason


def _retrieve(file: PinnedFile, path: Path) -> None:
    """Pooch moves a file into place only when its hash is right."""
    import pooch

    def download(url: str, temporary: str, _: Any) -> None:
        Path(temporary).unlink()  # it is private, and a new one gets the user's usual mode
        pooch.HTTPDownloader(progressbar=sys.stderr.isatty(), timeout=TIMEOUT_S)(url, temporary, _)

    log = pooch.get_logger()
    log.disabled, was_disabled = True, log.disabled
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        pooch.retrieve(file.url, f"sha256:{file.sha256}", path.name, path.parent, None, download)
    finally:
        log.disabled = was_disabled
