"""The oracle's gap, time and peak memory on months and years, each in a process of its own.

    python scripts/measure_long_oracle.py [CASE ...]

Without a case it measures all, which takes about twenty minutes.
"""

import argparse
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

from memg_baselines import Oracle
from memg_env import (
    DemandCharge,
    EnergyCharge,
    Load,
    Plant,
    Renewable,
    Storage,
    Supply,
    load_plant,
)

BUNDLED = "building", "market", "park", "power-to-gas", "community", "0.2/hubs", "park-factories"
BUNDLED += ("island",)
SEASONS = 1, 4, 7, 10  # the months nearest to these are solved


def month(name: str) -> Plant:
    return load_plant(name).replace(episode_days=30, splits=None)


def with_devices(plant: Plant, **devices: object) -> Plant:
    return plant.replace(devices={**plant.devices, **devices})


def year(name: str) -> Plant:
    """The plant's first 365 complete days, moved together."""
    days = load_plant(name).replace(splits=None)
    series = pd.concat(days.episodes("test")[day] for day in range(365))
    return days.replace(series=stamped(series, 60), episode_days=365)


def stamped(series: pd.DataFrame, step_minutes: int) -> pd.DataFrame:
    time = pd.date_range("2021-01-01", periods=len(series), freq=f"{step_minutes}min")
    return series.set_axis(time).rename_axis("time").reset_index()


def seasonal_store() -> Plant:
    powers = {"max_charge_kw": 30, "max_discharge_kw": 30}
    losses = {"charge_efficiency": 0.9, "discharge_efficiency": 0.9, "loss_per_hour": 2e-5}
    pit = Storage(
        carrier="heat", max_kwh=40_000, initial_kwh=10_000, end="exact", **powers, **losses
    )
    return with_devices(year("building"), pit=pit)


def in_quarter_hours(name: str, first_day: int) -> pd.DataFrame:
    """Thirty days of the plant's series, interpolated."""
    days = load_plant(name).replace(splits=None).episodes("test")
    hourly = pd.concat(days[first_day + day] for day in range(30))
    quarters = np.arange(4 * len(hourly)) / 4
    return stamped(
        pd.DataFrame({c: np.interp(quarters, range(len(hourly)), hourly[c]) for c in hourly}), 15
    )


def quarter_hours() -> Plant:
    return month("market").replace(series=in_quarter_hours("market", 120), step_minutes=15)


def negative_prices() -> Plant:
    """The market's prices less their lower quartile, which pays for burning energy in stores."""
    plant = month("market")
    series = plant.episodes("test")[3].copy()
    series[["price", "export_price"]] -= series["price"].quantile(0.25)
    return plant.replace(series=stamped(series, 60))


def feed_in() -> Plant:
    """A home that is paid more for exports than it pays at night, in steps of 15 minutes."""
    series = in_quarter_hours("building", 30)
    series[["electric_kw", "pv_kw"]] /= [100, 30]
    prices = {"price": {"00:00": 0.07, "06:00": 0.28}, "export_price": 0.15}
    powers = {"max_charge_kw": 5, "max_discharge_kw": 5}
    losses = {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    devices = {
        "grid": Supply(carrier="power", max_kw=17, max_export_kw=7, **prices),
        "home": Load(carrier="power", demand_kw="electric_kw"),
        "pv": Renewable(carrier="power", available_kw="pv_kw"),
        "battery": Storage(
            carrier="power", max_kwh=10, initial_kwh=5, end="exact", **powers, **losses
        ),
    }
    return Plant(series=series, devices=devices, step_minutes=15, episode_days=30, penalty_price=10)


def falling_tiers() -> Plant:
    """The building's imports and peak lie near the tiers' thresholds."""
    energy = EnergyCharge(supply="grid", price=0.2, tiers=[{"above_kwh": 12_000, "price": 0.05}])
    tiers = [{"above_kw": 40, "price": 10}]
    peak = DemandCharge(supply="grid", period="month", price=30, tiers=tiers)
    return with_devices(month("building"), energy=energy, peak=peak).replace(penalty_price=200)


CASES = {name: partial(month, name) for name in BUNDLED} | {
    "quarter-hours": quarter_hours,
    "negative-prices": negative_prices,
    "falling-tiers": falling_tiers,
    "feed-in": feed_in,
    "building-year": partial(year, "building"),
    "market-year": partial(year, "market"),
    "seasonal-store": seasonal_store,
}


def seasonal_episodes(plant: Plant) -> list[int]:
    episodes = plant.episodes("test")
    middles = (episodes[k].index[len(episodes[k]) // 2] for k in range(len(episodes)))
    months = np.array([middle.month for middle in middles])
    return sorted({int(np.abs((months - each + 6) % 12 - 6).argmin()) for each in SEASONS})


def measure(case: str, episode: int) -> str:
    plant = CASES[case]()
    Oracle("building").solve(0, "test").replayed_cost  # noqa: B018  # compiles the kernel
    cpu_s, wall_s = time.process_time(), time.monotonic()
    best = Oracle(plant).solve(episode, "test")
    cpu_s, wall_s = time.process_time() - cpu_s, time.monotonic() - wall_s
    gap, replay = ((cost - best.bound) / abs(best.cost) for cost in (best.cost, best.replayed_cost))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    return (
        f"{case:16} {best.table.index[0]:%Y-%m-%d} {best.status:10} cost {best.cost:12,.2f}  "
        f"gap {gap:.4%}, replayed {replay:.4%}  {cpu_s:4.1f} CPU s, {wall_s:4.1f} s  "
        f"{megabytes:5,.0f} MB"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    cases = parser.parse_args().cases
    if unknown := set(cases) - CASES.keys():
        parser.error(f"no case {', '.join(unknown)}; choose from {', '.join(CASES)}")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for name in cases:
            for index in seasonal_episodes(CASES[name]()):
                print(pool.submit(measure, name, index).result(), flush=True)
