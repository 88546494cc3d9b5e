"""Varied training days beside the measured days of the same dates, as ratios; see docs/data.md."""

import argparse

import numpy as np
import pandas as pd

from memg_env import MicrogridVectorEnv

DAYS = 2000


def figures(envs: MicrogridVectorEnv, options: dict[str, object] | None) -> pd.DataFrame:
    """Of each measured series, from what an idle agent observes."""
    task, seen = envs.task, [envs.reset(seed=0, options=options)[0]]
    idle = np.zeros((DAYS, len(task.action_names)))
    seen += [envs.step(idle)[0] for _ in range(task.episode_steps - 1)]
    rows = {}
    for name in task.forecast_names:
        first = task.observation_names.index(f"{name}[+0]")
        outlooks = np.array([each[:, first : first + task.network.day_steps] for each in seen])
        truth = outlooks[..., 0]  # [step, day]
        rows[name] = {"mean": truth.mean(), "deviation of days": truth.sum(0).std()}
        for hours in (1, 6):
            lead = hours * task.network.steps_per_hour
            errors = outlooks[:-lead, :, lead] - truth[lead:]
            rows[name][f"RMSE, {hours} h ahead"] = np.sqrt((errors**2).mean())
    return pd.DataFrame(rows).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*", default=["building", "home"])
    for plant in parser.parse_args().plants:
        envs = MicrogridVectorEnv(plant, DAYS, varied_share=1)
        index = envs.reset(seed=0)[1]["episode_index"]
        dates = np.maximum(index, -1 - index)
        ratios = figures(envs, None) / figures(envs, {"episode": dates})
        print(plant, ratios.to_string(float_format="{:.2f}".format), sep="\n")


if __name__ == "__main__":
    main()
