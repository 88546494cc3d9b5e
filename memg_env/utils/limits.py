"""Sizes far above real use, beyond which input is refused before any work is done on it."""

from memg_env.utils.errors import InputError

MAX_PLANT_FILE_BYTES = 5_000_000
MAX_TABLE_BYTES = 300_000_000
MAX_ROWS = 3_000_000
MAX_CELLS = 40_000_000
MAX_DEVICES = 2_000
MAX_EPISODE_STEPS = 50_000
MAX_YEAR_STEPS = 366 * 24 * 12  # an episode of up to a year may have steps of 5 minutes
MAX_OVERLAPPING_STEPS = 500_000  # in all training episodes; beyond it, fewer days start one


def check_limit(what: str, count: float, limit: int) -> None:
    if count > limit:
        raise InputError(f"{what}: {count:,.0f} is beyond the limit of {limit:,}")
