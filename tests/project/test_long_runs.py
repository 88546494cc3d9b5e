"""Episodes of a month or a year: their splits, policies, stores and pictures."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest

from memg_baselines import Oracle, Policy
from memg_baselines.learning.imitation import label_episodes
from memg_baselines.policies.predictor import Predictor
from memg_env import (
    Emissions,
    EnergyCharge,
    InputError,
    MicrogridEnv,
    MicrogridVectorEnv,
    Rollouts,
    Splits,
    load_plant,
)
from memg_env.plot import plot_dispatch
from memg_env.plot.picture import to_pixels
from memg_experiments.sites.plant_check import inspect_plant
from plants import battery, frame, play, shop

SPLITS = ("train", "validation", "test")
ROUND = {"train_weeks": 2, "test_weeks": 1}


def site(days, episode_days, splits, start="2023-01-01", scale=1, minutes=60):
    series = frame(days, minutes, start, kw=np.random.default_rng(0).uniform(20, 60, 1000))
    fields = {"episode_days": episode_days, "splits": splits, "step_minutes": minutes}
    return shop(series.assign(kw=series.kw * scale), demand_kw="kw", fields=fields, store=battery())


def dates_of(plant, split):
    return set(plant.episodes(split).wall_clock[:, 12::24].astype("datetime64[D]").ravel())


def starts_of(plant, split):
    return pd.DatetimeIndex(plant.episodes(split).wall_clock[:, 0])


def assert_apart(plant, splits=SPLITS):
    fitted = set(plant.task().training_series.index[12::24].to_numpy("datetime64[D]"))
    assert dates_of(plant, "train") <= fitted
    held_out = [dates_of(plant, split) for split in splits if split != "train"]
    assert len(fitted.union(*held_out)) == len(fitted) + sum(map(len, held_out))


@pytest.mark.parametrize("name", ["building", "market", "community"])
def test_bundled_plants_have_months_in_every_split(name):
    plant = load_plant(name).replace(episode_days=30)
    assert_apart(plant)
    assert (np.diff(starts_of(plant, "train")) == pd.Timedelta(days=1)).any()
    assert plant.task().training_series.index.quarter.nunique() == 4


@pytest.mark.parametrize("episode_days", [8, 28, 31, 90, 121])
@pytest.mark.parametrize("splits", [Splits(**ROUND), Splits(test_from="2023-09-01")])
def test_every_length_that_fits_gets_three_splits(episode_days, splits):
    assert_apart(site(365, episode_days, splits))


def test_held_out_days_change_nothing_that_is_fitted():
    plant = site(365, 30, Splits(**ROUND))
    is_training = plant.series.time.isin(plant.task().training_series.index)
    other = site(365, 30, Splits(**ROUND), scale=np.where(is_training, 1, 1.5))
    one, two = (MicrogridEnv(each).reset(seed=3)[0] for each in (plant, other))
    assert (one == two).all()
    assert plant.task().interface == other.task().interface


def test_a_season_held_out_in_one_year_is_trained_on_in_the_other():
    trained = site(730, 30, Splits()).task().training_series.index
    assert len(set(trained.day_of_year)) == 365


def test_splits_that_work_stay_and_may_train_from_any_day():
    plant = site(28, 7, Splits(**ROUND))
    assert [list(starts_of(plant, split).day) for split in SPLITS] == [[1, 8], [15], [22]]
    sliding = plant.replace(splits=Splits(**ROUND, train_from_any_day=True))
    assert list(starts_of(sliding, "train").day) == [1, 2, 3, 4, 5, 6, 7, 8]
    assert list(starts_of(sliding, "test").day) == [22]


@pytest.mark.parametrize("episode_days", [28, 30, 31])
def test_held_out_months_begin_on_the_first(episode_days):
    splits = Splits(**ROUND, test_from="2024-01-01", hold_out_months=True)
    plant = site(721, episode_days, splits, start="2023-01-11")
    assert_apart(plant)
    assert set(starts_of(plant, "validation").day) == set(starts_of(plant, "test").day) == {1}
    assert (starts_of(plant, "test").year == 2024).sum() == 12
    with pytest.raises(InputError, match="28 or more"):
        plant.replace(episode_days=7)


def test_years_go_to_the_test_and_to_training_first():
    plant = site(731, 365, Splits(**ROUND))
    assert_apart(plant, ["test"])
    assert list(starts_of(plant, "test").year) == [2024]
    with pytest.raises(InputError, match="room for 2, and other splits come first"):
        plant.episodes("validation")
    with pytest.raises(InputError, match="remove `splits`"):
        site(365, 365, Splits(**ROUND)).episodes("test")


def test_long_training_episodes_start_less_often_to_save_memory():
    plant = site(1300, 366, Splits(test_from="2026-01-01"), minutes=15)
    assert 2 < len(plant.episodes("train")) <= 500_000 / (366 * 96)


def test_check_says_what_the_splits_became():
    found = inspect_plant(site(365, 30, Splits(**ROUND)))["splits"]
    assert found["days"] == {"train": 215, "validation": 60, "test": 90}
    assert "whole episodes of 30 days are held out" in found["note"]
    assert len(found["starts"]["test"]) == 3


class Echo:
    """A model that returns what it is shown."""

    def __init__(self, plant):
        self.action_space = MicrogridEnv(plant).action_space

    def predict(self, observation, deterministic):
        return observation, None


def idle_observations(plant, episode=0):
    env = MicrogridEnv(plant)
    seen, idle = [env.reset(options={"episode": episode})[0]], np.zeros(env.action_space.shape)
    return np.array(seen + [env.step(idle)[0] for _ in range(env.task.episode_steps - 1)])


@pytest.mark.parametrize(("trained", "played"), [(1, 6), (2, 6), (3, 6)])
def test_a_model_sees_a_row_of_the_episodes_that_it_was_trained_on(trained, played):
    carbon = Emissions(price=0.1, kg_per_kwh={"grid": 0.5}, quota_kg=100, step_kg=200)
    daily = shop(frame(6, p=range(1, 30)), "p", store=battery(), carbon=carbon)
    short, long = (daily.replace(episode_days=days) for days in (trained, played))
    shown = list(map(Predictor(Echo(short), long.task()).act, idle_observations(long)))
    expected = np.concatenate([idle_observations(short, k) for k in range(played // trained)])
    assert np.array(shown) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("period", ["day", "month"])
@pytest.mark.parametrize("trained", [1, 3])
def test_a_model_sees_bills_cut_to_the_episodes_that_it_was_trained_on(trained, period):
    tiers = [{"above_kwh": 40_000, "price": 0.2}]
    energy = EnergyCharge(supply="grid", price=0.1, tiers=tiers, period=period)
    daily = shop(frame(6, start="2023-01-27"), store=battery(), energy=energy)
    short, long = (daily.replace(episode_days=days) for days in (trained, 6))
    shown = list(map(Predictor(Echo(short), long.task()).act, idle_observations(long)))
    expected = np.concatenate([idle_observations(short, k) for k in range(6 // trained)])
    assert np.array(shown) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("trained", "played"), [(2, 3), (3, 1)])
def test_a_part_of_a_trained_episode_is_shown_as_its_end(trained, played):
    one, other = (site(6, days, None) for days in (trained, played))
    shown = list(map(Predictor(Echo(one), other.task()).act, idle_observations(other)))
    assert shown[-24][0] == pytest.approx(1 - 1 / trained)


def test_another_step_length_is_refused_even_without_series():
    hourly = shop(store=battery(), fields={"episode_days": 2})
    with pytest.raises(InputError, match="steps of 60 minutes, not 30"):
        Predictor(Echo(hourly), shop(store=battery(), fields={"step_minutes": 30}).task())


def test_a_shipped_policy_saves_as_much_in_a_month_as_on_its_days(tmp_path):
    daily = load_plant("building").replace(splits=Splits(test_from="2012-11-01"))
    monthly = daily.replace(episode_days=30)

    def saving(plant, episodes):
        Policy.load("ppo", plant.task()).save(path := tmp_path / f"{episodes}.npz")
        policy = Policy.load(path, plant.task()).fitted_to(plant.task())
        envs, total = MicrogridVectorEnv(plant, episodes, split="test", reward="saving"), 0.0
        observations, _ = envs.reset(options={"episode": range(episodes)})
        for _ in range(envs.task.episode_steps):
            observations, rewards, *_ = envs.step(policy.act(observations))
            total += rewards.sum()
        return total

    assert starts_of(monthly, "test")[0] == starts_of(daily, "test")[0]
    assert saving(monthly, 1) > 0.95 * saving(daily, 30) > 0


def test_only_as_many_steps_of_a_long_episode_are_labelled_as_were_asked_for():
    observations, actions = label_episodes(site(30, 30, None), "oracle", None, 1, 0, 12)
    assert len(observations) == len(actions) == 12
    assert np.ptp(observations[:, 0]) > 0.5


@pytest.fixture(scope="module")
def seasonal():
    """Power costs 1 until the end of June, and 3 from then on, in a leap year."""
    price = [{"months": [1, 2, 3, 4, 5, 6], "00:00": 1.0}, {"00:00": 3.0}]
    store = battery(max_kwh=30_000, initial_kwh=0, max_charge_kw=7.3, max_discharge_kw=9.1)
    return shop(frame(366, start="2024-01-01"), price, fields={"episode_days": 366}, store=store)


def test_a_seasonal_store_carries_spring_into_autumn(seasonal):
    solution = Oracle(seasonal).solve(0)
    table = play(seasonal, solution.actions.astype(np.float32))
    by_hand = 50 * 24 * (182 + 3 * 184) - 30_000 * (3 - 1)
    assert solution.cost == pytest.approx(by_hand, rel=1e-7)
    assert table.cost.sum() == pytest.approx(by_hand, rel=1e-7)
    assert table.penalty_kwh.sum() == 0
    figure = plot_dispatch(seasonal.task(), table)
    assert [t.get_text() for t in figure.axes[-1].get_xticklabels()][::11] == ["Jan", "Dec"]
    demand = figure.axes[0].patches[-1].get_data()
    assert demand.values == pytest.approx([50] * 53)
    assert demand.edges[-1] == 366 * 24


@pytest.mark.parametrize("steps", [0, 30])
def test_a_long_episode_is_drawn_while_under_way(steps):
    env = MicrogridEnv(shop(frame(30, p=[1, 2]), "p", fields={"episode_days": 30}, s=battery()))
    env.reset(seed=0)
    for _ in range(steps):
        env.step([1.0])
    assert to_pixels(plot_dispatch(env.task, env.episode_table())).std() > 0


def test_a_batch_that_shares_its_series_with_its_idle_twin_survives_pickling():
    envs = MicrogridVectorEnv(site(6, 2, None), 4, reward="saving")
    for each in (envs, pickle.loads(pickle.dumps(envs))):
        each.reset(seed=1)
        assert not each.step(np.zeros((4, 1)))[1].any()


@pytest.mark.parametrize("build", [MicrogridVectorEnv, lambda plant, n: Rollouts(plant.task(), n)])
def test_a_batch_beyond_the_free_memory_is_refused(build, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=8e9))
    with pytest.raises(InputError, match=r"10,000,000 would need about .* but 8.0 GB are free"):
        build(load_plant("building"), 10**7)


def test_long_episodes_and_several_plants_count_towards_a_batchs_memory(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=8e9))
    with pytest.raises(InputError, match="num_envs: 10,000,000"):
        MicrogridVectorEnv([load_plant("building")] * 100, 10**7)
    with pytest.raises(InputError, match="num_envs: 500,000"):
        MicrogridVectorEnv(site(365, 365, None), 500_000)
