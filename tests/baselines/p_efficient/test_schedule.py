"""The p-efficient schedule: its confidence, its solution, its command and its study."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle
from memg_baselines.episode import replay
from memg_env import InputError, Load, MicrogridEnv, Plant, Renewable, Splits, Supply, load_plant
from memg_experiments import benchmark, price_of_confidence
from plants import battery, frame, random_plant, shop

NOON = slice(9, 15)


def site(sun, load=50.0, test_days=4, step_minutes=60, store=False, **fields):
    """`sun` is [day, step], and the last days are the test. Power costs 1 before noon, then 3."""
    series = frame(len(sun), step_minutes, "2021-01-01", sun=sun.ravel(), load=np.ravel(load))
    series["price"] = np.where(series["time"].dt.hour < 12, 1.0, 3.0)
    first = series["time"].iloc[-test_days * sun.shape[1]]
    devices = {
        "grid": Supply(carrier="power", price="price", max_kw=1e12),
        "shop": Load(carrier="power", demand_kw="load"),
        "roof": Renewable(carrier="power", available_kw="sun"),
    }
    return Plant(
        series=series,
        step_minutes=step_minutes,
        penalty_price=100,
        splits=Splits(test_from=f"{first:%Y-%m-%d}", validation_weeks=0),
        devices=devices | ({"battery": battery()} if store else {}),
        **{"episode_days": 1} | fields,
    )


def uniform(days, seed=0, low=0.0, high=40.0, night=0.0):
    """Six hours that are independent and uniform, so that a point's true coverage is a product."""
    values = np.full((days, 24), night)
    values[:, NOON] = np.random.default_rng(seed).uniform(low, high, (days, 6))
    return values


@pytest.fixture(scope="module")
def two_years():
    return Oracle(site(uniform(790), uniform(790, 1, 50, 90, 50.0), test_days=60))


def test_by_default_the_planned_cost_holds_where_the_load_is_the_greater_risk():
    load = 50 + np.random.default_rng(1).uniform(0, 40, (200, 1)).repeat(24, axis=1)
    oracle = Oracle(site(uniform(200, high=1), load, test_days=40))
    plans = [oracle.solve(day, "test", confidence=0.9) for day in range(40)]
    assert np.mean([plan.replayed_cost <= plan.cost for plan in plans]) >= 0.85


@pytest.mark.parametrize("confidence", [0.5, 0.75, 0.9])
@pytest.mark.parametrize("uncertain", ["renewables", "loads", "all"])
def test_the_true_chance_of_a_calibrated_point_is_its_confidence(two_years, uncertain, confidence):
    chances = []
    for episode in range(0, 60, 6):
        point = two_years.solve(episode, "test", confidence=confidence, uncertain=uncertain).point[
            NOON
        ]
        above = 1 - point["sun"] / 40 if "sun" in point else 1
        below = (point["load"] - 50) / 40 if "load" in point else 1
        chances.append(np.prod(np.clip(above, 0, 1)) * np.prod(np.clip(below, 0, 1)))
    assert np.mean(chances) == approx(confidence, abs=0.08)


def test_the_in_sample_point_overstates_its_confidence_and_says_so():
    plan = Oracle(site(uniform(34))).solve(0, "test", confidence=0.9, point="in-sample")
    assert np.prod(1 - plan.point["sun"][NOON] / 40) < 0.75
    assert "fitted to the very days" in plan.warnings[0]


def test_the_costs_are_those_of_the_point_and_of_the_real_day():
    sun = np.zeros((44, 24))
    sun[:40, 12:14], sun[40:, 12:14] = 10, [[30], [4], [10], [10]]
    oracle = Oracle(site(sun))
    bright, dull = (oracle.solve(episode, "test", confidence=0.9) for episode in (0, 1))
    assert [bright.cost, dull.cost] == approx([2400 - 60] * 2, abs=0.01)
    assert [bright.replayed_cost, dull.replayed_cost] == approx([2400 - 180, 2400 - 24])
    assert (bright.coverage, bright.reachable, bright.warnings) == (1, True, [])
    assert (dull.coverage, dull.reachable) == (0, False)


@pytest.mark.parametrize(("days", "says"), [(8, "only 0.888"), (9, ""), (1, "only 0.")])
def test_too_few_days_are_reported(days, says):
    plant = site(uniform(days + 4))
    warnings = Oracle(plant).solve(0, "test", confidence=0.9).warnings
    assert [says in line and "at least 9 training days" in line for line in warnings] == (
        [True] if says else []
    )
    assert benchmark(plant, ["p-efficient"]).warnings == [f"p-efficient: {w}" for w in warnings]


def test_a_day_of_another_season_or_of_the_training_split_is_reported():
    oracle = Oracle(site(uniform(80), test_days=40))
    assert oracle.solve(0, "test", confidence=0.5).warnings == []
    assert "from any training day" in oracle.solve(39, "test", confidence=0.5).warnings[0]
    assert "among the training days" in oracle.solve(0, "train", confidence=0.5).warnings[0]


def test_the_plan_knows_nothing_of_its_own_day_or_of_other_test_days():
    sun, other = uniform(64), uniform(64)
    other[60:] *= 0.3
    plans = [
        Oracle(site(each, store=True)).solve(1, "test", confidence=0.75) for each in (sun, other)
    ]
    pd.testing.assert_frame_equal(plans[0].table, plans[1].table)
    assert plans[0].replayed_cost < plans[1].replayed_cost


@pytest.mark.parametrize(("scale", "step_minutes"), [(1e-4, 60), (1e5, 15)])
def test_the_point_follows_the_units_and_the_step(scale, step_minutes):
    sun, repeats = uniform(64), 60 // step_minutes
    plain = Oracle(site(sun)).solve(0, "test", confidence=0.75)
    plant = site(scale * sun.repeat(repeats, 1), 50 * scale, step_minutes=step_minutes)
    assert Oracle(plant).solve(0, "test", confidence=0.75).cost / scale == approx(
        plain.cost, rel=1e-4
    )


def test_a_better_forecast_lowers_the_planned_cost():
    plant = load_plant("building")
    costs = []
    for forecaster in "default", "simulated(skill=0.5)", "simulated(skill=0.9)", "perfect":
        oracle = Oracle(plant.replace(forecaster=forecaster))
        plans = [oracle.solve(k, "validation", confidence=0.75) for k in range(0, 140, 28)]
        costs.append(sum(plan.cost for plan in plans))
    assert costs == sorted(costs, reverse=True)
    best = sum(oracle.solve(k, "validation").cost for k in range(0, 140, 28))
    assert [costs[-1], sum(plan.replayed_cost for plan in plans)] == approx([best] * 2, rel=1e-4)
    assert all(plan.coverage == 1 for plan in plans)


def test_the_cheapest_point_keeps_the_sun_of_the_dear_hours():
    """One day in ten may go: that without 30 kWh at a price of 1, or that without 20 kWh at 3."""
    sun = np.zeros((14, 24))
    sun[:, 10], sun[:, 14] = 30, 20
    sun[0, 10] = sun[1, 14] = 0
    oracle = Oracle(site(sun))
    costs = [
        oracle.solve(0, "test", confidence=0.9, point=kind).cost
        for kind in ("in-sample", "cheapest")
    ]
    assert costs == approx([2400 - 30, 2400 - 60])


@pytest.mark.parametrize(
    ("uncertain", "names"),
    [
        (None, {"pv.available_share", "wind.available_share"}),
        ("wind", {"wind.available_share"}),
        ("pv, heat_kw", {"pv.available_share", "heat_kw"}),
        (["loads"], {"electric_kw", "heat_kw"}),
    ],
)
def test_what_is_uncertain_can_be_chosen(uncertain, names):
    from memg_baselines.p_efficient.calibration import supply_kw

    assert set(supply_kw(load_plant("community").task(), uncertain)) == names


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"confidence": 90}, "at most 1"),
        ({"confidence": True}, "at most 1"),
        ({"confidence": 0.9, "point": "cheap"}, "did you mean 'cheapest'"),
        ({"confidence": 0.9, "uncertain": "price"}, "no forecast renewable or load"),
        ({"confidence": 0.9, "uncertain": []}, "a name or several"),
        ({"uncertain": "loads"}, "need a `confidence`"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        Oracle(site(uniform(8))).solve(split="test", **options)


@pytest.mark.parametrize("control", [None, "all"])
@pytest.mark.parametrize("seed", [0, 1, 101, 103])
def test_the_actions_cost_in_the_env_what_was_played(seed, control):
    plant = random_plant(seed)
    plan = Oracle(plant, control=control).solve(0, "test", confidence=0.75, uncertain="all")
    table = replay(MicrogridEnv(plant, split="test", control=control), 0, plan.actions)
    assert table["cost"].sum() == approx(plan.replayed_cost, rel=1e-5)
    assert plan.replayed_cost >= Oracle(plant).solve(0, "test").bound - 1e-5 * abs(
        plan.replayed_cost
    )


def test_a_week_is_covered_day_by_day_and_a_table_is_an_episode():
    sun = np.zeros((70, 24))
    sun[:, 12] = 10
    sun[[64, 67], 12] = 5
    plant = site(sun, test_days=7, episode_days=7, store=True)
    plan = Oracle(plant).solve(0, "test", confidence=0.9)
    assert plan.coverage == approx(5 / 7)
    assert plan.replayed_cost - plan.cost == approx(2 * 5 * 3, abs=0.05)
    assert_allclose(Oracle(plant).solve(plan.played, confidence=0.9).actions, plan.actions)


def test_the_controller_plays_the_oracles_schedule():
    plant = site(uniform(64), store=True)
    row = benchmark(plant, ["p-efficient(confidence=0.75)"]).summary.iloc[1]
    plans = [
        Oracle(plant).solve(k, "test", confidence=0.75, uncertain="renewables") for k in range(4)
    ]
    means = np.mean([[plan.cost, plan.replayed_cost, plan.coverage] for plan in plans], axis=0)
    assert row[["planned_cost", "cost", "coverage"]].tolist() == approx(means)


def test_the_schedule_reports_its_plan_its_cost_and_its_coverage():
    """Spring trains on 5 kW. Summer trains on 20 kW, with one dull day to drop."""
    series = frame(
        24, start="2023-05-22", sun=np.repeat([5] * 10 + [1] + [20] * 9 + [30, 30, 30, 10], 24)
    )
    splits = Splits(test_from="2023-06-11", validation_weeks=0)
    plant = shop(
        series, fields={"splits": splits}, pv=Renewable(carrier="power", available_kw="sun")
    )
    name = "p-efficient(point='in-sample')"
    row = benchmark(plant, [name]).summary.loc[name]
    assert row[["planned_cost", "cost", "coverage"]].tolist() == pytest.approx([720, 600, 0.75])


@pytest.mark.draws
def test_the_command_writes_the_plan_and_what_was_played(memg):
    report = memg("solve", "building", "--confidence", 0.75, "--out", "plan", "--json").json
    totals = [pd.read_csv(f"plan/{name}.csv")["cost"].sum() for name in ("schedule", "played")]
    assert totals == approx([report["cost"], report["replayed_cost"]])
    assert report["optimal_cost"] < report["replayed_cost"]
    assert Path("plan/dispatch.png").exists()
    assert "need a --confidence" in memg("solve", "building", "--uncertain", "loads").err


def test_the_study_counts_covered_days_and_kept_costs():
    """The second test day misses the point in one hour, but makes up for it in another."""
    sun = np.zeros((44, 24))
    sun[:40, 12:14], sun[40:, 12:14] = 10, [[30, 30], [4, 20], [4, 4], [10, 10]]
    study = price_of_confidence(site(sun), [0.9])
    played = 2400 - 3 * (60 + 24 + 8 + 20) / 4
    assert study.tables["confidences"].loc[0.9].tolist() == approx(
        [2340, played, 0.5, 0.75, 0], abs=0.01
    )
    assert study.figures["optimal_cost"] == approx(played)
