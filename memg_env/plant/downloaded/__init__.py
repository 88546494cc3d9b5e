"""Plants whose series are fetched on first use. A family of them is one file, listed here."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

from memg_env.plant.downloaded import campus, citylearn, solar_home, tiered_home
from memg_env.plant.downloaded.pinned import data_folder, fetch
from memg_env.plant.plant import Plant

DOWNLOADED = {
    site.name: site
    for family in (solar_home, tiered_home, citylearn, campus)
    for site in family.SITES
}


def sites_of(family: object) -> list[str]:
    """The plants that a name such as "campus" or "campus/held-out" stands for; else none."""
    return [name for name, site in DOWNLOADED.items() if family in site.families]


def family_of(names: Sequence[str]) -> str | None:
    """The name that stands for just these plants, if there is one."""
    families = DOWNLOADED[names[0]].families if names[0] in DOWNLOADED else ()
    return next((family for family in families if sites_of(family) == list(names)), None)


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
