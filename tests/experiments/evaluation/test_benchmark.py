import csv

import numpy as np
import pytest

from memg_env import InputError
from memg_experiments import benchmark
from memg_experiments.evaluation.job import spread_episodes
from plants import battery, frame, held_out_plant, shop


def arbitrage(**fields):
    """Idle pays 2400 and 1800; the oracle saves 40 and 20."""
    series = frame(2, price=np.repeat([1, 3, 1, 2], 12))
    return shop(series, price="price", fields=fields, store=battery())


class HalfHearted:
    """Moves 10 kWh where the optimum moves 20."""

    def __init__(self, task):
        self.step = None

    def reset(self):
        self.step = 0

    def act(self, observation):
        self.step += 1
        return [self.step == 1]


class Model:
    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        assert deterministic
        return np.ones(1), None


def test_figures_match_hand_arithmetic():
    result = benchmark(arbitrage(), [HalfHearted, Model()])
    row = result.summary.loc["HalfHearted"]
    assert row[["cost", "gap", "score"]].tolist() == pytest.approx([2085, 15 / 2070, 0.5])
    assert result.summary.loc["Model", "score"] == pytest.approx(1)
    assert result.difference("Model", "HalfHearted") == pytest.approx((0.5, 0.5, 0.5))


def test_one_episode_gives_no_interval():
    row = benchmark(arbitrage(), [HalfHearted], episodes=1).summary.loc["HalfHearted"]
    assert row[["score_low", "score", "score_high"]].isna().tolist() == [True, False, True]


def test_idle_scores_exactly_zero_and_the_oracle_exactly_one():
    summary = benchmark(held_out_plant(4), []).summary[["score", "score_low", "score_high"]]
    assert summary.to_numpy().tolist() == [[0, 0, 0], [1, 1, 1]]


def test_a_plant_without_flexibility_has_no_score():
    summary = benchmark(shop()).summary
    assert summary["score"].isna().all()
    assert summary["cost"].tolist() == pytest.approx([1200] * len(summary))


def test_with_exact_forecasts_mpc_and_the_rule_reach_the_optimum():
    summary = benchmark(arbitrage(), ["rule", "mpc"]).summary
    assert summary.loc[["rule", "mpc"], "score"].tolist() == pytest.approx([1, 1], abs=1e-5)


def test_mpc_plans_across_midnight():
    series = frame(3, price=np.repeat([3, 1, 3], 24))
    plant = shop(series, price="price", fields={"episode_days": 3}, store=battery())
    assert benchmark(plant, ["mpc"]).summary.loc["mpc", "cost"] == pytest.approx(8400 - 80)


def test_episodes_are_spread_over_the_split():
    chosen = spread_episodes(360, 12, seed=1)
    assert [episode // 30 for episode in chosen] == list(range(12))
    assert chosen == spread_episodes(360, 12, seed=1) != spread_episodes(360, 12, seed=2)
    assert spread_episodes(3, 12, seed=1) == [0, 1, 2]


def test_results_keep_names_as_text_and_are_never_overwritten(tmp_path):
    result = benchmark(arbitrage(), {"=1+1": HalfHearted})
    result.save(tmp_path)
    saved = (tmp_path / "episodes.csv").read_text()
    rows = list(csv.DictReader(saved.splitlines()))
    assert [(row["controller"], row["cost"]) for row in rows if row["episode"] == "0"][:2] == [
        ("idle", "2400.0"),
        ("'=1+1", "2380.0"),
    ]
    with pytest.raises(InputError, match="already exists"):
        benchmark(arbitrage(), []).save(tmp_path)
    assert (tmp_path / "episodes.csv").read_text() == saved
    assert len(list(tmp_path.iterdir())) == 9


def test_two_controllers_cannot_share_a_name():
    with pytest.raises(InputError, match="two controllers are called 'Model'"):
        benchmark(arbitrage(), [Model(), Model()])


def test_stochastic_mpc_hedges_where_the_mean_forecast_does_not():
    """The evening takes 30 or 70 kW of a 55 kW line. Only a store can serve the 15 kW over."""
    demand = np.full((30, 24), 20.0)
    demand[:, 20] = [30, 70] * 15
    store = battery(initial_kwh=0, max_discharge_kw=20, throughput_price=0.1)
    plant = shop(frame(30, kw=demand.ravel()), demand_kw="kw", max_kw=55, store=store)
    summary = benchmark(plant, ["mpc", "stochastic-mpc"], episodes=6).summary
    assert summary.loc["mpc", "penalty_kwh"] == summary.loc["idle", "penalty_kwh"] > 0
    assert summary.loc["stochastic-mpc", "penalty_kwh"] == pytest.approx(0, abs=1e-4)


def test_a_controller_that_exits_is_an_error():
    class Exits(HalfHearted):
        def act(self, observation):
            raise SystemExit(0)

    with pytest.raises(InputError, match="'Exits', episode 0: SystemExit"):
        benchmark(arbitrage(), [Exits])
