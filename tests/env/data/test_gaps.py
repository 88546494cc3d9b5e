"""Short gaps are filled on request, and counted."""

import numpy as np
import pandas as pd
import pytest

from memg_env import InputError, Load, Plant, Splits, Supply, load_plant
from memg_experiments.sites.plant_check import inspect_plant


def meter(days=28, start="2024-01-01", minutes=60, zone=None):
    """Each value is 100 times its day's number, plus its hour."""
    time = pd.date_range(start, periods=days * 1440 // minutes, freq=f"{minutes}min", tz=zone)
    hours = np.arange(len(time)) * minutes / 60
    return pd.DataFrame({"time": time, "kw": hours // 24 * 100 + hours % 24})


def site(series, **fields):
    devices = {
        "grid": Supply(carrier="power", price=0.2, max_kw=1e5),
        "load": Load(carrier="power", demand_kw="kw"),
    }
    return Plant(series=series, penalty_price=10, devices=devices, **{"episode_days": 1} | fields)


def kw(plant):
    return plant.days.values.ravel()


def blanked(series, rows):
    return series.assign(kw=series.kw.mask(series.index.isin(rows)))


def dropped(series, rows):
    return series.drop(index=list(rows))


@pytest.mark.parametrize("damage", [blanked, dropped])
@pytest.mark.parametrize(("minutes", "rows"), [(60, [30, 31]), (15, range(130, 138))])
def test_two_hours_are_a_straight_line(damage, minutes, rows):
    whole = meter(minutes=minutes)
    plant = site(damage(whole, rows), step_minutes=minutes, fill_gaps_hours=2, episode_days=28)
    assert kw(plant) == pytest.approx(whole.kw.to_numpy())
    assert (plant.episodes("test")[0].index == whole.time).all()
    assert f"filled {len(rows)} of {len(whole):,} values of 'kw'" in plant.notes[-1]
    assert plant.notes == inspect_plant(plant)["notes"]


@pytest.mark.parametrize("damage", [blanked, dropped])
def test_a_longer_gap_copies_the_week_before_or_else_the_week_after(damage):
    early, late = range(30, 35), range(240, 288)
    expected = meter().kw.to_numpy().copy()
    expected[early] += 700
    expected[late] -= 700
    assert (kw(site(damage(meter(), [*early, *late]), fill_gaps_hours=48)) == expected).all()


def test_a_gap_beyond_the_limit_is_refused_or_skipped():
    series = dropped(meter(), [30, 100, 101, 102])
    with pytest.raises(InputError, match="set fill_gaps_hours = 3 "):
        site(series, fill_gaps_hours=2)
    assert len(site(series, fill_gaps_hours=2, skip_incomplete_days=True).days) == 27
    with pytest.raises(InputError, match="lacks 3 hours of values, and fill_gaps_hours is 2"):
        site(dropped(blanked(meter(), [100]), [101, 102]), fill_gaps_hours=2)


def test_coarser_steps_are_not_gaps():
    with pytest.raises(InputError, match="set step_minutes"):
        site(meter(), step_minutes=15, fill_gaps_hours=2)


def test_a_gap_with_nothing_to_copy_is_refused():
    with pytest.raises(InputError, match="cannot be filled"):
        site(blanked(meter(1), range(5, 10)), fill_gaps_hours=6)


def test_no_held_out_value_reaches_a_training_day():
    splits = Splits(train_weeks=1, validation_weeks=1, test_from="2024-01-22")
    holes = [167, 336, *range(360, 400), *range(490, 510)]  # at and across the splits' borders
    series = blanked(meter(), holes)
    day = series.index // 24
    other = series.assign(kw=series.kw * np.where(day // 7 % 2 == 1, 3, 1))
    one, two = (site(each, splits=splits, fill_gaps_hours=48) for each in (series, other))
    assert one.task().training_series.equals(two.task().training_series)
    assert "(56 train, 6 test)" in one.notes[-1]


@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Berlin", "2024-03-25"),
        ("America/Denver", "2024-03-05"),
        ("Australia/Sydney", "2024-10-01"),
    ],
)
def test_a_forgotten_time_zone_is_not_filled_over(zone, start):
    series = meter(14, start, zone=zone)
    series["time"] = series.time.dt.tz_localize(None)
    with pytest.raises(InputError, match="clocks went forward"):
        site(series, fill_gaps_hours=6)
    assert site(series, fill_gaps_hours=6, timezone=zone).notes == []
    assert "added 1 missing row" in site(series, fill_gaps_hours=6, timezone="UTC").notes[0]


def test_added_rows_follow_the_clock_through_its_change():
    whole = meter(14, "2024-03-25", zone="Europe/Berlin")
    plant = site(dropped(whole, range(140, 152)), fill_gaps_hours=12, timezone="Europe/Berlin")
    assert (plant.days.wall_clock.ravel() == whole.time.dt.tz_localize(None)).all()


def test_the_building_has_a_year_on_request():
    building = load_plant("building")
    with pytest.raises(InputError, match=r"fill_gaps_hours.* 144 hours"):
        building.replace(episode_days=365).episodes("test")
    year = building.replace(episode_days=365, fill_gaps_hours=336)
    assert len(year.episodes("test")) == 1
    assert len(year.episodes("train")) > 1
    filled = [note for note in year.notes if "filled 2,040 of 23,808" in note]  # 85 of 992 days
    assert len(filled) == 4
    measured = np.isin(year.days.wall_clock[:, 0], building.days.wall_clock[:, 0])
    assert (year.days.values[measured] == building.days.values).all()
