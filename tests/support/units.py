"""The cases with known optima, in other units."""

import pandas as pd

from folders import FAULTS
from memg_env import (
    load_plant,
)


def case(name):
    plant = load_plant(FAULTS / name / "plant.toml")
    return plant.replace(series=pd.read_csv(plant.series))
