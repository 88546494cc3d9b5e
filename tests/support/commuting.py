"""Cars that come and go with the working day."""

import pandas as pd

from car_parks import car_park, log_of

TEST_FROM = "2025-02-03"  # a Monday, after four weeks


def commuters(*on_test_days, weeks=5, episode_days=1, **options):
    """On each working day of the training weeks, B has a car from 10:00 to 12:00 for 20 kWh."""
    days = pd.bdate_range("2025-01-06", "2025-01-31").strftime("%Y-%m-%d")
    usual = [("B", f"{day} 10:00", f"{day} 12:00", 20) for day in days]
    plant = {"splits": {"test_from": TEST_FROM, "validation_weeks": 0}}
    plant |= {"episode_days": episode_days}
    return car_park(log_of(*usual, *on_test_days), days=7 * weeks, plant=plant, **options)
