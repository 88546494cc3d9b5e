"""The bundled building, its PV sampler and its forecasts."""

import numpy as np
import pandas as pd
import pytest

from memg_baselines import Oracle
from memg_env import MicrogridVectorEnv, load_plant
from memg_experiments import benchmark

BUILDING = load_plant("building")
PV = BUILDING.episodes("test").names.index("pv_kw")


def test_the_splits_are_the_complete_days_of_their_years():
    years = {
        split: pd.DatetimeIndex(BUILDING.episodes(split).wall_clock[:, 12])
        for split in ("train", "validation", "test")
    }
    assert (len(years["test"]), set(years["test"].year)) == (345, {2013})
    assert len(years["train"].union(years["validation"])) == 562
    assert len(years["train"]) + len(years["validation"]) == 562
    assert all(set(days.quarter) == {1, 2, 3, 4} for days in years.values())


def test_pv_peaks_at_the_same_solar_time_in_summer_and_winter():
    """The source's stamps hide daylight saving; left in, it would move summer by an hour."""
    pv = BUILDING.episodes("test").values[..., PV]
    centres = [np.average(np.arange(24), weights=days.sum(0)) for days in (pv[:45], pv[160:205])]
    assert abs(centres[0] - centres[1]) < 0.75


@pytest.mark.parametrize("split", ["train", "validation", "test"])
def test_idle_serves_all_load(split):
    count = len(BUILDING.episodes(split))
    envs = MicrogridVectorEnv(BUILDING, count, split=split)
    envs.reset(options={"episode": range(count)})
    assert not any(envs.step(np.zeros((count, 7)))[4]["penalty_kwh"].any() for _ in range(24))


def test_every_device_matters_and_pv_is_sometimes_curtailed():
    oracle, days = Oracle(BUILDING), range(0, len(BUILDING.episodes("train")), 14)
    best = [oracle.solve(day, "train") for day in days]
    assert any((s.table["series.pv_kw"] - s.table["pv.output_kw"]).sum() > 50 for s in best)
    for name, device in BUILDING.devices.items():
        if device.type != "load":
            others = {other: d for other, d in BUILDING.devices.items() if other != name}
            without = Oracle(BUILDING.replace(devices=others))
            losses = (
                without.solve(d, "train").cost - s.cost for d, s in zip(days, best, strict=True)
            )
            assert any(loss > 0.01 for loss in losses), name


def play_idle(split, count, seed=0):
    """Each episode's info, and its PV as [env, step, lead]."""
    envs = MicrogridVectorEnv(BUILDING, count, split=split)
    options = {"episode": range(count)} if split == "validation" else None
    observations, infos = envs.reset(seed=seed, options=options)
    seen = [observations] + [envs.step(np.zeros((count, 7)))[0] for _ in range(23)]
    first = envs.task.observation_names.index("pv_kw[+0]")
    return infos, np.stack(seen, axis=1)[..., first : first + 24] * envs.task.layout.scales[first]


def test_only_training_episodes_are_sampled():
    infos, pv = play_idle("test", 200)
    measured = BUILDING.episodes("test").values[infos["episode_index"].astype(int), :, PV]
    assert pv[..., 0] == pytest.approx(measured, abs=1e-4)
    assert 0.4 < play_idle("train", 400)[0]["sampled"].mean() < 0.6


def test_sampled_days_are_new_and_resemble_held_out_days():
    infos, pv = play_idle("train", 6000)
    chosen = infos["sampled"] == 1
    sampled, held_out = pv[chosen, :, 0], BUILDING.episodes("validation").values[..., PV]
    assert len(np.unique(sampled, axis=0)) > 0.99 * len(sampled)
    assert not sampled[:, [0, 1, 2, 3, 20, 21, 22, 23]].any()
    assert 0 <= sampled.min() <= sampled.max() <= 180
    assert sampled.sum(1).mean() == pytest.approx(held_out.sum(1).mean(), rel=0.07)
    assert sampled.sum(1).std() == pytest.approx(held_out.sum(1).std(), rel=0.2)
    for lag in (1, 3):
        correlations = [
            np.corrcoef(days[:, 10], days[:, 10 + lag])[0, 1] for days in (sampled, held_out)
        ]
        assert correlations[0] == pytest.approx(correlations[1], abs=0.15)
    starts = BUILDING.episodes("train").wall_clock[~infos["episode_index"][chosen].astype(int), 0]
    month = pd.DatetimeIndex(starts).month
    assert not sampled[month == 12, 5].any()
    assert sampled[month == 6, 5].mean() > 2


def test_forecasts_beat_persistence_and_the_mornings_own_guess():
    _, pv = play_idle("validation", len(BUILDING.episodes("validation")))
    errors = [pv[:, 12, 0] - guess for guess in (pv[:, 10, 2], pv[:, 10, 0], pv[:, 0, 12])]
    forecast, persistence, day_ahead = (np.mean(error**2) for error in errors)
    assert forecast < min(persistence, 0.8 * day_ahead)


def test_the_baselines_rank_as_they_should():
    score = benchmark(BUILDING, ["random", "rule", "mpc"], split="validation", episodes=24).summary[
        "score"
    ]
    assert score["random"] < 0
    assert 0.7 < score["rule"] < score["mpc"] < 1
    assert score["mpc"] > 0.8
