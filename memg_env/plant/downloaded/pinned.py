"""Files of a pinned commit on GitHub: fetched once, and checked by their hash at every use."""

import hashlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from memg_env.plant.plant import Plant
from memg_env.utils.errors import InputError

SERVER = "https://raw.githubusercontent.com"
TIMEOUT_S = 30  # without an answer


class PinnedFile(NamedTuple):
    repository: str  # OWNER/REPOSITORY
    commit: str
    path: str
    sha256: str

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
    """Why it failed, if it did. Pooch moves a file into place only when its hash is right."""
    import pooch  # these load slowly, and few runs need them
    import requests

    from memg_env.plant.downloaded.bar import download_bar

    log = pooch.get_logger()
    log.disabled, was_disabled = True, log.disabled  # the bar says what is fetched
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with download_bar(path.name, path.parent) as bar:
            downloader = pooch.HTTPDownloader(progressbar=bar, timeout=TIMEOUT_S)
            pooch.retrieve(
                file.url, f"sha256:{file.sha256}", path.name, path.parent, None, downloader
            )
    except requests.HTTPError as error:
        return f"the server answered {error.response.status_code} {error.response.reason}"
    except requests.RequestException as error:
        return f"the connection failed ({type(error).__name__})"
    except OSError as error:
        return f"cannot write to {path.parent} ({error.strerror or error})"
    except ValueError:
        return "what the server sent does not have the pinned SHA-256, and was not kept"
    finally:
        log.disabled = was_disabled
    return None
