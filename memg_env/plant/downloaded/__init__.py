"""Plants whose series are fetched on first use. A family of them is one file, listed here."""

from functools import cache
from pathlib import Path

from memg_env.plant.downloaded import citylearn, solar_home
from memg_env.plant.downloaded.fetch import data_folder, fetch
from memg_env.plant.plant import Plant

DOWNLOADED = {site.name: site for family in (solar_home, citylearn) for site in family.SITES}


def sites_of(family: object) -> list[str]:
    """The plants that a name such as "citylearn" stands for; none for anything else."""
    return [name for name in DOWNLOADED if "/" in name and name.partition("/")[0] == family]


def load_downloaded(name: str) -> Plant:
    return _load(name, data_folder())


@cache
def _load(name: str, folder: Path) -> Plant:
    site = DOWNLOADED[name]
    return site.build(name, *fetch(name, site.files, folder))
