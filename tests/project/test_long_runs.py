"""Episodes of a month or a year: their splits, policies, stores and pictures."""

import pytest

from long_runs import site
from memg_env import (
    MicrogridEnv,
    Splits,
)
from memg_env.plot import plot_dispatch
from memg_env.plot.picture import to_pixels
from memg_experiments.sites.plant_check import inspect_plant
from plants import battery, frame, shop

ROUND = {"train_weeks": 2, "test_weeks": 1}


def test_check_says_what_the_splits_became():
    found = inspect_plant(site(365, 30, Splits(**ROUND)))["splits"]
    assert found["days"] == {"train": 215, "validation": 60, "test": 90}
    assert "whole episodes of 30 days are held out" in found["note"]
    assert len(found["starts"]["test"]) == 3


@pytest.mark.parametrize("steps", [0, 30])
def test_a_long_episode_is_drawn_while_under_way(steps):
    env = MicrogridEnv(shop(frame(30, p=[1, 2]), "p", fields={"episode_days": 30}, s=battery()))
    env.reset(seed=0)
    for _ in range(steps):
        env.step([1.0])
    assert to_pixels(plot_dispatch(env.task, env.episode_table())).std() > 0
