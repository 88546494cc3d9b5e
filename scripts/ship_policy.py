"""Ship a run's policy as its plant's `learned`, in half precision if that costs it nothing.

python scripts/ship_policy.py PLANT RUN_FOLDER
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from memg_baselines.learning.validation import Validator
from memg_baselines.policies.policy import SHIPPED, Policy
from memg_env import load_plant
from memg_env.utils.files import write_files

MOST_LOSS = 1e-3  # of the validation score

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plant")
    parser.add_argument("run", type=Path)
    arguments = parser.parse_args()
    plant, path = load_plant(arguments.plant), arguments.run / "policy.npz"
    full = Policy.load(path, plant.task())
    half = replace(full, weights=tuple(each.astype(np.float16) for each in full.weights))
    before, after = map(Validator(plant).score, (full, half))
    content = half.to_bytes()
    print(f"Validation: {before:.4f}, and {after:.4f} in half precision; {len(content):,} bytes")
    if not after >= before - MOST_LOSS:
        raise SystemExit("Not shipped: the rounding costs too much.")
    write_files(SHIPPED / plant.name, {"learned.npz": content}, replace=True)
