"""An agent that was trained on a choice of observations is played on that choice."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from stable_baselines3 import A2C

from memg_baselines import Policy
from memg_baselines.learning import MicrogridVecEnv, export_policy
from memg_baselines.learning.imitation import label_episodes
from memg_env import InputError, MicrogridEnv, load_plant
from memg_env.kernel.pooling import pool_batch
from memg_env.plant.file import EARLIER
from memg_env.simulator.config import EnvConfig
from memg_experiments import benchmark, train
from plants import battery, frame, shop

OBSERVE = {"outlook_hours": [1, 2, 5, 16], "without": ["episode_progress", "weekend"]}
PRICES = np.random.default_rng(0).uniform(1, 3, 24)


def plant(days=1, price=1.0):
    series = frame(2, price=PRICES * price)
    return shop(series, "price", fields={"episode_days": days}, battery=battery())


@pytest.fixture(scope="module")
def model():
    untrained = A2C("MlpPolicy", MicrogridVecEnv(plant(), 1, observe=OBSERVE), seed=0)
    untrained.policy.action_net.weight.data *= 100  # so that each entry moves the action
    return untrained


def played(env, act):
    observation, actions = env.reset(options={"episode": 0})[0], []
    for _ in range(env.task.episode_steps):
        actions.append(act(observation))
        observation = env.step(actions[-1])[0]
    return np.ravel(actions), env.episode_table()["cost"].sum()


def test_a_model_its_zip_and_its_export_are_benchmarked_as_trained(model, tmp_path):
    env = MicrogridEnv(plant(), observe=OBSERVE)
    actions, cost = played(env, lambda seen: model.predict(seen, deterministic=True)[0])
    assert actions.std() > 0.05
    model.save(tmp_path / "model.zip")
    export_policy(model).save(tmp_path / "policy.npz")
    loaded = Policy.load(tmp_path / "policy.npz", env.task)
    assert_allclose(played(env, loaded.act)[0], actions, atol=1e-5)
    rows = {"a": model, "b": tmp_path / "model.zip", "c": tmp_path / "policy.npz", "d": loaded}
    games = benchmark(plant(), rows).episodes.query("episode == 0").set_index("controller")
    assert_allclose(games.loc[list(rows), "cost"], cost, rtol=1e-5)


def test_on_longer_episodes_each_day_looks_like_a_trained_one(model):
    policy, long = export_policy(model), MicrogridEnv(plant(days=2))
    day, _ = played(MicrogridEnv(plant(), observe=OBSERVE), policy.act)
    assert_allclose(played(long, policy.fitted_to(long.task).act)[0][:12], day[:12], atol=1e-5)
    with pytest.raises(InputError, match="needs the whole observation"):
        policy.fitted_to(MicrogridEnv(plant(days=2), observe=OBSERVE).task)


def test_other_prices_look_the_same_and_another_choice_is_refused(model):
    policy, dearer = export_policy(model), plant(price=1.5).replace(penalty_price=150)
    whole, chosen = MicrogridEnv(dearer), MicrogridEnv(dearer, observe=OBSERVE)
    seen = chosen.reset(seed=0)[0]
    for env in whole, chosen:
        action = policy.fitted_to(env.task).act(env.reset(seed=0)[0])
        assert_allclose(action, policy.act(seen), atol=1e-5)
    with pytest.raises(InputError, match="for other observations"):
        policy.fitted_to(MicrogridEnv(dearer, observe={"outlook_hours": 4}).task)


def test_train_takes_a_choice_and_resumes_with_no_other(tmp_path):
    record = train(plant(), tmp_path / "run", steps=1, observe=OBSERVE)
    assert record["observe"] == OBSERVE
    assert "price[+3..7]" in np.load(tmp_path / "run/policy.npz")["observation_names"]
    with pytest.raises(InputError, match="that run has observe"):
        train(plant(), tmp_path / "run", steps=1, resume=True)


def test_an_expert_labels_from_the_whole_observation():
    whole, labels = label_episodes(plant(), "mpc", None, 1, 0)
    config = EnvConfig(observe={"outlook_hours": 0})
    chosen, same = label_episodes(plant(), "mpc", None, 1, 0, config=config)
    assert_allclose(same, labels)
    assert_allclose(chosen, whole[:, :9])  # the clock, the battery and the present price


def test_a_read_only_observation_compiles_nothing_in_an_entrys_timed_step(model):
    env = MicrogridEnv(plant())
    policy, observation = export_policy(model).fitted_to(env.task), env.reset(seed=0)[0]
    compiled = list(pool_batch.signatures)
    policy.act(np.frombuffer(observation.tobytes(), np.float32))
    assert pool_batch.signatures == compiled


@pytest.mark.parametrize("name", EARLIER)
@pytest.mark.parametrize("control", [None, "all"])
@pytest.mark.filterwarnings("ignore:on power-to-gas, electric_shift")
def test_a_policy_of_an_earlier_bundled_plant_plays_on_the_present_one(name, control):
    old, present = load_plant(name).task(control), load_plant(name.removeprefix("0.2/"))
    size, shares = len(old.observation_names), np.linspace(0, 1, len(old.action_names))
    layer = (np.zeros((size, len(shares))),), (shares,), ("identity",)
    policy = Policy(old.interface, np.zeros(size), np.ones(size), 5.0, *layer)
    try:
        env = MicrogridEnv(present, control=control)
        fitted = policy.fitted_to(env.task)
    except InputError as error:  # the plant has gained devices, which stay with the env
        env = MicrogridEnv(
            present, control=re.search(r"--control (\S+),", str(error))[1].split(",")
        )
        fitted = policy.fitted_to(env.task)
    action = fitted.act(env.reset(seed=0)[0])
    env.step(action)
    if control and name == "0.2/hubs":
        chiller = old.action_names.index("commercial.chiller")
        assert env.task.action_names[chiller] == "commercial.heat_pump.cooling"
