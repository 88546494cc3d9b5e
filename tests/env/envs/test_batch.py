"""One batch over several plants of the same structure."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded

from memg_baselines.learning import MicrogridVecEnv
from memg_env import InputError, MicrogridEnv, MicrogridVectorEnv, Renewable
from plants import battery, frame, shop


def site(size, days=3, **fields):
    rng = np.random.default_rng(size)
    series = frame(days, price=rng.uniform(1, 3, 24 * days), sun=rng.uniform(0, size, 24 * days))
    store = battery(max_kwh=4 * size, initial_kwh=size, max_charge_kw=size, max_discharge_kw=size)
    pv = Renewable(carrier="power", available_kw="sun")
    fields = {"name": f"site {size}"} | fields
    return shop(series, "price", 2.0 * size, 10.0 * size, fields, store=store, pv=pv)


SITES = [site(1), site(40, days=5), site(7, days=20)]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"reward": "shaped", "dead_band": 0.1, "forecaster": "none"},
        {"action_levels": 3, "initial_stocks": "random"},
        {"observe": {"outlook_hours": [1, 3]}, "info_columns": "store.*"},
    ],
)
def test_each_env_is_the_single_env_of_its_plant_bit_for_bit(options):
    envs = gym.make_vec("memg/Plant-v0", 5, plant=SITES, **options)
    names = [plant.name for plant in envs.plants]
    assert names == ["site 1", "site 1", "site 40", "site 40", "site 7"]
    singles = [MicrogridEnv(SITES[place], **options) for place in (0, 0, 1, 1, 2)]
    envs.action_space.seed(0)
    for step in range(-1, 50):
        actions = envs.action_space.sample()
        if step == -1:
            results, expected = (
                envs.reset(seed=3),
                [e.reset(seed=3 + i) for i, e in enumerate(singles)],
            )
        elif step % 25 == 24:
            results, expected = envs.step(actions)[::4], [env.reset() for env in singles]
        else:
            results, expected = envs.step(actions), list(map(MicrogridEnv.step, singles, actions))
        for i, (*values, info) in enumerate(expected):
            assert all(map(np.array_equal, values, [each[i] for each in results[:-1]]))
            assert info == {name: results[-1][name][i] for name in info}
        if step == 30:
            envs = pickle.loads(pickle.dumps(envs))


def test_each_env_takes_its_own_episode_and_is_decoded_by_its_own_task():
    envs = MicrogridVectorEnv(SITES, 3, autoreset_mode="SameStep")
    observations, info = envs.reset(options={"episode": [2, 4, 19]})
    assert info["episode_index"].tolist() == [2, 4, 19]
    stocks = [[*t.decode(o).stocks.values()] for t, o in zip(envs.tasks, observations, strict=True)]
    assert np.ravel(stocks) == pytest.approx([1, 40, 7])
    *_, info = [envs.step(np.zeros((3, 1))) for _ in range(24)][-1]
    assert info["final_obs"].shape == observations.shape
    assert info["final_info"]["cost"].shape == (3,)
    with pytest.raises(AttributeError, match=r"tasks\[i\]"):
        envs.task.decode(observations[1])
    with pytest.raises(InputError, match="one for each of 3"):
        envs.reset(options={"episode": [0, 1]})
    with pytest.raises(InputError, match="site 40: episode"):
        envs.reset(options={"episode": [0, 5, 0]})
    with pytest.raises(ResetNeeded):  # the first plant has begun anew, and the others have not
        envs.step(np.zeros((3, 1)))


def test_a_bad_action_moves_no_env():
    envs, twin = MicrogridVectorEnv(SITES, 3), MicrogridVectorEnv(SITES, 3)
    envs.reset(seed=0), twin.reset(seed=0)
    for actions, cause in ([[1], [1], [np.nan]], "of env 2"), (np.ones((4, 1)), r"\(3, 1\)"):
        with pytest.raises(InputError, match=cause):
            envs.step(actions)
    assert np.array_equal(envs.step(np.ones((3, 1)))[0], twin.step(np.ones((3, 1)))[0])


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        (lambda: shop(fields={"step_minutes": 30}), "step is 60 minutes in site 1 .* 30 minutes"),
        (lambda: site(2, episode_days=2), "episode is 24 steps .* 48 steps"),
        (lambda: site(2, forecaster="none"), "forecaster is default .* none"),
        (lambda: shop(store=battery(), spare=battery()), "action 1 is missing .* spare"),
        (lambda: shop(store=battery()), r"observation 8 is .*\[\+0\] in site 1"),
    ],
)
def test_another_structure_is_refused_with_the_first_difference(other, difference):
    with pytest.raises(InputError, match=difference):
        MicrogridVectorEnv([SITES[0], other()], 2)


def test_no_plant_goes_without_an_env_or_plays_anothers_episodes():
    with pytest.raises(InputError, match="3 plants need"):
        MicrogridVectorEnv(SITES, 2)
    with pytest.raises(InputError, match="at least one"):
        MicrogridVectorEnv([], 2)
    with pytest.raises(InputError, match="split"):
        MicrogridVectorEnv(SITES, 3, split=SITES[0].episodes("train"))


def test_stable_baselines_resets_and_scales_each_env_as_its_own():
    envs = MicrogridVecEnv(SITES, 3, reward_scale=[1, 2, 3])
    envs.seed(5)
    envs.reset()
    singles = [MicrogridEnv(plant) for plant in SITES]
    rewards = [(env.reset(seed=5 + i), env.step([1.0]))[1][1] for i, env in enumerate(singles)]
    assert envs.step(np.ones((3, 1)))[1] == pytest.approx(np.multiply(rewards, [1, 2, 3]))
    assert envs.get_attr("plant") == SITES
