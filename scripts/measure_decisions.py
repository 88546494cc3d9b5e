"""The CPU time of a controller's decision, against a step of CartPole and between plants.

Each round plays other test days, so that no controller meets an observation twice. The env's own
steps are not timed.
"""

import statistics
import time

import gymnasium

from memg_baselines import MPC, Rule
from memg_env import MicrogridEnv

ROUNDS = 7
CARTPOLE_STEPS = 10_000
COMPARISONS = [
    ("rule on building", "a step of CartPole"),
    ("mpc on building", "a step of CartPole"),
    ("mpc on community", "mpc on building"),
    ("mpc on power-to-gas", "mpc on building"),
]


def cartpole():
    """As `memg speed` times it: with actions drawn beforehand, and resets included."""
    env = gymnasium.make("CartPole-v1")
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(CARTPOLE_STEPS)]

    def seconds_a_step(_round):
        started = time.process_time()
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return (time.process_time() - started) / len(actions)

    return seconds_a_step


def decisions(kind, plant, days):
    """A round's days are spread over the test year."""
    env = MicrogridEnv(plant, split="test")
    controller, count = kind(env.task), len(env.episodes)

    def seconds_a_decision(round_):
        seconds = []
        for day in range(days):
            episode = (day * count // days + 5 * round_) % count
            observation, _ = env.reset(options={"episode": episode})
            for _ in range(env.task.episode_steps):
                started = time.process_time()
                action = controller.act(observation)
                seconds.append(time.process_time() - started)
                observation, *_ = env.step(action)
        return statistics.mean(seconds)

    return seconds_a_decision


def main():
    trials = {
        "rule on building": decisions(Rule, "building", days=8),
        "a step of CartPole": cartpole(),
        "mpc on building": decisions(MPC, "building", days=8),
        "mpc on community": decisions(MPC, "community", days=4),
        "mpc on power-to-gas": decisions(MPC, "power-to-gas", days=4),
    }
    _warm_up, *rounds = [
        {name: trial(round_) for name, trial in trials.items()} for round_ in range(ROUNDS + 1)
    ]
    for name, reference in COMPARISONS:
        ours_us, theirs_us = (
            1e6 * statistics.median(each[key] for each in rounds) for key in (name, reference)
        )
        ratios = [each[name] / each[reference] for each in rounds]
        print(
            f"{name} ({ours_us:,.0f} us): {statistics.median(ratios):.1f} "
            f"({min(ratios):.1f} to {max(ratios):.1f}) times {reference} ({theirs_us:,.1f} us)"
        )


if __name__ == "__main__":
    main()
