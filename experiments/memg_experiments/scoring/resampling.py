"""The bootstrap's resamples of episodes. All controllers share them, and so are paired."""

import numpy as np
from numpy.typing import NDArray

from memg_env.plant.downloaded import DOWNLOADED
from memg_env.utils.array_types import Floats
from memg_experiments.scoring.arena import Job

RESAMPLES = 2000


def percentile_interval(samples: Floats) -> tuple[float, float]:
    if np.isnan(samples).all():
        return np.nan, np.nan
    low, high = np.nanquantile(samples, [0.025, 0.975])
    return float(low), float(high)


def weights_by_date(job: Job) -> list[NDArray[np.intp]]:
    """For each arena, [resample, episode]. Sites may share weather, so dates are drawn for all."""
    starts = [arena.episodes.wall_clock[arena.chosen, 0].astype("M8[D]") for arena in job.arenas]
    if len(starts) == 1:
        return weights_by_position(job)
    dates = np.unique(np.concatenate(starts))
    weights = _draw(len(dates), np.random.default_rng(job.seed))
    return [weights[:, dates.searchsorted(each)] for each in starts]


def weights_by_position(job: Job) -> list[NDArray[np.intp]]:
    """For each arena, [resample, episode]. Only downloaded sites share their draws."""
    rng = np.random.default_rng(job.seed)
    return [
        _draw(len(a.chosen), np.random.default_rng(job.seed) if a.plant.name in DOWNLOADED else rng)
        for a in job.arenas
    ]


def _draw(count: int, rng: np.random.Generator) -> NDArray[np.intp]:
    """How often each resample takes each episode."""
    draws = (rng.integers(count, size=count) for _ in range(RESAMPLES))
    return np.array([np.bincount(draw, minlength=count) for draw in draws])
