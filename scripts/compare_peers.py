"""The CPU time of our steps beside a peer's, which runs in an environment of its own.

    python scripts/compare_peers.py python-microgrid PYTHON
    python scripts/compare_peers.py citylearn PYTHON SCHEMA

PYTHON is that environment's: with python-microgrid==1.4.1 and numpy<2, or with citylearn==3.0.2.
SCHEMA is the schema.json of CityLearn's dataset citylearn_challenge_2022_phase_all, whose first
home both sides play. An env step includes drawing a random action.
"""

# The peer's Python runs this file too, so each side imports its packages within its functions.
import argparse
import subprocess
import time
from functools import partial
from pathlib import Path

OUR_PLANTS = {"python-microgrid": "building", "citylearn": "citylearn/1"}
STEPS = {"python-microgrid": ("env", "mpc"), "citylearn": ("env",)}
MPC_STEPS = 96


def step_seconds(step, count):
    step()
    started = time.process_time()
    for _ in range(count):
        step()
    return (time.process_time() - started) / count


def python_microgrid_step(kind):
    from pymgrid import Microgrid
    from pymgrid.algos import ModelPredictiveControl
    from pymgrid.envs import DiscreteMicrogridEnv

    if kind == "mpc":
        mpc = ModelPredictiveControl(Microgrid.from_scenario(0))
        return lambda: mpc.microgrid.step(mpc.get_action(), normalized=False)
    env = DiscreteMicrogridEnv.from_scenario(0)
    env.reset()
    return lambda: env.step(env.action_space.sample())


def citylearn_step(schema):
    from citylearn.citylearn import CityLearnEnv

    env = CityLearnEnv(
        schema, root_directory=Path(schema).parent, buildings=["Building_1"], central_agent=True
    )
    env.reset()
    return lambda: env.step([env.action_space[0].sample()])


def our_step(plant, kind):
    import gymnasium as gym

    from memg_baselines import MPC

    env = gym.make("memg_env:memg/Plant-v0", plant=plant)
    act = MPC(env.unwrapped.task).act if kind == "mpc" else lambda _: env.action_space.sample()
    observation, _ = env.reset(seed=0)

    def step():
        nonlocal observation
        observation, _, terminated, _, _ = env.step(act(observation))
        if terminated:
            observation, _ = env.reset()

    return step


def time_theirs(options):
    kind = options.theirs
    is_citylearn = options.peer == "citylearn"
    step = citylearn_step(options.schema) if is_citylearn else python_microgrid_step(kind)
    print(step_seconds(step, MPC_STEPS if kind == "mpc" else 1000))


def compare(options):
    from memg_experiments.studies.timing import median_and_range, take_turns

    def theirs(kind):
        command = [options.python, __file__, options.peer, options.python, options.schema]
        printed = subprocess.check_output([*command, "--theirs", kind], text=True)
        return float(printed.split()[-1])

    for kind in STEPS[options.peer]:
        step = our_step(OUR_PLANTS[options.peer], kind)
        ours = partial(step_seconds, step, MPC_STEPS if kind == "mpc" else 10_000)
        ms = 1e3 * take_turns({"theirs": partial(theirs, kind), "ours": ours}, options.rounds)
        print(
            f"{kind} step: {ms['ours'].median():.3f} ms against {ms['theirs'].median():.3f}, "
            f"{median_and_range(ms['theirs'] / ms['ours'])} times as fast"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("peer", choices=OUR_PLANTS)
    parser.add_argument("python")
    parser.add_argument("schema", nargs="?", default="")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--theirs", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.peer == "citylearn" and not options.schema:
        parser.error("citylearn needs SCHEMA")
    if options.theirs:
        time_theirs(options)
    else:
        compare(options)
