"""An env that is interrupted, or shared between threads."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from gymnasium.error import ResetNeeded

from memg_env import MicrogridEnv, MicrogridVectorEnv
from plants import battery, shop

# 50 kW at a price of 1. An action of 0.1 stores 1 kWh, so such a step costs 51.
PLANT = shop(store=battery(max_kwh=100))


def simulator_of(env):
    return env.simulator if isinstance(env, MicrogridEnv) else env.simulators[0]


def interrupt_once(simulator, call):
    """Python sees Ctrl-C only when the kernel returns."""
    kernel = getattr(simulator, call)

    def interrupted(*arguments):
        setattr(simulator, call, kernel)
        kernel(*arguments)
        raise KeyboardInterrupt

    setattr(simulator, call, interrupted)


@pytest.mark.parametrize("steps_before", [3, 23])
@pytest.mark.parametrize("reward", ["cost", "saving"])
@pytest.mark.parametrize("kind", [MicrogridEnv, MicrogridVectorEnv])
def test_an_interrupted_step_needs_a_reset(kind, reward, steps_before):
    env = kind(PLANT, reward=reward)
    action = np.full(env.action_space.shape, 0.1)
    env.reset()
    for _ in range(steps_before):
        env.step(action)
    simulator = simulator_of(env)
    interrupt_once(
        *((simulator, "_step") if reward == "cost" else (simulator.reward, "_step_idle"))
    )
    with pytest.raises(KeyboardInterrupt):
        env.step(action)
    for _ in range(2):
        with pytest.raises(ResetNeeded, match="cut short"):
            env.step(action)
    env.reset()
    assert env.step(action)[1] == pytest.approx({"cost": -51, "saving": -1}[reward])


def test_an_interrupted_reset_needs_another():
    env = MicrogridEnv(PLANT)
    env.reset()
    env.step([0.1])
    interrupt_once(env.simulator, "_begin")
    with pytest.raises(KeyboardInterrupt):
        env.reset()
    with pytest.raises(ResetNeeded):
        env.step([0.1])


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_an_interrupted_autoreset_needs_a_reset(mode):
    envs = MicrogridVectorEnv(PLANT, 2, autoreset_mode=mode)
    envs.reset()
    for _ in range(23 + (mode == "NextStep")):
        envs.step(np.zeros((2, 1)))
    interrupt_once(envs.simulators[0], "_begin")
    with pytest.raises(KeyboardInterrupt):
        envs.step(np.zeros((2, 1)))
    with pytest.raises(ResetNeeded):
        envs.step(np.zeros((2, 1)))


@pytest.mark.parametrize("kind", [MicrogridEnv, MicrogridVectorEnv])
def test_two_threads_cannot_both_take_the_last_step(kind):
    env = kind(PLANT, **({} if kind is MicrogridEnv else {"autoreset_mode": "Disabled"}))
    action = np.zeros(env.action_space.shape)
    env.reset()
    for _ in range(23):
        env.step(action)
    kernel, steps, both_inside = simulator_of(env)._step, [], threading.Event()

    def slow(step, observations):
        steps.append(step)
        if len(steps) > 1:
            both_inside.set()
        both_inside.wait(0.2)
        return kernel(step, observations)

    simulator_of(env)._step = slow
    with ThreadPoolExecutor(2) as pool:
        errors = [each.exception() for each in [pool.submit(env.step, action) for _ in range(2)]]
    assert {type(error) for error in errors} == {type(None), ResetNeeded}
    assert steps == [23]


def test_a_reset_waits_for_another_threads_step():
    env = MicrogridEnv(PLANT)
    env.reset()
    kernel, inside, was_reset = simulator_of(env)._step, threading.Event(), threading.Event()

    def slow(*arguments):
        inside.set()
        was_reset.wait(0.2)
        return kernel(*arguments)

    simulator_of(env)._step = slow
    with ThreadPoolExecutor(1) as pool:
        pool.submit(env.step, [0.1])
        inside.wait()
        env.reset()
        was_reset.set()
    assert len(env.episode_table()) == 0
