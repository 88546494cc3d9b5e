"""A charger's log in a time zone."""

import pandas as pd

from car_parks import car_park


def in_berlin(log, day):
    time = pd.date_range(day, periods=48, freq="h", tz="Europe/Berlin")
    plant = {"series": pd.DataFrame({"unused": 0.0}, time), "timezone": "Europe/Berlin"}
    return car_park(log, plant=plant)
