"""`memg check` on the plant that `memg init` writes."""

from pathlib import Path

import pandas as pd
from pytest import approx  # noqa: PT013

from long_runs import site
from memg_env import Splits
from memg_experiments.sites.plant_check import inspect_plant


def test_init_gives_a_plant_that_check_understands(memg):
    assert memg("init", "site").code == 0
    assert "already exists" in memg("init", "site").err
    printed = memg("check", "site/plant.toml").out
    assert "Days: 183 train, 91 validation, 91 test" in printed
    assert "Test: 13 unbroken runs of 7 days, from 2021-01-22, 2021-02-19," in printed
    assert "can serve all demand" in printed
    series = pd.read_csv("site/series.csv")
    series.loc[30, "heat"] = 900
    series.drop(index=100).to_csv("site/series.csv", index=False)
    assert "line 102" in memg("check", "site/plant.toml").err
    Path("site/plant.toml").write_text(
        "skip_incomplete_days = true\n" + Path("site/plant.toml").read_text()
    )
    found = memg("check", "site/plant.toml", "--json").json
    assert found["shortages"] == [
        {"time": "2021-01-02 06:00", "carrier": "heat", "kw": approx(100)}
    ]
    assert found["notes"] == ["1 days within the series lack rows, and are left out"]


def test_check_prints_its_warnings(memg):
    memg("init", ".")
    assert memg("check", "plant.toml", "--json").json["warnings"] == []
    pd.read_csv("series.csv").eval("temperature = temperature + 273").to_csv("series.csv")
    assert memg("check", "plant.toml").out.splitlines()[-1].startswith("Warning: temperature: ")


ROUND = {"train_weeks": 2, "test_weeks": 1}


def test_check_says_what_the_splits_became():
    found = inspect_plant(site(365, 30, Splits(**ROUND)))["splits"]
    assert found["days"] == {"train": 215, "validation": 60, "test": 90}
    assert "whole episodes of 30 days are held out" in found["note"]
    assert len(found["starts"]["test"]) == 3
