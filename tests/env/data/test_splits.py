"""The splits of episodes of a month or a year."""

import numpy as np
import pandas as pd
import pytest

from long_runs import site, starts_of
from memg_env import InputError, MicrogridEnv, Splits, load_plant

SPLITS = ("train", "validation", "test")
ROUND = {"train_weeks": 2, "test_weeks": 1}


def dates_of(plant, split):
    return set(plant.episodes(split).wall_clock[:, 12::24].astype("datetime64[D]").ravel())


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
