"""Time-of-use tables on the wall clock."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from plants import frame, optimum, play, shop

CHEAP_THEN_DEAR = {"00:00": 1.0, "12:00": 3.0}


@pytest.mark.parametrize("start", ["2024-03-30", "2024-10-26"])
@pytest.mark.parametrize("form", ["offsets", "naive", "utc"])
def test_tariffs_follow_the_wall_clock_across_clock_changes(start, form):
    local = pd.date_range(start, periods=72, freq="h", tz="Europe/Berlin")
    time = {
        "offsets": [t.isoformat() for t in local],
        "naive": local.tz_localize(None),
        "utc": local.tz_convert("UTC"),
    }
    fields = {"episode_days": 3, "timezone": None if form == "offsets" else "Europe/Berlin"}
    table = play(shop(pd.DataFrame({"time": time[form]}), CHEAP_THEN_DEAR, fields=fields))
    assert table["cost"].tolist() == approx(np.where(local.hour < 12, 50, 150))


def test_the_last_tariff_period_runs_past_midnight():
    table = play(shop(price={"22:00": 1.0, "7:30": 2.0}, fields={"step_minutes": 30}))
    assert table["series.grid.price"].tolist() == [1] * 15 + [2] * 29 + [1] * 4


def test_a_tariff_by_season_weekday_and_critical_day_takes_the_first_table_that_applies():
    price = [
        {"dates": ["2024-06-03"], "00:00": 1, "18:00": 9},
        {"weekdays": ["sat"], "00:00": 2},
        {"months": [6, 7, 8], "00:00": 3},
        {"00:00": 4},
    ]
    plant = shop(frame(4, start="2024-05-31"), price, fields={"episode_days": 4})
    assert play(plant)["series.grid.price"].tolist()[18::24] == [4, 2, 3, 9]
    assert optimum(plant) == approx(50 * (24 * 9 + 18 + 6 * 9))


@pytest.mark.parametrize(
    ("start", "step_minutes"), [("00:00", 60), ("00:00", 20), ("00:45", 60), ("23:50", 15)]
)
def test_each_price_is_billed_for_the_minutes_that_it_holds(start, step_minutes):
    price = {"00:30": 0.1, "04:30": 0.4, "17:10": 3.0, "17:35": 0.4}
    series = frame(1, step_minutes, f"2024-06-03 {start}")
    plant = shop(series, price, 6, fields={"step_minutes": step_minutes})
    bill = 6 * (4 * 0.1 + 20 * 0.4 + 25 / 60 * 2.6)
    assert (play(plant)["cost"].sum(), optimum(plant)) == approx((bill, bill))


def test_a_step_across_midnight_takes_each_days_table():
    price = [{"weekdays": ["sat"], "00:00": 5}, {"00:00": 1}]
    table = play(shop(frame(start="2024-05-31 00:15"), price))
    assert table["series.grid.price"].tolist() == [1] * 23 + [0.75 * 1 + 0.25 * 5]


def test_a_limit_that_changes_inside_a_step_holds_throughout_it():
    table = play(shop(max_kw={"00:00": 99, "10:45": 30, "11:15": 99}))
    assert table["grid.import_kw"].tolist()[9:13] == [50, 30, 30, 50]
