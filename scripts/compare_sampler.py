"""Print the table in docs/data.md: sampled PV days beside measured ones."""

import argparse

import numpy as np
import pandas as pd

from memg_baselines.episode import idling, run_episode
from memg_env import MicrogridEnv, load_plant


def statistics(days: pd.DataFrame) -> dict[str, float]:
    """`days` has a row for each day, indexed by its start, and a column for each hour."""
    energy_kwh, month = days.sum(axis=1), days.index.month
    return {
        "mean kWh a day": energy_kwh.mean(),
        "in December to February": energy_kwh[month.isin([12, 1, 2])].mean(),
        "in June to August": energy_kwh[month.isin([6, 7, 8])].mean(),
        "standard deviation": energy_kwh.std(),
        "5% quantile": energy_kwh.quantile(0.05),
        "95% quantile": energy_kwh.quantile(0.95),
        "correlation, 10:00 with 11:00": days[10].corr(days[11]),
        "correlation, 10:00 with 13:00": days[10].corr(days[13]),
        "largest kW, 20:00 to 04:00": days[[20, 21, 22, 23, 0, 1, 2, 3]].max(axis=None),
    }


def as_days(profiles: list[pd.Series]) -> pd.DataFrame:
    return pd.DataFrame(np.array(profiles), pd.DatetimeIndex([pv.index[0] for pv in profiles]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=5000)
    days = parser.parse_args().days
    plant = load_plant("building").replace(sampled_share=1)
    env, sampled = MicrogridEnv(plant), []
    for seed in range(days):
        run_episode(env, idling(env), seed=seed)
        sampled.append(env.episode_table()["series.pv_kw"])
    columns = {"sampled": statistics(as_days(sampled))}
    for split in ("train", "validation", "test"):
        columns[split] = statistics(as_days([day["pv_kw"] for day in plant.episodes(split)]))
    print(pd.DataFrame(columns).round(2))
