"""How often the p-efficient schedule is penalised more than idling: as planned, and as followed.

python scripts/check_following.py building park --episodes 60
"""

import argparse
from collections.abc import Callable

import numpy as np
import pandas as pd

from memg_baselines import Oracle
from memg_baselines.episode import Feedback, run_episode
from memg_env import MicrogridEnv, Plant, Situation, load_plant
from memg_env.utils.array_types import Floats

NOTICEABLE = 1e-5  # of a typical flow for an hour


def play(env: MicrogridEnv, episode: int, act: Callable[[Situation], Floats]) -> pd.DataFrame:
    controller = Feedback(lambda observation: act(env.task.decode(observation)))
    run_episode(env, controller, options={"episode": episode})
    return env.episode_table()


def requests_of(env: MicrogridEnv, plan: pd.DataFrame) -> Callable[[Situation], Floats]:
    """The plan's own powers, whatever the day brings."""
    network = env.task.network
    flows = {name: plan[flow.column].to_numpy() for name, flow in network.flows.items()}
    return lambda now: network.action_following(
        env.task.present(now) | {name: kw[now.step] for name, kw in flows.items()}
    )


def compare(plant: Plant, split: str, count: int, uncertain: str | None) -> pd.DataFrame:
    env, oracle = MicrogridEnv(plant, split=split), Oracle(plant)
    episodes = np.unique(np.linspace(0, len(env.episodes) - 1, count).astype(int)).tolist()
    nothing, totals, best = np.zeros(len(env.task.action_names)), [], 0.0
    for episode in episodes:
        best += oracle.solve(episode, split=split).cost
        plan = oracle.solve(episode, split=split, confidence=0.9, uncertain=uncertain)
        tables = (
            play(env, episode, lambda _: nothing),
            play(env, episode, requests_of(env, plan.table)),
        )
        totals.append([table[["cost", "penalty_kwh"]].sum() for table in (*tables, plan.played)])
    cost, kwh = np.transpose(totals)
    excess_kwh = kwh[1:] - kwh[0]
    is_worse = excess_kwh > NOTICEABLE * env.task.network.typical_kw
    figures = {
        "episodes": len(episodes),
        "worse than idle": is_worse.sum(axis=1),
        "by kWh": (excess_kwh * is_worse).sum(axis=1),
        "score": (cost[0] - cost[1:]).sum(axis=1) / (cost[0].sum() - best),
    }
    return pd.DataFrame(figures, ["as planned", "as followed"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="+")
    parser.add_argument("--split", default="test")
    parser.add_argument("--episodes", type=int, default=40, help="spread evenly over the split")
    parser.add_argument("--uncertain", help="such as renewables")
    options = parser.parse_args()
    for name in options.plants:
        figures = compare(load_plant(name), options.split, options.episodes, options.uncertain)
        print(name, figures.round(3).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main()
