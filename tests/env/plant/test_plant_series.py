"""How a plant's table is cut into days and splits."""

import pandas as pd
import pytest

from memg_env import InputError, Splits
from plants import battery, frame, shop


def first_days(plant, split):
    return pd.DatetimeIndex(plant.episodes(split).wall_clock[:, 0]).day.tolist()


def test_splits_go_round_in_weeks_until_the_test_days():
    splits = Splits(test_from="2024-01-18", train_weeks=1, validation_weeks=1)
    plant = shop(frame(19, start="2024-01-01"), fields={"splits": splits})
    assert first_days(plant, "train") == [1, 2, 3, 4, 5, 6, 7, 15, 16, 17]
    assert first_days(plant, "validation") == [8, 9, 10, 11, 12, 13, 14]
    assert first_days(plant, "test") == [18, 19]
    longer = plant.replace(episode_days=3)
    assert first_days(longer, "train") == [1, 4, 15]
    with pytest.raises(InputError, match="test split has no episode of 3"):
        longer.episodes("test")


def test_without_splits_every_split_holds_every_episode():
    plant = shop(frame(3))
    assert first_days(plant, "train") == first_days(plant, "test") == [3, 4, 5]


def test_incomplete_days_are_skipped_on_request_and_no_episode_spans_them():
    fields = {"skip_incomplete_days": True, "episode_days": 2}
    plant = shop(frame(6).drop(index=30), fields=fields, store=battery())
    assert first_days(plant, "test") == [5, 7]
