"""Stable-Baselines3's models as exported policies and as zips."""

import subprocess
import sys

import pytest
from numpy.testing import assert_allclose
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import VecNormalize

from folders import CASES
from memg_baselines.learning import MicrogridVecEnv, export_policy
from memg_env import InputError, MicrogridEnv
from memg_experiments import benchmark


def trained(algorithm, normalise=False, **options):
    env = MicrogridVecEnv("building", 4, **options)
    settings = {"n_steps": 16} if algorithm in (PPO, A2C) else {"buffer_size": 999}
    model = algorithm(
        "MlpPolicy", VecNormalize(env, clip_obs=2) if normalise else env, seed=0, **settings
    )
    return model.learn(192)


def cost(controller):
    return benchmark("building", {"it": controller}, episodes=2).summary.loc["it", "cost"]


@pytest.mark.parametrize(
    ("algorithm", "normalise"), [(PPO, True), (A2C, False), (SAC, False), (TD3, True)]
)
def test_an_exported_policy_acts_like_its_model(algorithm, normalise):
    model = trained(algorithm, normalise)
    observations = MicrogridVecEnv("building", 50).reset()
    seen = model.get_env().normalize_obs(observations) if normalise else observations
    expected, _ = model.predict(seen, deterministic=True)
    assert abs(expected).max() > 0.01
    assert_allclose(export_policy(model).act(observations), expected, atol=2e-5)
    assert cost(model) == pytest.approx(cost(export_policy(model)), rel=1e-5)


@pytest.mark.parametrize("algorithm", [A2C, SAC, TD3])
def test_a_zip_is_played_with_the_dead_band_it_was_trained_with(algorithm, tmp_path):
    model = trained(algorithm, dead_band=0.3)
    model.save(tmp_path / "model.zip")
    assert cost(tmp_path / "model.zip") == pytest.approx(cost(export_policy(model)), rel=1e-5)
    with pytest.raises(InputError, match="for other actions: the plant lacks electric_cut"):
        benchmark(CASES / "tariff.toml", [tmp_path / "model.zip"])


def test_dqn_trains_on_discrete_actions_and_is_benchmarked(tmp_path):
    model = trained(DQN, action_levels=3)
    model.save(tmp_path / "dqn.zip")
    result = benchmark("building", {"dqn": tmp_path / "dqn.zip"}, episodes=1).episodes.iloc[1]
    env = MicrogridEnv("building", split="test", action_levels=3)
    observation, paid = env.reset(options={"episode": result["episode"]})[0], 0
    for _ in range(24):
        observation, reward, *_ = env.step(model.predict(observation, deterministic=True)[0])
        paid -= reward
    assert result["cost"] == pytest.approx(paid)
    with pytest.raises(InputError, match="continuous"):
        export_policy(model)


def test_a_saved_policy_acts_identically_in_a_new_process_without_torch(tmp_path):
    policy = export_policy(trained(PPO, normalise=True, dead_band=0.001))
    policy.save(tmp_path / "policy.npz")
    code = """
import sys, memg_baselines, memg_env
env = memg_env.MicrogridEnv("building")
action = memg_baselines.Policy.load("policy.npz", env.task).act(env.reset(seed=0)[0])
print(action.tolist(), "torch" in sys.modules)
"""
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed == f"{policy.act(MicrogridEnv('building').reset(seed=0)[0]).tolist()} False\n"
