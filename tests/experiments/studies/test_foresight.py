"""Scores against the skill of the forecast."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle
from memg_env import InputError
from memg_env.plant.file import plant_files
from memg_env.utils.files import write_files
from memg_experiments import benchmark, foresight
from plants import battery, shop
from spiky import ALMANAC_FILE, PLANT, SIMULATED, Almanac, Seer, foretold


def test_the_study_plays_the_same_episodes_and_solves_each_once(monkeypatch):
    solved, solve = [], Oracle.solve
    monkeypatch.setattr(Oracle, "solve", lambda *a, **k: solved.append(1) or solve(*a, **k))
    monkeypatch.setattr("memg_experiments.evaluation.store.OracleCache.keep", lambda *_: None)
    study = foresight(PLANT, [Seer], skills=[0.6], episodes=3)
    assert len(solved) == 3
    scores = study.tables["scores"].set_index("forecaster")["score"]
    assert list(scores.index) == ["default", SIMULATED, "perfect"]
    for forecaster, score in scores.items():
        alone = benchmark(PLANT, [Seer], episodes=3, forecaster=forecaster)
        assert score == approx(alone.summary.loc["Seer", "score"])
    assert study.tables["gaps"].loc["Seer", "share"] == approx(1)  # it lacks nothing else
    assert "simulated" in study.to_dict()["forecast_note"]


def test_the_study_takes_named_rows_of_several_runs_as_a_benchmark_does():
    dice = ["dice=random(seed=1)", "dice=random(seed=2)"]
    scores = foresight(PLANT, dice, skills=[], episodes=2).tables["scores"]
    alone = [benchmark(PLANT, dice, episodes=2, forecaster=f) for f in ("default", "perfect")]
    assert scores.loc["dice", "score"].tolist() == approx([a.summary["score"].dice for a in alone])


def test_the_study_s_command_writes_its_files(memg):
    write_files(Path(), plant_files(PLANT))
    Path("mine.py").write_text(ALMANAC_FILE)
    options = "--controller", "mpc", "--skill", 1, "--episodes", 2
    study = memg(
        "foresight",
        "plant.toml",
        *options,
        "--forecaster",
        "mine.py:Almanac",
        "--out",
        "study",
        "--json",
    ).json
    costs = {row["forecaster"]: row["cost"] for row in study["scores"]}
    assert [costs["perfect"], costs["class Almanac"]] == approx([1300 - 20] * 2)
    assert Path("study/study.png").exists()


def test_a_plant_s_own_forecast_has_no_place_on_the_axis_of_skill():
    study = foresight(foretold(), [Seer, "stochastic-mpc"], skills=[], episodes=1)
    scores = study.tables["scores"]
    assert scores.loc["Seer", "skill"].tolist() == approx([np.nan, 0, 1], nan_ok=True)
    assert scores.loc[scores["forecaster"] == "default", "score"].tolist() == approx([1, 1])


@pytest.mark.parametrize(
    ("plant", "options", "cause"),
    [
        (PLANT, {"skills": [60]}, "from 0 to 1"),
        (PLANT, {"controllers": ["idle"]}, "besides idle"),
        (shop(store=battery()), {}, "none is forecast"),
    ],
)
def test_a_study_without_sense_is_refused(plant, options, cause):
    with pytest.raises(InputError, match=cause):
        foresight(plant, **options)


def test_further_forecasts_are_scored_beside_the_simulated_ones():
    further = [Almanac, partial(Almanac, late=2), "persistence", "perfect"]
    study = foresight(PLANT, [Seer], skills=[], forecaster=further, episodes=2)
    scores = study.tables["scores"].set_index("forecaster")
    names = ["class Almanac", "class Almanac(late=2)", "persistence"]
    assert list(scores.index) == ["default", "perfect", *names]
    assert scores.loc[names, "score"].tolist() == approx([1, 0, 0])
    assert scores.loc[names, "skill"].isna().all()
    with pytest.raises(InputError, match="two are called 'class <lambda>'"):
        foresight(PLANT, forecaster=[lambda task: Almanac(task), lambda task: Almanac(task, 1)])
