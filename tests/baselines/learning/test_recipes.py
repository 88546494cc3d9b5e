"""What the recipes put between the env and the algorithm."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from memg_baselines.learning import MicrogridVecEnv, export_policy
from memg_baselines.learning.normaliser import measure_scales, ordinary_sizes
from memg_baselines.learning.pooler import Pooler, blocks_of
from memg_baselines.learning.recipes import RECIPES, build_model
from memg_baselines.learning.vec_env import SpikeScaledVecEnv
from memg_env import load_plant
from plants import battery, shop

SHOP = shop(price={"00:00": 1.0, "12:00": 3.0}, store=battery())


def test_only_a_series_with_spikes_has_an_ordinary_size():
    price = np.where(np.arange(100) < 3, 1.2, 0.01)
    columns = {"stock": price, "price[+0]": price, "price[+1]": 0 * price}
    columns |= {"load[+0]": np.linspace(0, 1, 100), "none[+0]": 0 * price}
    sizes = ordinary_sizes(np.transpose(list(columns.values())), list(columns))
    assert sizes == pytest.approx([np.inf, 0.01, 0.01, np.inf, np.inf])


def test_a_policy_on_the_market_sees_ordinary_prices_and_spikes():
    market = load_plant("market")
    env = MicrogridVecEnv(market, 64)
    policy = export_policy(build_model(RECIPES["td3"], env, measure_scales(market), 0))
    at = market.task().observation_names.index("price[+0]")
    prices = market.task().training_series["price"]
    low, high, top = prices.quantile([0.1, 0.9, 1]) / prices.abs().quantile(0.99)
    assert (high - low) / policy.deviation[at] > 0.5
    assert top / policy.deviation[at] < policy.clip


def test_an_episode_counts_less_by_the_spike_that_it_begins_with():
    names = SHOP.task().observation_names
    ordinary = np.full((2, len(names)), np.inf)
    ordinary[0, names.index(next(n for n in names if n.endswith("price[+12]")))] = 0.1
    plain, scaled = MicrogridVecEnv(SHOP, 2), SpikeScaledVecEnv(SHOP, 2, ordinary=ordinary)
    for env in (plain, scaled):
        env.seed(0)
        env.reset()
    for _ in range(30):  # noon's price is 1 on its own scale, five times what counts in full
        charge = np.ones((2, 1))
        assert scaled.step(charge)[1] == pytest.approx(plain.step(charge)[1] / [5, 1])


def test_outlooks_are_pooled_by_hours_at_any_step_length():
    names = ["hour", *(f"pv[+{lead}]" for lead in range(48)), "load[+1]", "load[+2..3]"]
    sizes = np.bincount(blocks_of(SimpleNamespace(observation_names=names, step_hours=0.5)))
    assert sizes.tolist() == [1, 1, 1, 2, 4, 6, 10, 24, 1, 1]


def test_a_pooler_scales_the_mean_of_each_block():
    pooler = Pooler(None, [0, 1, 1], 0.5, mean=[0.0, 1.0, 1.0], deviation=[1.0, 2.0, 2.0])
    assert pooler(torch.tensor([[4.0, 3.0, 7.0]])).tolist() == [[2.0, 1.0]]
