"""All that stored competitions and results of earlier formats need.

Format 1 is that of release 0.1, and format 2 that of 0.2. Commitments and published figures depend
on the draws here, so those must never change.
"""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from memg_baselines.episode import scores_of
from memg_env import Device, InputError, Plant, Stations, Storage
from memg_env.data.episodes import Episodes
from memg_env.plant.downloaded import DOWNLOADED
from memg_env.plant.file import EARLIER
from memg_env.scenarios.synthetic import synthesize_episodes
from memg_env.utils.array_types import Floats

PREDICTABLE = (
    "The private days of format 1 can be predicted from their first steps, so a worse controller "
    "can win."
)
RESAMPLES = 2000
DOWNLOADED_EPISODE_DAYS = {"citylearn": 7, "solar-home": 30}  # their batteries' ends were free


def name_then(plant: str, version: int) -> str:
    """Before format 3, a bundled plant's name stood for the plant of release 0.2."""
    return f"0.2/{plant}" if version < 3 and f"0.2/{plant}" in EARLIER else plant


def as_it_was_meant(plant: Plant, version: int) -> Plant:
    """Before format 3, an episode was a day by default, and no end was priced."""
    if version >= 3:
        return plant
    is_ours = plant.name in DOWNLOADED and isinstance(plant.series, pd.DataFrame)
    days = DOWNLOADED_EPISODE_DAYS.get(plant.name.partition("/")[0]) if is_ours else None

    def as_it_ended(_: str, device: Device) -> Device:
        is_priced = isinstance(device, Storage | Stations) and device.end == "priced"
        return device.replace(end="free" if days else "exact") if is_priced else device

    return plant.map_devices(as_it_ended, episode_days=plant.episode_days or days or 1)


def episodes_of_format_1(plant: Plant, count: int, secret: str, index: int) -> Episodes:
    rng = np.random.default_rng([int(secret, 16), index])
    ((_, test),) = plant.episodes("test").by_length()
    like = test.subset(rng.integers(len(test), size=count).tolist())
    return synthesize_episodes(plant.task().training, like, rng)


def order_of_format_1(count: int, secret: str, index: int) -> list[int]:
    return np.random.default_rng([int(secret, 16), index]).permutation(count).tolist()


def fingerprint(plant: Plant, version: int) -> str:
    """As a commitment hashes it. Bundled plants gained their times of issue in format 3."""
    return (plant.replace(issued={}) if version < 3 and plant.issued else plant).fingerprint


def figures_before_format_3(
    result: Mapping[str, Any], table: pd.DataFrame, seed: int
) -> dict[str, Any]:
    """The references and entries of such a result, as they follow from its table of episodes.

    Those formats pooled the costs of all plants, and took intervals and ranks from a percentile
    bootstrap. In `table`, each plant has idle's rows, then each entry's, and then the oracle's.
    """
    names = list(dict.fromkeys(table["controller"]))
    costs = [_costs(part, names) for part in _by_plant(table)]
    rng, samples_in = np.random.default_rng(seed), []
    for plant, each in zip(result["plants"], costs, strict=True):
        draws = np.random.default_rng(seed) if plant["name"] in DOWNLOADED else rng
        count = each.shape[1]
        resamples = (draws.integers(count, size=count) for _ in range(RESAMPLES))
        samples_in.append([scores_of(each[:, resample]) for resample in resamples])
    samples, scores = np.mean(samples_in, axis=0), np.mean(list(map(scores_of, costs)), axis=0)
    totals = np.sum([each.sum(axis=1) for each in costs], axis=0)
    means = table.drop(columns=["episode", "fault"]).groupby("controller").mean(numeric_only=True)
    faults = table.groupby("controller")["fault"].sum()
    entries: dict[str, Any] = {}
    leader = rank = 0
    for place, row in enumerate(sorted(range(1, len(names) - 1), key=lambda r: -scores[r]), 1):
        if place == 1 or _interval(samples[:, leader] - samples[:, row])[0] > 0:
            leader, rank = row, place
        low, high = _interval(samples[:, row])
        entries[names[row]] = {
            **means.loc[names[row]].dropna().to_dict(),
            "rank": rank,
            "gap": (totals[row] - totals[-1]) / abs(totals[-1]) if totals[-1] else np.nan,
            "score": scores[row],
            "score_low": low,
            "score_high": high,
            "faults": int(faults[names[row]]),
        }
    references = {name: {"cost": means["cost"][name]} for name in (names[0], names[-1])}
    return {"references": references, "entries": entries}


def _by_plant(table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    is_idle = table["controller"] == "idle"
    starts = np.flatnonzero(is_idle & ~is_idle.shift(fill_value=False))
    return (table.iloc[start:end] for start, end in pairwise([*starts, len(table)]))


def _costs(part: pd.DataFrame, names: list[str]) -> Floats:
    """[controller, episode]"""
    if names[-1] != "oracle" or list(part["controller"]) != list(
        np.repeat(names, len(part) // len(names))
    ):
        raise InputError("the rows of episodes.csv are out of order")
    return part["cost"].to_numpy().reshape(len(names), -1)


def _interval(samples: Floats) -> tuple[float, float]:
    if np.isnan(samples).all():
        return np.nan, np.nan
    low, high = np.nanquantile(samples, [0.025, 0.975])
    return float(low), float(high)
