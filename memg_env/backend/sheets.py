"""Users' tables. It is apart because the importer loads slowly."""

from memg_env.plant.series_doubts import assumed_units, series_doubts, without_effect
from memg_env.reading.table.read import read_sheet
from memg_env.series.daily_profiles import read_daily_profiles

__all__ = ["assumed_units", "read_daily_profiles", "read_sheet", "series_doubts", "without_effect"]
