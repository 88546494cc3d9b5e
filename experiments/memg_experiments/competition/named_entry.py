"""The main file of an entry that the organiser names as in a benchmark, such as "mpc"."""

import pickle
from pathlib import Path

from memg_baselines import episode
from memg_env import Task


def Controller(task: Task) -> episode.Controller:
    spec, seed = pickle.loads(Path(__file__).with_name("named.pickle").read_bytes())
    return spec.unpacked(Path.cwd()).build(task, seed)
