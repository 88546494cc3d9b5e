"""The CPU time of a controller's decision, against a step of CartPole and between plants."""

import itertools
import statistics
import time

import gymnasium
import typer

from memg_baselines import MPC, Rule
from memg_env import MicrogridEnv, load_plant
from memg_experiments.studies.timing import env_steps, median_and_range, take_turns, timed

CARTPOLE_STEPS = 10_000
COMPARISONS = [
    ("rule on building", "a step of CartPole"),
    ("mpc on building", "a step of CartPole"),
    ("mpc on community", "mpc on building"),
    ("mpc on power-to-gas", "mpc on building"),
]


def decisions(kind, plant, days):
    """Each round plays other days, spread over the test year, so that no observation recurs."""
    env = MicrogridEnv(plant, split="test")
    controller, count = kind(env.task), len(env.episodes)
    offsets = itertools.count(step=5)

    def trial():
        offset, times = next(offsets), []
        for day in range(days):
            observation, _ = env.reset(options={"episode": (day * count // days + offset) % count})
            for _ in range(env.task.episode_steps):
                started = time.process_time()
                action = controller.act(observation)
                times.append(time.process_time() - started)
                observation, *_ = env.step(action)
        return statistics.mean(times)

    return trial


def main(rounds: int = 7):
    """Time the decisions of `rule` and `mpc`, without the env's own steps."""
    trials = {
        "rule on building": decisions(Rule, "building", days=8),
        "a step of CartPole": timed(env_steps(gymnasium.make("CartPole-v1"), CARTPOLE_STEPS)),
        "mpc on building": decisions(MPC, "building", days=8),
        "mpc on community": decisions(MPC, load_plant("community").replace(episode_days=1), days=4),
        "mpc on power-to-gas": decisions(MPC, "power-to-gas", days=4),
    }
    times_us = 1e6 * take_turns(trials, rounds)
    for name, reference in COMPARISONS:
        ours, theirs = times_us[name], times_us[reference]
        print(
            f"{name} ({ours.median():,.0f} µs): {median_and_range(ours / theirs)} "
            f"times {reference} ({theirs.median():,.1f} µs)"
        )


if __name__ == "__main__":
    typer.run(main)
