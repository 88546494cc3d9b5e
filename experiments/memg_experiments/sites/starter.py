"""The files that a plant of one's own starts from."""

from pathlib import Path

import numpy as np
import pandas as pd

from memg_env.plant.file import BUNDLED
from memg_env.plant.schema import plant_schema
from memg_env.utils.files import write_files
from memg_experiments.utils.output import as_csv, as_json


def write_starter(folder: Path) -> list[str]:
    """The example series is the year of the bundled community, scaled down."""
    days = pd.read_csv(BUNDLED["community"].with_suffix(".csv"))
    hour = np.arange(len(days)) % 24
    series = days[["time", "irradiance", "temperature"]].assign(
        time=days["time"] + "-05:00",
        electric=days["electric_kw"] / 20,
        heat=days["heat_kw"] / 10,
        price=np.select([hour < 7, (hour >= 17) & (hour < 21)], [0.10, 0.35], 0.20),
    )
    files = {
        "plant.toml": Path(__file__).with_name("starter_plant.toml").read_bytes(),
        "series.csv": as_csv(series),
        "plant.schema.json": as_json(plant_schema()).encode(),
    }
    write_files(folder, files)
    return list(files)
