"""Plants whose series are fetched on first use. A family of them is one file, listed here."""

from functools import cache
from pathlib import Path

from memg_env.plant.downloaded import citylearn, solar_home
from memg_env.plant.downloaded.pinned import data_folder, fetch
from memg_env.plant.plant import Plant

DOWNLOADED = {site.name: site for family in (solar_home, citylearn) for site in family.SITES}


def sites_of(family: object) -> list[str]:
    """The plants that a name such as "citylearn" stands for; none for anything else."""
    return [name for name in DOWNLOADED if "/" in name and name.partition("/")[0] == family]


def note_on(name: str) -> str | None:
    """What one must know to read the figures of this site or family."""
    site = DOWNLOADED.get(next(iter(sites_of(name)), name))
    return site.note if site else None


def load_family(family: str) -> list[Plant]:
    """All its files come first, so that one error lists all that are missing."""
    sites = sites_of(family)
    fetch(family, [file for name in sites for file in DOWNLOADED[name].files], data_folder())
    return [load_downloaded(name) for name in sites]


def load_downloaded(name: str) -> Plant:
    return _load(name, data_folder())


@cache
def _load(name: str, folder: Path) -> Plant:
    site = DOWNLOADED[name]
    return site.build(name, *fetch(name, site.files, folder))
