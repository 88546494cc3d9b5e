"""What `mpc` gains by planning for outages, on held-out days of a shop with a critical load.

python scripts/measure_outage_risk.py [--days 2000] [--per-year 50] [--hours 0 6]
"""

import argparse

import numpy as np
import pandas as pd

from memg_baselines import MPC, Idle, Oracle, Rule
from memg_baselines.episode import run_episode
from memg_baselines.mpc import outage_risk
from memg_env import Load, MicrogridEnv, Outages, Plant, Splits, Storage, Supply

TRAINING_DAYS = 730


def shop(days: int, per_year: float, critical_price: float) -> Plant:
    time = pd.date_range("2020-01-01", periods=24 * (TRAINING_DAYS + days), freq="h")
    devices = {
        "grid": Supply(carrier="power", price={"07:00": 0.3, "22:00": 0.1}, max_kw=50),
        "cuts": Outages(supply="grid", per_year=per_year, mean_hours=3),
        "fridges": Load(carrier="power", demand_kw=4, unserved_price=critical_price),
        "rest": Load(carrier="power", demand_kw=6, unserved_price=1),
        "battery": Storage(
            carrier="power",
            max_kwh=30,
            initial_kwh=15,
            max_charge_kw=10,
            max_discharge_kw=10,
            charge_efficiency=0.95,
            discharge_efficiency=0.95,
            end="exact",
        ),
    }
    splits = Splits(test_from=f"{time[24 * TRAINING_DAYS]:%Y-%m-%d}", validation_weeks=0)
    series = pd.DataFrame({"time": time})
    return Plant(series=series, devices=devices, splits=splits, episode_days=1, penalty_price=2)


def costs(plant: Plant, kind: type) -> np.ndarray:
    """Days with the same outages cost the same, and are played once."""
    env = MicrogridEnv(plant, split="test")
    controller, found = kind(env.task), []
    _, days, which = np.unique(env.episodes.values, axis=0, return_index=True, return_inverse=True)
    for day in days.tolist():
        found.append(run_episode(env, controller, options={"episode": day}).costs.sum())
    return np.array(found)[which.ravel()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=2000)
    parser.add_argument("--per-year", type=float, default=50)
    parser.add_argument("--critical-price", type=float, default=20)
    parser.add_argument("--hours", type=float, nargs="+", default=[0, outage_risk.EXPOSED_HOURS])
    options = parser.parse_args()
    plant = shop(options.days, options.per_year, options.critical_price)
    oracle = Oracle(plant)
    best = [oracle.solve(day, "test") for day in range(options.days)]
    print(f"oracle: {np.mean([each.cost for each in best]):.2f} a day")
    print(f"  out of reach on {sum(not each.reachable for each in best)} days")
    for kind in (Idle, Rule):
        print(f"{kind.__name__}: {costs(plant, kind).mean():.2f}")
    for hours in options.hours:
        outage_risk.EXPOSED_HOURS = hours
        print(f"MPC, ready for {hours:g} h of risk: {costs(plant, MPC).mean():.2f}", flush=True)
    outage_risk.EXPOSED_HOURS, outage_risk.RUNNING = 0.0, (1.0,)
    print(f"MPC, on one outage of median length: {costs(plant, MPC).mean():.2f}")


if __name__ == "__main__":
    main()
