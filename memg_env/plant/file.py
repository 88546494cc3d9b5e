"""The plant file."""

import os
import tomllib
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import tomli_w

from memg_env.devices.base import TYPES
from memg_env.parameters.field_types import as_table
from memg_env.plant.downloaded import DOWNLOADED, load_downloaded, load_family, sites_of
from memg_env.plant.plant import Plant
from memg_env.utils.errors import MAX_PLANT_FILE_BYTES, InputError, suggest
from memg_env.utils.files import decode, read_bytes

FORMAT = 1
FOLDER = Path(__file__).parents[1] / "bundled"
BUNDLED = {path.stem: path for path in sorted(FOLDER.glob("*.toml"))}
# The bundled plants that have changed, as release 0.2 had them: "0.2/hubs".
EARLIER = {f"0.2/{path.stem}": path for path in sorted(FOLDER.glob("0.2/*.toml"))}

PlantLike = Plant | str | os.PathLike[str]
Plants = PlantLike | Sequence[PlantLike]


def load_plant(plant: PlantLike) -> Plant:
    """Find a plant by its name, or read it from a TOML file.

    ## Arguments
    - `plant`: a bundled name such as "building", a downloaded one such as "citylearn/1", or the
      path of a plant file. A downloaded plant's files are fetched on first use. A `Plant` is
      returned as it is.
    """
    if isinstance(plant, Plant):
        return plant
    if not isinstance(plant, str | os.PathLike):
        raise InputError(f"plant: should be a Plant, a name or a path, not {plant!r:.60}")
    if is_plant_name(plant):
        return load_named(str(plant))
    if not Path(plant).exists():
        sites = sites_of(str(plant).partition("/")[0])
        sites += sorted({group for site in sites if (group := DOWNLOADED[site].group)})
        hint = (
            f"choose from {', '.join(sites)}" if sites else suggest(plant, [*BUNDLED, *DOWNLOADED])
        )
        raise InputError(f"{plant}: no such plant file or bundled plant; {hint}")
    return _read(Path(plant))


def load_plants(plant: PlantLike) -> list[Plant]:
    """All the sites of a family such as "citylearn", or else the one plant."""
    is_family = is_plant_name(plant) and sites_of(plant)
    return load_family(str(plant)) if is_family else [load_plant(plant)]


def load_all_plants(given: Plants) -> list[Plant]:
    """Those of a list, in which a family stands for its sites; or of one name, path or plant."""
    items = given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    if not items:
        raise InputError("plant: give at least one")
    return [plant for item in items for plant in load_plants(item)]


def is_several(given: object) -> bool:
    """Whether it is a list or a family, even if that holds only one plant."""
    if isinstance(given, str):
        return is_plant_name(given) and bool(sites_of(given))
    return isinstance(given, Sequence)


def load_named(name: str) -> Plant:
    if sites := sites_of(name):
        raise InputError(f"{name} stands for several sites; choose one of {', '.join(sites)}")
    return _load_bundled(name) if name in BUNDLED | EARLIER else load_downloaded(name)


def is_plant_name(plant: object, folder: Path = Path()) -> bool:
    """Whether it is a name of ours, and no path. A file in `folder` goes before a download."""
    if not isinstance(plant, str):
        return False
    is_downloaded = plant in DOWNLOADED or bool(sites_of(plant))
    return plant in BUNDLED | EARLIER or (is_downloaded and not (folder / plant).is_file())


@cache
def _load_bundled(name: str) -> Plant:
    return _read((BUNDLED | EARLIER)[name])


def _read_fields(path: Path) -> dict[str, Any]:
    """The fields of a plant file, without its version."""
    return {name: value for name, value in read_versioned(path, FORMAT).items() if name != "format"}


def read_versioned(path: Path, newest: int) -> dict[str, Any]:
    """The fields of a TOML file whose `format` is from 1 to `newest`."""
    text = decode(path, read_bytes(path, MAX_PLANT_FILE_BYTES))
    try:
        fields = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    version = fields.get("format")
    if version is None:
        raise InputError(f"{path}: the field 'format' is missing; begin with format = {newest}")
    if type(version) is not int or not 1 <= version <= newest:
        known = " or ".join(map(str, range(1, newest + 1)))
        raise InputError(f"{path}: format: this release reads format {known}, not {version!r}")
    return fields


def _read(path: Path) -> Plant:
    fields = _read_fields(path)
    if isinstance(fields.get("series"), str):
        fields["series"] = path.parent / fields["series"]
    for device, field in _file_fields(fields):
        if isinstance(device[field], str):
            device[field] = path.parent / device[field]
    try:
        return Plant(**{"name": path.stem, **fields})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _file_fields(fields: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    """Each device's table, with each of its fields that name a file. Nothing is checked yet."""

    def tables(parent: dict[str, Any], key: str) -> list[dict[str, Any]]:
        found = parent[key].values() if isinstance(parent.get(key), dict) else ()
        return [each for each in found if isinstance(each, dict)]

    for scope in (fields, *tables(fields, "hubs")):
        for device in tables(scope, "devices"):
            if kind := TYPES.get(str(device.get("type"))):
                yield from ((device, name) for name in kind.file_fields if name in device)


def plant_files(plant: Plant, stem: str = "plant") -> dict[str, bytes]:
    """The plant file and copies of its series and its devices' tables, by their names."""
    if isinstance(plant.series, Path):
        name, series = f"{stem}{plant.series.suffix}", plant.series.read_bytes()
    else:
        name, series = f"{stem}.csv", plant.series.to_csv(index="time" not in plant.series).encode()
        series = series if "time" in plant.series else b"time" + series[series.index(b",") :]
    fields = {"format": FORMAT, "name": plant.name, **as_table(plant.fields | {"series": name})}
    if not isinstance(plant.forecaster, str):  # a file names no code
        del fields["forecaster"]
    files = {name: series}
    for number, (device, field) in enumerate(_file_fields(fields), start=1):
        name = f"{stem}-{field}-{number}.csv"
        files[name], device[field] = device[field].to_csv(), name
    return {f"{stem}.toml": tomli_w.dumps(fields).encode(), **files}
