"""The CPU time of explaining a year, against that of playing `mpc` on it."""

import os
import tempfile
import time
from pathlib import Path

import typer

from memg_baselines import MPC
from memg_baselines.episode import run_episode
from memg_env import MicrogridEnv, load_plant
from memg_experiments import explain


def main(plant: str = "building", controller: str = "rule"):
    """Play `mpc` on all test episodes, and then explain a controller with no optimum cached."""
    site = load_plant(plant)
    env, task = MicrogridEnv(site, split="test"), None
    started = time.process_time()
    for episode in range(len(env.episodes)):
        env.reset(options={"episode": episode})
        if env.task is not task:
            task = env.task
            mpc = MPC(task)
        run_episode(env, mpc, options={"episode": episode})
    played_s = time.process_time() - started
    with tempfile.TemporaryDirectory() as folder:
        os.environ["MEMG_CACHE_DIR"] = folder
        started = time.process_time()
        explain(site, controller).save(Path(folder, "out"))
        explained_s = time.process_time() - started
    print(f"Playing mpc: {played_s:.1f} s. Explaining {controller}: {explained_s:.1f} s.")
    print(f"Ratio: {explained_s / played_s:.2f}")


if __name__ == "__main__":
    typer.run(main)
