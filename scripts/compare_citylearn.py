"""Our env step beside CityLearn's, in alternating rounds.

python scripts/compare_citylearn.py PYTHON SCHEMA

PYTHON is that of an environment with citylearn==3.0.2, and SCHEMA the schema.json of its dataset
citylearn_challenge_2022_phase_all. Both sides play its first home, with PV and a battery.
"""

import statistics
import subprocess
import sys
import time
from pathlib import Path

ROUNDS = 7


def step_ms(step, count):
    step()
    started = time.process_time()
    for _ in range(count):
        step()
    return 1e3 * (time.process_time() - started) / count


def theirs(schema):
    from citylearn.citylearn import CityLearnEnv

    env = CityLearnEnv(
        schema, root_directory=Path(schema).parent, buildings=["Building_1"], central_agent=True
    )
    env.reset()
    return step_ms(lambda: env.step([env.action_space[0].sample()]), 1000)


def ours(plant):
    import gymnasium as gym

    env = gym.make("memg_env:memg/Plant-v0", plant=plant)
    env.reset(seed=0)

    def step():
        if env.step(env.action_space.sample())[2]:
            env.reset()

    return step_ms(step, 10_000)


if __name__ == "__main__":
    python, schema = sys.argv[1:]
    if python == "--theirs":
        print(theirs(schema))
        sys.exit()
    rounds = []
    for _ in range(ROUNDS):
        printed = subprocess.check_output([python, __file__, "--theirs", schema], text=True)
        rounds.append((float(printed.split()[-1]), ours("citylearn/1")))
    their_ms, our_ms = map(statistics.median, zip(*rounds, strict=True))
    ratios = sorted(their / our for their, our in rounds)
    print(f"env step: {our_ms:.3f} CPU ms against {their_ms:.3f}")
    print(f"{statistics.median(ratios):.1f} times as fast ({ratios[0]:.1f} to {ratios[-1]:.1f})")
