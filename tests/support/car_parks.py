"""A car park and its log, for the tests of charging stations."""

import numpy as np
import pandas as pd
import pytest

from memg_env import MicrogridEnv, Plant
from memg_env.devices import Stations, Supply
from plants import frame, shop

BOTH_STEPS = pytest.mark.parametrize("minutes", [60, 15])
CHEAP_FROM_NOON = {"00:00": 3.0, "12:00": 1.0}


def log_of(*sessions):
    """A time without a date is on the first day."""
    rows = [
        (station, *(t if "-" in t else f"2025-01-06 {t}" for t in times), kwh)
        for station, *times, kwh in sessions
    ]
    return pd.DataFrame(rows, columns=["station", "arrival", "departure", "energy_kwh"])


def car_park(log, minutes=60, days=1, price=CHEAP_FROM_NOON, grid=None, plant=None, **fields):
    time = pd.date_range("2025-01-06", periods=days * 1440 // minutes, freq=f"{minutes}min")
    fields = {"carrier": "electricity", "max_kw": 10, "missing_price": 20, "end": "exact"} | fields
    devices = {
        "grid": Supply(carrier="electricity", price=price, **{"max_kw": 1000} | (grid or {})),
        "cars": Stations(sessions=log, **fields),
    }
    options = {"series": pd.DataFrame({"unused": 0.0}, time), "penalty_price": 100}
    return Plant(
        devices=devices, step_minutes=minutes, **options | {"episode_days": 1} | (plant or {})
    )


def played(plant, action=0.0, episode=0, split="train"):
    """The table of an episode under one action, or under an array of them."""
    env = MicrogridEnv(plant, split=split)
    env.reset(options={"episode": episode})
    for each in np.broadcast_to(action, (env.task.episode_steps, len(env.task.action_names))):
        env.step(each)
    return env.episode_table()


def with_cars(**devices):
    day = frame()["time"].iloc[0]
    times = {"arrival": day + pd.Timedelta("9h"), "departure": day + pd.Timedelta("18h")}
    log = pd.DataFrame({"station": ["A", "B"], "energy_kwh": [10, 20]} | times)
    cars = Stations(carrier="power", sessions=log, max_kw=10, missing_price=5)
    return shop(price={"00:00": 3.0, "12:00": 1.0}, cars=cars, **devices)
