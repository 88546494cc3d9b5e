"""The bundled plants with recorded loads or sessions."""

import numpy as np
import pandas as pd
from pytest import approx  # noqa: PT013

from memg_env import MicrogridVectorEnv, load_plant
from memg_env.plant.file import BUNDLED
from plants import play

FOLDER = BUNDLED["home"].parent


def idle_total(plant, key):
    total = 0
    for split in ("train", "validation", "test"):
        count = len(plant.episodes(split))
        envs = MicrogridVectorEnv(plant, count, split=split)
        envs.reset(options={"episode": range(count)})
        for _ in range(envs.task.episode_steps):
            total += envs.step(np.zeros(envs.action_space.shape))[4][key].sum()
    return total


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
    cost = idle_total(usual, "cost")
    assert idle_total(plant.replace(devices=dearer), "cost") == approx(cost, abs=1e-3)


def test_the_home_is_tested_on_its_last_52_weeks_and_counts_what_it_fills():
    home = load_plant("home")
    weeks = home.episodes("test")
    assert (len(weeks), str(weeks[0].index[0]), len(weeks[0])) == (52, "2021-12-06 00:00:00", 168)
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
    day = play("workplace", episode=4, split="test")
    assert str(day.index[0]) == "2021-05-05 01:00:00"
    logged = log.loc[log["arrival"].str.startswith("2021-05-05"), "energy_kwh"]
    assert day["cars.charging_kw"].sum() == approx(logged.sum())
    assert day["rooms.temperature_c"].between(18, 27).all()
    assert day["rooms.temperature_c"].between_time("07:00", "18:00").between(20.9, 24.1).all()


def test_the_bundled_files_stay_under_6_mb():
    assert sum(path.stat().st_size for path in FOLDER.iterdir()) < 6e6
