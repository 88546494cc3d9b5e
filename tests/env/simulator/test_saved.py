"""Going back to a saved state."""

import pickle

import numpy as np
import pytest
from gymnasium.error import ResetNeeded

from memg_env import InputError, MicrogridEnv, MicrogridVectorEnv
from plants import varied

ENERGY = "battery.energy_kwh"


def run(env, steps, seed=0):
    """All that it shows on the way, through any resets."""
    rng, shown = np.random.default_rng(seed), []
    for _ in range(steps):
        observation, reward, over, _, info = env.step(rng.uniform(-1, 1, env.action_space.shape))
        shown += [observation.tobytes(), np.asarray(reward).tobytes(), repr(info)]
        if isinstance(env, MicrogridEnv) and over:
            shown += [env.episode_table().to_numpy().tobytes(), env.reset()[0].tobytes()]
    return shown


@pytest.mark.parametrize(
    ("forecaster", "reward"),
    [
        ("default", "cost"),
        ("yesterday", "saving"),
        ("simulated(skill=0.6)", "shaped"),
        ("perfect", "shaped"),
    ],
)
@pytest.mark.parametrize("count", [None, 3])
def test_a_state_gives_the_same_again_however_the_env_went_on(forecaster, reward, count):
    plant = varied(2, end="free", end_price=2)
    options = {"forecaster": forecaster, "reward": reward, "initial_stocks": "random"}
    env = MicrogridVectorEnv(plant, count, **options) if count else MicrogridEnv(plant, **options)
    env.reset(seed=0)
    run(env, 7)
    early = env.get_state()
    run(env, 20)
    state = env.get_state()
    expected = run(env, 75)
    env.set_state(state)
    assert run(env, 75) == expected
    env.set_state(state)
    env.set_state(early)
    run(env, 25, seed=1)  # over the rows of the later state
    env.get_state()
    env.set_state(state)
    assert run(env, 75) == expected
    other = pickle.loads(pickle.dumps(env))
    other.set_state(pickle.loads(pickle.dumps(state)))
    assert run(other, 75) == expected


def test_drawn_outages_and_cars_are_saved():
    env = MicrogridEnv("workplace")
    env.reset(seed=3)
    run(env, 9)
    state, steps = env.get_state(), env.task.episode_steps
    expected = run(env, 2 * steps)
    env.set_state(state)
    assert run(env, 2 * steps) == expected


def test_one_envs_state_goes_into_all_of_a_batch():
    plant = varied()
    env, envs = MicrogridEnv(plant, reward="shaped"), MicrogridVectorEnv(plant, 8, reward="shaped")
    env.reset(seed=0, options={"initial_stocks": {ENERGY: 3}})
    run(env, 5)
    state, actions = env.get_state(), np.random.default_rng(0).uniform(-1, 1, (8, 2))
    envs.set_state(state)
    envs.step(actions)
    envs.set_state(envs.get_state()[6])
    env.step(actions[6])
    for _ in range(18):
        (observation, reward, *_), (observations, rewards, *_) = (
            env.step(actions[0]),
            envs.step(actions[[0] * 8]),
        )
        assert (observations == observation).all()
        assert (rewards == reward).all()
    assert len(set(envs.step(actions)[4]["episode_index"])) > 1
    mixed = envs.get_state()
    for source in (1, 2, 3):
        envs.set_state(mixed)
        expected = envs.step(actions[[0] * 8])[1][source]
        envs.set_state(mixed[source])
        assert (envs.step(actions[[0] * 8])[1] == expected).all()


def test_a_state_that_does_not_fit_is_refused():
    plant = varied()
    env, envs = MicrogridEnv(plant), MicrogridVectorEnv(plant, 2)
    with pytest.raises(ResetNeeded):
        env.get_state()
    env.reset()
    envs.reset()
    for other, state, message in [
        (MicrogridEnv(varied(max_kwh=41)), env.get_state(), "another plant"),
        (MicrogridEnv(plant, split="test"), env.get_state(), "another split"),
        (MicrogridEnv(plant, reward="saving"), env.get_state(), "another reward"),
        (MicrogridEnv(plant, control="all"), env.get_state(), "another control"),
        (MicrogridVectorEnv(plant, 3), envs.get_state(), "2 envs, not 3"),
        (MicrogridVectorEnv([plant, varied(max_kwh=41)], 2), envs.get_state(), "several plants"),
        (env, envs.get_state()[0], "no episode table"),
        (env, {}, "get_state"),
    ]:
        with pytest.raises(InputError, match=message):
            other.set_state(state)
