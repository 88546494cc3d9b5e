"""Invented rates in the Utility Rate Database's format, and a year to bill with them."""

import json
import tomllib

import numpy as np
import pandas as pd

from memg_env import MicrogridEnv, Plant
from memg_experiments.urdb.convert import convert

SUMMER = range(5, 9)


def schedule(period_at):
    return [[int(period_at(month, hour)) for hour in range(24)] for month in range(12)]


def energy(structure, weekday=lambda *_: 0, weekend=None):
    return {
        "energyratestructure": structure,
        "energyweekdayschedule": schedule(weekday),
        "energyweekendschedule": schedule(weekend or weekday),
    }


def tiers(*prices, ends=(), **fields):
    limits = [*({"max": end} for end in ends), {}]
    return [{"rate": price, **end, **fields} for price, end in zip(prices, limits, strict=True)]


def season(month, _):
    return month in SUMMER


def season_and_peak(month, hour):
    return season(month, hour) + 2 * (12 <= hour < 19)


FLAT = energy([tiers(0.11, sell=0.04)])
TIMED_DEMAND = {
    "demandratestructure": [
        tiers(0),
        tiers(2.5, adj=0.25),
        tiers(6, 9, ends=[70]),
        tiers(19, 14, 16, ends=[50, 95]),
    ],
    "demandweekdayschedule": schedule(season_and_peak),
    "demandweekendschedule": schedule(season),
}
SEASONAL_DEMAND = {
    "flatdemandstructure": [tiers(7, 5, ends=[100]), tiers(11, 13, ends=[120])],
    "flatdemandmonths": [int(month in SUMMER) for month in range(12)],
}
NETTED = {"dgrules": "Net Metering"}
RATES = {
    "time of use": energy(
        [tiers(p, adj=0.003, sell=p / 3) for p in (0.08, 0.09, 0.15, 0.31)], season_and_peak, season
    )
    | {"fixedchargefirstmeter": 31.5, "fixedchargeunits": "$/month"},
    "rising tiers": energy([tiers(0.09, 0.13, 0.21, ends=[25e3, 45e3], sell=0.02)])
    | {"fixedchargefirstmeter": 480, "fixedchargeunits": "$/year"},
    "falling and mixed tiers": energy(
        [tiers(0.14, 0.1, 0.07, ends=[2e4, 42e3]), tiers(0.12, 0.08, 0.16, ends=[15e3, 3e4])],
        season,
    )
    | {"fixedchargefirstmeter": 1.25, "fixedchargeunits": "$/day"},
    "daily tiers by time of use": energy(
        [tiers(p, p + 0.06, ends=[900], unit="kWh daily") for p in (0.08, 0.09, 0.15, 0.31)],
        season_and_peak,
        season,
    ),
    "demand by time of use": FLAT | TIMED_DEMAND | SEASONAL_DEMAND,
    "ratchet": FLAT | SEASONAL_DEMAND | {"lookbackpercent": 0.9, "lookbackrange": 3},
    "summer ratchet": FLAT
    | SEASONAL_DEMAND
    | {"lookbackpercent": 0.8, "lookbackrange": 11}
    | {"lookbackmonths": [month in SUMMER for month in range(12)]},
    "hourly demand": FLAT | TIMED_DEMAND | NETTED | {"demandwindow": 60},
    "net metering in tiers": energy([tiers(0.1, 0.16, 0.12, ends=[4e3, 12e3], sell=0.03)]) | NETTED,
    "net metering by time of use": NETTED
    | energy([tiers(p, sell=p / 4) for p in (0.08, 0.09, 0.15, 0.31)], season_and_peak, season),
    "net metering without pay": energy([tiers(0.12), tiers(0.12)], season) | NETTED,
    "yearly minimum": FLAT
    | {"mincharge": 16_000, "minchargeunits": "$/year"}
    | {"fixedchargefirstmeter": 31.5, "fixedchargeunits": "$/month"},
    "credits under a minimum": energy([tiers(0.12)])
    | NETTED
    | {"mincharge": 700, "minchargeunits": "$/month"}
    | {"fixedchargefirstmeter": 31.5, "fixedchargeunits": "$/month"},
}


def year(step_minutes, pv_kw):
    """2018 begins on a Monday, as PySAM's year does. 400 kW of PV exceed the summer's load."""
    time = pd.date_range("2018", "2019", freq=f"{step_minutes}min", inclusive="left")
    row, hour = np.arange(len(time)), np.asarray(time.hour + time.minute / 60)
    summer = (1 - np.cos(2 * np.pi * (np.asarray(time.day_of_year) - 10) / 365)) / 2
    is_open = np.asarray(time.day_of_week < 5) & (hour >= 7) & (hour < 20)
    load = (30 + 35 * is_open) * (1 + 0.6 * summer) * (0.7 + row**2 % 1009 / 1500)
    sun = np.maximum(np.sin((hour - 6) / 12 * np.pi), 0) * (0.25 + 0.75 * summer)
    return pd.DataFrame({"time": time, "load": load, "pv": pv_kw * sun * (1 - row**2 % 97 / 300)})


UNCOMPARED = ("energyattrs", "energycomments", "demandcomments", "demandattrs")


def step_minutes_for(rate):
    return 30 if rate.get("demandwindow") == 60 else 60


def monthly_bills(path, pv_kw):
    """What the env charges an idle site in each month, under the converted rate."""
    minutes = step_minutes_for(json.loads(path.read_text()))
    text, _ = convert(path, leave_out=UNCOMPARED)
    devices = tomllib.loads(text)["devices"] | {
        "load": {"type": "load", "carrier": "electricity", "demand_kw": "load"},
        "pv": {"type": "renewable", "carrier": "electricity", "available_kw": "pv"},
    }
    fields = {"step_minutes": minutes, "episode_days": 365, "penalty_price": 1e4}
    env = MicrogridEnv(Plant(series=year(minutes, pv_kw), devices=devices, **fields))
    env.reset(options={"episode": 0})
    idle = np.zeros(env.action_space.shape)
    costs = [-env.step(idle)[1] for _ in range(env.task.episode_steps)]
    return pd.Series(costs).groupby(year(minutes, 0)["time"].dt.month).sum().to_numpy()
