"""The main file of an entry that the organiser names as in a benchmark, such as "mpc"."""

import pickle
from pathlib import Path

from memg_env import Task
from memg_experiments.scoring.controllers import Packed, Player, build_player


def Controller(task: Task) -> Player:
    controller, seed = pickle.loads(Path(__file__).with_name("named.pickle").read_bytes())
    if isinstance(controller, Packed):
        controller = controller.unpack(Path.cwd())
    return build_player(controller, task, seed)
