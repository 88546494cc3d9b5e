"""One benchmark over several plants."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_env import InputError
from memg_env.plant.file import plant_files
from memg_env.utils.files import write_files
from memg_experiments import benchmark
from plants import battery, frame, shop


class HalfFull:
    """Moves 10 kWh from the first hour to the last, on days when the store starts at 20."""

    def __init__(self, task):
        self.task = task

    def act(self, observation):
        step = self.task.decode(observation).step
        return [(step == 0) - (step == 23)]


def store(spreads, scale=1.0, max_kwh=40, start="2024-06-03"):
    """A day for each spread, by which the afternoon is dearer."""
    prices = scale * np.ravel([[1] * 12 + [1 + spread] * 12 for spread in spreads])
    series = frame(len(spreads), start=start, price=prices)
    return shop(series, "price", fields={"penalty_price": 100 * scale}, b=battery(max_kwh=max_kwh))


def test_the_score_is_the_mean_and_costs_in_other_currencies_are_not_pooled():
    result = benchmark([store([2, 2]), store([1], 1000, max_kwh=60)], {"mine": HalfFull})
    mine = result.sites.xs("mine", level=1)
    assert mine.index.tolist() == ["plant 1", "plant 2"]
    assert mine["score"].tolist() == approx([10 / 20, 10 / 40])
    assert mine["cost"].tolist() == approx([2400 - 20, 1000 * (1800 - 10)])
    assert result.summary.loc["mine", "score"] == approx(0.375)
    assert result.summary[["cost", "gap"]].isna().all(axis=None)


def test_sites_with_the_same_dates_are_no_more_evidence_than_one():
    spreads = [0.5, 2, -0.5, 1, -0.2, 3]
    columns = ["score", "score_low", "score_high"]

    def figures(*plants):
        return benchmark(plants, {"mine": HalfFull}).summary.loc["mine", columns].tolist()

    one = figures(store(spreads))
    assert figures(store(spreads), store(spreads, 7)) == approx(one)
    _, low, high = figures(store(spreads), store(spreads, start="2024-08-05"))
    assert high - low < 0.9 * (one[2] - one[1])


def test_a_plant_without_a_score_is_named_and_none_counts_twice():
    flat = store([0]).replace(name="flat")
    assert benchmark([store([1]), flat], []).warnings[0].startswith("flat: the oracle saves")
    with pytest.raises(InputError, match="flat is given twice"):
        benchmark([flat, flat], [])


def test_the_command_gives_each_files_score_and_their_mean(memg):
    for folder, spread in ("north", 1), ("south", 2):
        write_files(Path(folder), plant_files(store([spread] * 2)))
    run = memg(
        "benchmark", "north/plant.toml", "south/plant.toml", "--out", "both", "--controller=rule"
    )
    rows = [line.split() for line in run.out.splitlines()]
    assert ["south/plant.toml", "1.000"] in rows
    assert ["mean", "1.000"] in rows
    assert ["95%", "interval", "1.000", "to", "1.000"] in rows
    assert "north/plant.toml declares no splits" in run.out
    assert "south/plant.toml" in Path("both/report.html").read_text()
