"""The bundled plants besides the building."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from memg_baselines import Oracle
from memg_env import MicrogridVectorEnv, load_plant
from memg_env.envs.registration import BUNDLED_IDS
from memg_experiments import benchmark
from plants import play

OTHERS = [name for name in BUNDLED_IDS if name != "building"]


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.filterwarnings("error")
def test_each_is_registered_and_passes_the_checker(name):
    check_env(gym.make(BUNDLED_IDS[name]).unwrapped, skip_render_check=True)


@pytest.mark.parametrize("name", OTHERS)
def test_each_has_three_splits_that_idle_nearly_always_serves(name):
    plant = load_plant(name)
    for split in ("train", "validation", "test"):
        count = len(plant.episodes(split))
        envs = MicrogridVectorEnv(plant, count, split=split)
        envs.reset(options={"episode": range(count)})
        steps = [envs.step(np.zeros(envs.action_space.shape))[4]["penalty_kwh"] for _ in range(24)]
        assert count * plant.episode_days > 60
        assert np.mean(steps > np.float64(0)) < 0.02


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.draws
def test_each_replays_its_optimum_and_draws_it(name):
    episodes = 2 if load_plant(name).episode_days == 1 else 1
    result = benchmark(name, ["random", "rule", "mpc"], split="validation", episodes=episodes)
    assert result.summary["score"].max() == 1
    assert result.summary.loc["mpc", "score"] > 0.5
    assert len(result.plot().axes) >= 9
    best = Oracle(name).solve(7, "test")
    replayed = play(name, best.actions.astype(np.float32), 7, split="test")
    assert replayed["cost"].sum() == pytest.approx(best.cost, rel=1e-5)


def test_the_market_keeps_its_negative_hours_and_its_spikes():
    plant = load_plant("market")
    prices = plant.task().training_series["price"]
    assert (prices < 0).sum() > 100
    assert 60 < prices.max() < plant.penalty_price
