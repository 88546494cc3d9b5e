"""A small office with cars, a zone and an outage, for the pictures."""

import numpy as np
import pandas as pd

from memg_env import Converter, Load, Outages, Stations, Wear, Zone
from plants import battery, frame, shop


def office(days=1, stations=12, step_minutes=60):
    """Each station has a car for 8 hours a day. The grid is out from 09:00 to 11:00 on day 1."""
    rng, per_hour = np.random.default_rng(0), 60 // step_minutes
    hours = np.arange(24 * days * per_hour) / per_hour
    series = frame(
        days,
        step_minutes,
        price=np.where(hours % 24 < 12, 0.3, 0.2),
        air=5 - 5 * np.cos(hours / 12 * np.pi),
        out=(hours >= 9) & (hours < 11),
    )
    day, station = np.divmod(np.arange(days * stations), stations)
    arrival = series["time"][0] + pd.to_timedelta(24 * day + rng.integers(7, 13, len(day)), "h")
    log = pd.DataFrame({"station": station + 1, "arrival": arrival, "energy_kwh": 14.0})
    log["departure"] = arrival + pd.Timedelta(hours=8)
    return shop(
        series,
        "price",
        demand_kw=20,
        fields={"episode_days": days, "step_minutes": step_minutes},
        servers=Load(carrier="power", demand_kw=5, unserved_price=500),
        battery=battery(),
        wear=Wear(storage="battery", cell_price=100, cycle_life=[[0.3, 20000], [1, 3000]]),
        pump=Converter(input="power", outputs={"heat": 3}, max_kw={"heat": 60}),
        outages=Outages(supply="grid", column="out"),
        cars=Stations(carrier="power", sessions=log, max_kw=7, missing_price=2),
        rooms=Zone(
            capacity_kwh_per_k=20,
            loss_kw_per_k=2,
            outside_c="air",
            initial_c=18,
            low_c={"07:00": 20, "19:00": 16},
            high_c={"07:00": 23, "19:00": 28},
            discomfort_price=5,
            heat_carrier="heat",
            max_heat_kw=60,
        ),
    )
