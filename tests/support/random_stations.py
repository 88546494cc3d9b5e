"""Random plants with charging stations, and their rules stated anew, car by car."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from memg_env import Stations
from random_stores import audit_end_cost

CHARGING = range(90_000, 100_000)  # the seeds whose plants are those from seed 0 on, with stations
HOUR = pd.Timedelta(hours=1)


def random_log(rng, first, last, stations):
    """Stays from minutes to a day, often back to back, and often with more need than time."""
    rows = []
    for station in range(stations):
        time = first - rng.uniform(0, 8) * HOUR
        while time < last:
            arrival = time + rng.choice([0, 0.3, 6]) * rng.uniform() * HOUR
            time = arrival + rng.choice([0.5, 5, 20]) * rng.uniform() * HOUR
            unit = rng.choice(["s", "h"], p=[0.8, 0.2])
            arrival, time = arrival.ceil("s"), time.ceil(unit)
            rows.append((f"S{station}", arrival, time, rng.uniform(0, 30)))
    return pd.DataFrame(rows, columns=["station", "arrival", "departure", "energy_kwh"])


def random_stations(rng, plant):
    clock = plant.days.wall_clock
    log = random_log(rng, *map(pd.Timestamp, (clock.min(), clock.max())), rng.integers(1, 4))
    discharge = {
        "max_discharge_kw": rng.uniform(2, 15),
        "round_trip_efficiency": float(rng.choice([0.8, 1])),
        "discharge_price": float(rng.choice([0, 0.05])),
    }
    return Stations(
        carrier="power",
        sessions=log,
        max_kw=rng.uniform(3, 22),
        shared_max_kw=[np.inf, rng.uniform(2, 25), "heat"][rng.integers(3)],
        missing_price=10 ** rng.uniform(-0.7, 1),
        end="exact",
        **discharge if rng.uniform() < 0.4 else {},
    )


def with_stations(plant, seed):
    rng = np.random.default_rng([seed, 7])

    def added(scope):
        return scope.devices | {"cars": random_stations(rng, plant)}

    if not plant.hubs:
        return plant.replace(devices=added(plant))
    return plant.replace(hubs={n: hub.replace(devices=added(hub)) for n, hub in plant.hubs.items()})


def log_in_units(cars, power):
    log = sessions_of(cars)
    return {"sessions": log.assign(energy_kwh=log["energy_kwh"] * power)}


def sessions_of(cars):
    log = cars.sessions
    times = (each.written.astype("datetime64[s]") for each in (log.arrival, log.departure))
    columns = dict(zip(("arrival", "departure"), times, strict=True))
    return pd.DataFrame({"station": log.station, **columns, "energy_kwh": log.energy_kwh})


def audit_stations(audit, name, cars):
    """Each step's energy goes to the cars that are plugged in, in the order of their arrival."""
    table, dt, net_kw, missing_kwh = audit.table, audit.dt, 0.0, 0.0
    starts = np.arange(len(table)) * dt
    for station, sessions in sessions_of(cars).groupby("station"):
        charge = audit.flow(f"{name}.{station}_charge", cars.max_kw)
        discharge = np.zeros(len(table))
        if cars.max_discharge_kw:
            discharge = audit.flow(f"{name}.{station}_discharge", cars.max_discharge_kw)
            assert np.minimum(charge, discharge).max() <= 1e-6
        net_kw = net_kw + charge - discharge
        audit.cost += cars.discharge_price * discharge * dt
        left_kwh, drained_kwh = charge * dt, discharge * dt
        for _, *times, kwh in sessions.sort_values(["arrival", "departure"]).to_numpy():
            arrival, departure = ((time - table.index[0]) / HOUR for time in times)
            hours = np.clip(departure, starts, starts + dt) - np.clip(arrival, starts, starts + dt)
            plain_until = np.clip([0, len(table) * dt], arrival, departure) - arrival
            (need,) = np.diff(np.minimum(plain_until * cars.max_kw, kwh))
            got = 0.0
            for step in np.flatnonzero(hours):
                taken = min(left_kwh[step], need - got, cars.max_kw * hours[step])
                given = drained_kwh[step] * (hours[step] > dt - 1e-9)
                left_kwh[step], drained_kwh[step] = (
                    left_kwh[step] - taken,
                    drained_kwh[step] - given,
                )
                got += taken - given / (cars.round_trip_efficiency or 1)
                assert got >= -1e-6, "below what the car came with"
            missing_kwh += need - got
        assert_allclose([left_kwh, drained_kwh], 0, atol=1e-6, err_msg="no car takes or gives it")
    assert (np.abs(net_kw) <= audit.series(cars.shared_max_kw) + 1e-6).all()
    assert_allclose(table[f"{name}.charging_kw"], net_kw, atol=1e-9)
    lag_kwh = table.filter(regex=rf"^{name}\..*_lag_kwh$").iloc[-1].sum()
    assert_allclose(table[f"{name}.missing_kwh"].sum() + lag_kwh, missing_kwh, atol=1e-5)
    if cars.end == "priced":
        audit_end_cost(audit, name, lag_kwh, cars.missing_price)
    audit.supplied[cars.carrier] -= net_kw
    audit.cost += cars.missing_price * table[f"{name}.missing_kwh"].to_numpy()
