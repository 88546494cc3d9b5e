"""What a step costs with its derivative, in plain steps, and how memory grows with the episode.

python scripts/measure_derivatives.py [--envs 128] [PLANT ...]
"""

import argparse
from functools import partial

import numpy as np
import torch

from memg_baselines.learning import DifferentiableEnv
from memg_env import MicrogridVectorEnv, load_plant
from memg_env.plant.file import BUNDLED
from memg_env.utils.array_types import Floats
from memg_experiments.studies.timing import peak_bytes, seconds, take_turns

ROUNDS = 15
TIMED_STEPS = 168  # at most, since a training episode may last a month
MOST_STEPS = 3.0


def play(envs: MicrogridVectorEnv, actions: Floats) -> None:
    for step in actions:
        envs.step(step)


def differentiate(envs: MicrogridVectorEnv, actions: Floats) -> None:
    play(envs, actions)
    envs.cost_gradient()


def backpropagate(env: DifferentiableEnv, actions: list[torch.Tensor]) -> None:
    torch.stack([env.step(step)[1] for step in actions]).sum().backward()


def random_actions(envs: MicrogridVectorEnv) -> Floats:
    shape = envs.task.episode_steps, envs.num_envs, len(envs.task.action_names)
    return np.random.default_rng(0).uniform(-1, 1, shape)


def step_seconds(plant: str, count: int) -> Floats:
    """The least CPU time of a step of the batch: plain, with its derivative, and through torch."""
    plain = MicrogridVectorEnv(plant, count, threads=1)
    kept = MicrogridVectorEnv(plant, count, threads=1, differentiable=True)
    wrapped = DifferentiableEnv(plant, count, threads=1)
    actions = random_actions(plain)[:TIMED_STEPS]
    tensors = [torch.tensor(step, dtype=torch.float32, requires_grad=True) for step in actions]

    def episode(envs, run, steps):
        envs.reset(seed=0)
        return seconds(partial(run, envs, steps))

    trials = {
        "plain": partial(episode, plain, play, actions),
        "kept": partial(episode, kept, differentiate, actions),
        "wrapped": partial(episode, wrapped, backpropagate, tensors),
    }
    return take_turns(trials, ROUNDS).min().to_numpy() / len(actions)


def bytes_a_step(days: int, count: int) -> float:
    """The peak that an episode of the building and its derivative add, for each step and env."""
    plant = load_plant("building").replace(episode_days=days)
    envs = MicrogridVectorEnv(plant, count, differentiable=True)
    actions = random_actions(envs)
    envs.reset(seed=0)
    differentiate(envs, actions[:1])  # loads the machine code
    envs.reset(seed=0)
    return peak_bytes(partial(differentiate, envs, actions)) / len(actions) / count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*", default=list(BUNDLED))
    parser.add_argument("--envs", type=int, default=128)
    options, worst = parser.parse_args(), 0.0
    print("| Plant | Plain step, µs | With its derivative | Through torch |\n|---|--:|--:|--:|")
    for plant in options.plants:
        plain, kept, wrapped = step_seconds(plant, options.envs)
        worst = max(worst, kept / plain)
        print(f"| `{plant}` | {plain * 1e6:.0f} | {kept / plain:.1f} | {wrapped / plain:.1f} |")
    sizes = {days: bytes_a_step(days, options.envs) for days in (1, 7, 28)}
    for days, size in sizes.items():
        print(f"{days} days of the building: {size:.0f} bytes for each step and env")
    if worst > MOST_STEPS or sizes[28] > 1.1 * sizes[7]:
        raise SystemExit("a derivative costs over three steps, or its memory outgrows the episode")


if __name__ == "__main__":
    main()
