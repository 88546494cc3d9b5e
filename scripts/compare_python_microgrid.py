"""Our env step and MPC step beside python-microgrid's, in alternating rounds.

The argument is the Python of an environment with python-microgrid==1.4.1 and numpy<2.
"""

import statistics
import subprocess
import sys
import time


def step_ms(step, count):
    step()
    started = time.perf_counter()
    for _ in range(count):
        step()
    return 1e3 * (time.perf_counter() - started) / count


def theirs():
    from pymgrid import Microgrid
    from pymgrid.algos import ModelPredictiveControl
    from pymgrid.envs import DiscreteMicrogridEnv

    env = DiscreteMicrogridEnv.from_scenario(0)
    env.reset()
    mpc = ModelPredictiveControl(Microgrid.from_scenario(0))
    mpc_ms = step_ms(lambda: mpc.microgrid.step(mpc.get_action(), normalized=False), 96)
    return step_ms(lambda: env.step(env.action_space.sample()), 1000), mpc_ms


def ours():
    import gymnasium as gym

    from memg_baselines import MPC

    env = gym.make("memg_env:memg/Building-v0")
    mpc, observations = MPC(env.unwrapped.task), [env.reset(seed=0)[0]]

    def step(action):
        observation, _, done, _, _ = env.step(action)
        observations[0] = env.reset()[0] if done else observation

    mpc_ms = step_ms(lambda: step(mpc.act(observations[0])), 96)
    return step_ms(lambda: step(env.action_space.sample()), 20_000), mpc_ms


if __name__ == "__main__":
    if sys.argv[1] == "--theirs":
        print(*theirs())
        sys.exit()
    rounds = []
    for _ in range(3):
        printed = subprocess.check_output([sys.argv[1], __file__, "--theirs"], text=True)
        rounds.append([*map(float, printed.split()[-2:]), *ours()])
    their_env, their_mpc, our_env, our_mpc = map(statistics.median, zip(*rounds, strict=True))
    print(f"env step: {our_env:.3f} ms against {their_env:.3f} ms")
    print(f"MPC step: {our_mpc:.2f} ms against {their_mpc:.2f} ms")
