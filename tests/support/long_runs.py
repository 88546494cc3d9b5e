"""A shop with episodes of many days, and where its splits begin."""

import numpy as np
import pandas as pd

from plants import battery, frame, shop


def site(days, episode_days, splits, start="2023-01-01", scale=1, minutes=60):
    series = frame(days, minutes, start, kw=np.random.default_rng(0).uniform(20, 60, 1000))
    fields = {"episode_days": episode_days, "splits": splits, "step_minutes": minutes}
    return shop(series.assign(kw=series.kw * scale), demand_kw="kw", fields=fields, store=battery())


def starts_of(plant, split):
    return pd.DatetimeIndex(plant.episodes(split).wall_clock[:, 0])
