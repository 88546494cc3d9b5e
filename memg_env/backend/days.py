"""Episodes, training days and their seasons."""

from memg_env.series.episodes import Episodes
from memg_env.series.invent import invent_episodes
from memg_env.series.outages import Chain
from memg_env.series.sampler import MIN_DAYS
from memg_env.series.seasons import WEEKS, nearest_days, week_of_year
from memg_env.series.secret_draws import SecretDraws
from memg_env.series.splits import SPLITS
from memg_env.series.training import Training

__all__ = [
    "MIN_DAYS",
    "SPLITS",
    "WEEKS",
    "Chain",
    "Episodes",
    "SecretDraws",
    "Training",
    "invent_episodes",
    "nearest_days",
    "week_of_year",
]
