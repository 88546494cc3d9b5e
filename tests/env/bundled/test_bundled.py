"""The bundled plants besides the building."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle
from memg_baselines.episode import idling, run_batch
from memg_env import MicrogridVectorEnv, load_plant
from memg_env.envs.registration import BUNDLED_IDS
from memg_env.plant.file import BUNDLED
from memg_experiments import benchmark
from plants import play

OTHERS = [name for name in BUNDLED_IDS if name != "building"]


def idle_runs(plant, split, steps=None):
    for numbers, _ in plant.episodes(split).by_length():
        envs = MicrogridVectorEnv(plant, len(numbers), split=split)
        yield run_batch(envs, idling(envs), episodes=numbers.tolist(), steps=steps)


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.filterwarnings("error")
def test_each_is_registered_and_passes_the_checker(name):
    check_env(gym.make(BUNDLED_IDS[name]).unwrapped, skip_render_check=True)


@pytest.mark.parametrize("name", OTHERS)
def test_each_has_three_splits_that_idle_nearly_always_serves(name):
    plant = load_plant(name)
    for split in ("train", "validation", "test"):
        steps = np.concatenate([each.penalty_kwh.ravel() for each in idle_runs(plant, split, 24)])
        assert len(plant.partition.days(split)) > 60
        assert np.mean(steps > np.float64(0)) < 0.02


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.draws
def test_each_replays_its_optimum_and_draws_it(name):
    plant = load_plant(name)
    plant = plant.replace(episode_days=2) if plant.is_unbroken else plant
    result = benchmark(plant, ["random", "rule", "mpc"], split="validation", episodes=2)
    assert result.summary["score"].max() == 1
    assert result.summary.loc["mpc", "score"] > 0.5
    assert len(result.plot().axes) >= 9
    best = Oracle(plant).solve(7, "test")
    replayed = play(plant, best.actions.astype(np.float32), 7, split="test")
    assert replayed["cost"].sum() == pytest.approx(best.cost, rel=1e-5)


def test_the_market_keeps_its_negative_hours_and_its_spikes():
    plant = load_plant("market")
    prices = plant.task().training_series["price"]
    assert (prices < 0).sum() > 100
    assert 60 < prices.max() < plant.penalty_price


FOLDER = BUNDLED["home"].parent


def idle_total(plant, key):
    runs = (run for split in ("validation", "test") for run in idle_runs(plant, split))
    return sum(getattr(run, key).sum() for run in runs)


def test_idle_serves_all_of_the_homes_load():
    assert idle_total(load_plant("home"), "penalty_kwh") == 0


def test_without_outages_idle_serves_all_loads_cars_and_rooms():
    """So it costs the same if failing any of them is dearer."""
    plant = load_plant("workplace")
    devices = {name: device for name, device in plant.devices.items() if name != "outages"}
    dearer = devices | {
        "cars": devices["cars"].replace(missing_price=4.0),
        "rooms": devices["rooms"].replace(discomfort_price=40.0),
    }
    usual = plant.replace(devices=devices)
    assert idle_total(usual, "penalty_kwh") == 0
    cost = idle_total(usual, "costs")
    assert idle_total(plant.replace(devices=dearer), "costs") == approx(cost, abs=1e-3)


def test_the_home_is_tested_on_its_last_52_weeks_and_counts_what_it_fills():
    home = load_plant("home")
    (year,) = home.episodes("test")
    assert (str(year.index[0]), len(year)) == ("2021-12-06 00:00:00", 52 * 168)
    (note,) = home.notes
    assert "filled 69 of 23,352 values of 'electric_kw'" in note


def test_the_homes_test_year_has_no_sun_of_its_training_days():
    days = pd.read_csv(FOLDER / "home.csv")["irradiance"].to_numpy().reshape(-1, 24)
    earlier, test = ({tuple(day) for day in part} for part in (days[:-364], days[-364:]))
    assert len(test) > 100
    assert not earlier & test


def test_idle_gives_a_days_cars_what_their_log_says_and_keeps_the_rooms_in_their_band():
    log = pd.read_csv(FOLDER / "workplace-sessions.csv")
    assert list(log) == ["station", "arrival", "departure", "energy_kwh"]  # nothing of a person
    assert (log["station"].nunique(), set(log["arrival"].str[:4])) == (12, {"2019", "2021"})
    day = play("workplace", split="test").loc["2021-05-05"]
    logged = log.loc[log["arrival"].str.startswith("2021-05-05"), "energy_kwh"]
    assert day["cars.charging_kw"].sum() == approx(logged.sum())
    assert day["rooms.temperature_c"].between(18, 27).all()
    assert day["rooms.temperature_c"].between_time("07:00", "18:00").between(20.9, 24.1).all()


def test_the_bundled_files_stay_under_6_mb():
    assert sum(path.stat().st_size for path in FOLDER.iterdir()) < 6e6
