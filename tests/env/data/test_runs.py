"""The runs of a plant that names no episode length."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle, PEfficient
from memg_baselines.episode import Schedule, run_episode
from memg_env import (
    DemandCharge,
    EnergyCharge,
    InputError,
    MicrogridEnv,
    MicrogridVectorEnv,
    Rollouts,
)
from plants import battery, frame, play, shop

WEEKS = {"train_weeks": 2, "validation_weeks": 1, "test_weeks": 1}
MONTHLY = DemandCharge(supply="grid", period="month", price=20)


def site(first, end, splits=None, minutes=60, zone="Europe/Berlin", without=(), **devices):
    time = pd.date_range(first, end, freq=f"{minutes}min", tz=zone, inclusive="left")
    kw = np.random.default_rng(0).uniform(40, 60, len(time)) + 50 * (time.hour == 17)
    series = pd.DataFrame({"time": time, "kw": kw})[~time.strftime("%F").isin(without)]
    fields = {"episode_days": None, "timezone": zone, "splits": splits}
    fields |= {"skip_incomplete_days": bool(without), "penalty_price": 1e4}
    return shop(series, {"00:00": 0.1, "08:00": 0.3}, "kw", fields=fields, **devices)


def spans(plant, split):
    return [
        f"{run.index[0]:%m-%d %H:%M} {run.index[-1]:%m-%d %H:%M}" for run in plant.episodes(split)
    ]


def bill_by_hand(plant, months):
    series = plant.series[plant.series["time"].dt.month.isin(months)]
    time, hours = series["time"].dt, plant.step_minutes / 60
    energy = (series["kw"] * np.where(time.hour < 8, 0.1, 0.3)).sum() * hours
    return energy + 20 * series["kw"].groupby(time.month).max().sum()


def test_held_out_days_are_one_run_for_as_long_as_they_follow_each_other():
    plant = site("2025-01-01", "2025-03-01", {"test_from": "2025-02-01"}, without=["2025-02-20"])
    assert spans(plant, "test") == ["02-01 00:00 02-19 23:00", "02-21 00:00 02-28 23:00"]
    assert spans(plant, "validation") == ["01-22 00:00 01-28 23:00"]
    assert set(plant.episodes("train").lengths) == {7 * 24}


def test_with_a_monthly_charge_whole_months_go_round_from_midnight_to_midnight():
    plant = site("2025-01-01", "2025-12-15", WEEKS, peak=MONTHLY)
    assert spans(plant, "test") == ["04-01 00:00 04-30 23:00", "08-01 00:00 08-31 23:00"]
    assert plant.episodes("validation").lengths.tolist() == [743, 744, 720]
    assert plant.task().training_series.index[-1].month == 12


@pytest.mark.parametrize(
    ("first", "end", "test_from", "months", "zone", "minutes"),
    [
        ("2025-02-01", "2025-05-01", None, [2, 3, 4], "Europe/Berlin", 60),
        ("2025-09-01", "2025-12-01", None, [9, 10, 11], "America/Chicago", 30),
        ("2025-03-01", "2025-12-09", "2025-08-10", [9, 10, 11], "Europe/Berlin", 60),
        ("2025-01-10", "2025-05-01", "2025-03-01", [3, 4], "Australia/Sydney", 15),
    ],
)
def test_a_run_pays_the_bill_of_its_months_across_a_clock_change(
    first, end, test_from, months, zone, minutes
):
    splits = test_from and {"test_from": test_from}
    plant = site(first, end, splits, minutes, zone, peak=MONTHLY)
    assert play(plant, split="test")["cost"].sum() == approx(bill_by_hand(plant, months), rel=1e-9)


@pytest.mark.parametrize("first", ["06:00", "11:00", "12:00", "13:00", "22:00"])
def test_a_month_is_whole_and_held_out_at_whatever_time_the_series_begins(first):
    splits = {"test_from": "2025-03-01", "validation_weeks": 0}
    plant = site(f"2025-02-20 {first}", "2025-04-01", splits, peak=MONTHLY)
    assert spans(plant, "test") == ["03-01 00:00 03-31 23:00"]
    assert plant.task().training_series.index[-1] == pd.Timestamp("2025-02-28 23:00")
    assert f"the first {24 - int(first[:2])} rows" in plant.notes[0]


def test_days_that_begin_at_midnight_in_winter_keep_their_rows():
    splits = {"test_from": "2025-11-01", "validation_weeks": 0}
    plant = site("2025-10-10 01:00", "2025-12-01", splits, peak=MONTHLY)
    assert plant.task().training_series.index[0] == pd.Timestamp("2025-10-10 01:00")
    assert spans(plant, "test") == ["11-01 00:00 11-30 23:00"]


def test_days_outside_whole_periods_are_named():
    held_out = site("2025-01-01", "2025-04-09", {"test_from": "2025-02-20"}, peak=MONTHLY)
    assert "17 test days fill no calendar month, and are not scored" in held_out.notes
    assert (
        "10 days fill no calendar month" in site("2025-06-01", "2025-07-11", peak=MONTHLY).notes[0]
    )


@pytest.mark.parametrize(
    ("end", "test", "validation"),
    [("2025-02-15", [1], []), ("2025-03-01", [2], []), ("2025-04-01", [3], [2])],
)
def test_of_few_months_the_test_gets_one_first_and_validation_last(end, test, validation):
    partition = site("2025-01-01", end, WEEKS, zone="UTC", peak=MONTHLY).partition
    months = [partition.dates[partition.starts(s)].month.tolist() for s in ("test", "validation")]
    assert months == [test, validation]


def test_periods_of_so_many_days_count_from_the_first_test_day():
    peak = DemandCharge(supply="grid", billing_days=10, price=20)
    plant = site("2025-01-01", "2025-03-01", {"test_from": "2025-02-04"}, peak=peak)
    assert spans(plant, "test") == ["02-04 00:00 02-23 23:00"]


def test_a_split_without_a_whole_period_is_refused_with_the_remedy():
    gappy = site("2025-01-01", "2025-03-01", {"test_from": "2025-02-01"}, 60, "UTC", ["2025-02-09"])
    with pytest.raises(InputError, match=r"by the calendar month.*fill_gaps_hours.*test_from"):
        gappy.replace(devices=gappy.devices | {"peak": MONTHLY}).episodes("test")
    tiers = [{"above_kwh": 1e5, "price": 0.1}]
    yearly = EnergyCharge(supply="grid", period="year", price=0, tiers=tiers)
    with pytest.raises(InputError, match=r"by the calendar year.*remove `splits`"):
        site("2025-01-01", "2025-07-01", WEEKS, tiers=yearly).episodes("test")


def test_a_series_that_is_too_long_for_one_run_is_cut_between_two_months():
    plant = site("2025-01-01", "2025-04-01", minutes=1, zone="UTC", peak=MONTHLY)
    assert spans(plant, "test") == ["01-01 00:00 02-28 23:59", "03-01 00:00 03-31 23:59"]


def test_a_forecast_keeps_to_the_clock_in_a_run_that_begins_an_hour_off_the_tables_days():
    plant = site("2025-01-01", "2025-09-01", {"test_from": "2025-08-01"}, peak=MONTHLY)
    env = MicrogridEnv(plant, split="test")
    assert env.task.decode(env.reset()[0]).outlook["kw"].argmax() == 17


@pytest.mark.parametrize("first", ["2025-03-28", "2025-10-24"])
@pytest.mark.parametrize("forecaster", ["default", "yesterday", "simulated(skill=0.5)", "none"])
def test_a_run_of_no_whole_number_of_days_is_planned_and_played(first, forecaster):
    start = pd.Timestamp(first)
    splits = {"test_from": first, "validation_weeks": 0}
    days = start - pd.Timedelta(days=30), start + pd.Timedelta(days=4)
    plant = site(*days, splits, battery=battery(end="exact")).replace(forecaster=forecaster)
    env, oracle = MicrogridEnv(plant, split="test"), Oracle(plant)
    best = oracle.solve()
    assert len(best.actions) in (95, 97)
    played = run_episode(env, Schedule(best.actions), keep_observations=True)
    assert played.costs.sum() == approx(best.cost)
    rollouts = Rollouts(env.task, 1)
    assert rollouts.reset(played.observations[-2]) == 1
    assert rollouts.step(best.actions[-1:]) == approx(played.costs[-1], rel=1e-4)
    if forecaster == "default":
        assert oracle.solve(confidence=0.8).replayed_cost >= best.cost - 1e-6
        assert run_episode(env, PEfficient(env.task)).costs.sum() >= best.cost - 1e-6


def test_a_training_episode_holds_a_whole_month_and_pays_its_peak_in_full():
    plant = site("2025-01-01", "2025-12-15", WEEKS, zone="UTC", peak=MONTHLY)
    firsts = [span[:5] for span in spans(plant, "train")]
    assert firsts == ["01-01", "01-29", "05-01", "05-31", "09-01", "10-01"]
    assert play(plant)["cost"].sum() == approx(bill_by_hand(plant, [1]))
    february = play(plant, episode=1).loc["2025-02"]
    assert february["cost"].sum() == approx(bill_by_hand(plant, [2]))


@pytest.mark.parametrize(
    ("changes", "days"),
    [
        ({"peak": DemandCharge(supply="grid", billing_days=5, price=20)}, 10),
        ({"peak": MONTHLY.replace(ratchet_share=0.8, ratchet_periods=1)}, 62),
        ({"tank": battery(max_kwh=600, initial_kwh=0)}, 20),  # four cycles of 120 hours
        ({"tank": battery(max_kwh=600, initial_kwh=0, loss_per_hour=0.1)}, 7),
        ({"tank": battery(max_kwh=60_000)}, 35),  # five weeks follow each other
    ],
)
def test_training_episodes_outlast_what_the_plant_remembers(changes, days):
    plant = site("2025-01-01", "2025-12-01", {"train_weeks": 5}, **changes)
    assert set(plant.episodes("train").lengths) == {24 * days}


def test_training_episodes_may_be_given_a_length_also_without_splits():
    plant = site("2025-01-01", "2025-01-11").replace(training_episode_days=3)
    assert [plant.episodes(s).lengths.tolist() for s in ("train", "test")] == [[72] * 8, [240]]
    with pytest.raises(InputError, match="at most 10 training days follow each other, not 11"):
        plant.replace(training_episode_days=11)


def test_a_policy_that_is_tuned_on_training_episodes_shaves_the_peaks_of_a_long_run():
    """It holds the import at a limit. Days mislead it: most have a lower peak than any month."""
    rng, limits_kw = np.random.default_rng(0), np.arange(52.0, 100.0, 2.0)
    evening = np.isin(np.arange(24), (17, 18, 19))
    kw = 50 + np.outer(rng.triangular(0, 0, 50, 1826), evening).ravel()
    store = battery(max_kwh=45, max_discharge_kw=40, end="priced")
    fields = {"episode_days": None, "splits": {"test_from": "2026-01-01"}, "penalty_price": 1e4}
    series = frame(1826, start="2022-01-01", kw=kw)
    plant = shop(series, 0.1, "kw", fields=fields, store=store, peak=MONTHLY)

    def savings(plant, split, copies):
        envs = MicrogridVectorEnv(plant, copies * len(limits_kw), split=split, reward="saving")
        load = envs.task.observation_names.index("kw[+0]")

        def act(observations):
            room_kw = (
                limits_kw.repeat(copies) - observations[:, load] * envs.task.layout.scales[load]
            )
            return (room_kw / np.where(room_kw > 0, 10, 40))[:, None] * is_store

        is_store = np.array(envs.task.action_names) == "store"
        observations, _ = envs.reset(seed=[*range(copies)] * len(limits_kw))
        rewards = 0
        for _ in range(envs.task.episode_steps):
            observations, reward, *_ = envs.step(act(observations))
            rewards += reward
        return rewards.reshape(-1, copies).mean(axis=1)

    in_a_year, in_training = savings(plant, "test", 1), savings(plant, "train", 32)
    assert in_a_year[in_training.argmax()] > 0.85 * in_a_year.max()
    assert 12 * in_training.max() == approx(in_a_year.max(), rel=0.25)
    on_days = savings(plant.replace(training_episode_days=1), "train", 100)
    assert in_a_year[on_days.argmax()] < 0.2 * in_a_year.max()


@pytest.mark.parametrize(
    ("first", "end", "days_lost"),
    [("2025-01", "2025-10", 1), ("2025-07", "2026-04", 2)],  # 30 June; 1 November and 1 March
)
def test_no_hour_of_a_held_out_month_lies_in_a_training_day(first, end, days_lost):
    plant = site(first, end, WEEKS, peak=MONTHLY)
    training = plant.task().training_series.index
    runs = [run.index for split in ("validation", "test") for run in plant.episodes(split)]
    assert [run[0].day for run in runs] == [1] * 4
    assert not any(training.isin(run).any() for run in runs)
    assert len(training) / 24 == len(plant.days) - round(sum(map(len, runs)) / 24) - days_lost
