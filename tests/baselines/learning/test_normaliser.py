"""The scales of series with spikes."""

import numpy as np
import pytest

from memg_baselines.learning import MicrogridVecEnv, export_policy
from memg_baselines.learning.normaliser import measure_scales, ordinary_sizes
from memg_baselines.learning.recipes import RECIPES, build_model
from memg_env import load_plant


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
