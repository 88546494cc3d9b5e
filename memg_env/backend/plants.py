"""Finding, reading and checking plants and their files."""

from memg_env.devices.base import build_devices
from memg_env.parameters.field_types import Count, Name, Parameters, Positive, as_table
from memg_env.parameters.lookup_tables import finite_number
from memg_env.plant.assembly import Assembly
from memg_env.plant.downloaded import DOWNLOADED, family_of, note_on, sites_of
from memg_env.plant.file import (
    BUNDLED,
    PlantLike,
    Plants,
    is_plant_name,
    load_named,
    load_plant,
    load_plants,
    plant_files,
    read_versioned,
    with_forecaster,
)
from memg_env.plant.private import private_episodes
from memg_env.plant.schema import plant_schema

__all__ = [
    "BUNDLED",
    "DOWNLOADED",
    "Assembly",
    "Count",
    "Name",
    "Parameters",
    "PlantLike",
    "Plants",
    "Positive",
    "as_table",
    "build_devices",
    "family_of",
    "finite_number",
    "is_plant_name",
    "load_named",
    "load_plant",
    "load_plants",
    "note_on",
    "plant_files",
    "plant_schema",
    "private_episodes",
    "read_versioned",
    "sites_of",
    "with_forecaster",
]
