"""Plants, from Python or from a file."""

from memg_env.plant.file import load_plant
from memg_env.plant.plant import Plant

__all__ = ["Plant", "load_plant"]
