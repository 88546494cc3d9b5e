"""What `memg check` finds in a plant's series, and that what it proposes mends them."""

import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from memg_env import Load, Plant, Renewable, Supply, load_plant
from memg_env.plant.checks import assumed_units, series_warnings, without_effect
from memg_experiments.sites.starter import write_starter


@pytest.fixture(scope="module")
def starter(tmp_path_factory):
    folder = tmp_path_factory.mktemp("starter")
    write_starter(folder)
    series = pd.read_csv(folder / "series.csv", nrows=24 * 14)
    return load_plant(folder / "plant.toml").replace(series=series, splits=None)


@pytest.mark.parametrize(
    ("column", "spoil", "evidence"),
    [
        ("price", lambda x: 1000 * x, "median is 200 per kWh"),
        ("electric", lambda x: 1000 * x, "all other devices can give"),
        ("heat", lambda x: x / 1000, "the smallest other device for heat"),
        ("temperature", lambda x: x + 273.15, "kelvin"),
        ("irradiance", lambda x: 3600 * x, "the sun gives"),
    ],
)
def test_check_proposes_a_header_that_mends_the_plant(starter, column, spoil, evidence):
    series = starter.series.assign(**{column: spoil(starter.series[column])})
    (warning,) = series_warnings(starter.replace(series=series))
    assert evidence in warning
    header = re.search(r"head its column '(.*?)'", warning)[1]
    mended = starter.replace(series=series.rename(columns={column: header}))
    assert series_warnings(mended) == []
    assert mended.days.values == approx(starter.days.values)


def test_check_knows_a_role_from_the_device_and_a_price_from_the_currency(starter):
    series = starter.series.assign(x=starter.series["heat"].cumsum())
    load = starter.devices["heat_load"].replace(demand_kw="x", scale=0.01)
    rising = starter.replace(series=series, devices=starter.devices | {"heat_load": load})
    assert "x: it rises 335 times and falls 0" in series_warnings(rising)[0]
    dear = starter.replace(series=series.assign(price=150 * series["price"]))
    assert [len(series_warnings(dear.replace(currency=c))) for c in ("JPY", "€", None)] == [0, 1, 1]


@pytest.mark.parametrize(
    ("column", "code"), [("temperature", -999), ("price", -999), ("heat", 9999)]
)
def test_check_points_out_codes_however_many(starter, column, code):
    series = starter.series.copy()
    series.loc[30:69, column] = code
    assert (
        f"{column}: it is {code} in 40 row(s)" in series_warnings(starter.replace(series=series))[0]
    )


def test_check_points_out_a_register_that_is_reset_each_day(starter):
    daily = starter.series["heat"].groupby(np.arange(24 * 14) // 24).cumsum()
    warnings = series_warnings(starter.replace(series=starter.series.assign(heat=daily)))
    assert "--cumulative heat:yes" in warnings[0]


def test_check_proposes_the_sites_zone(starter):
    (warning,) = series_warnings(starter.replace(timezone="UTC"))
    assert re.search(r'timezone = "(.*?)"', warning)[1] == "UTC-5"


def small_home(header="load", step_minutes=15, **devices):
    time = pd.date_range("2024-06-03", periods=2 * 1440 // step_minutes, freq=f"{step_minutes}min")
    usual = {
        "grid": Supply(carrier="e", price=0.3, max_kw=10),
        "house": Load(carrier="e", demand_kw="load"),
    }
    series = pd.DataFrame({"time": time, header: 0.5})
    return Plant(
        name="small",
        series=series,
        step_minutes=step_minutes,
        penalty_price=10,
        devices=usual | devices,
    )


def test_check_says_which_unit_it_assumes_where_that_matters():
    (note,) = assumed_units(small_home())
    mended = small_home(re.search(r"head its column '(.*?)'", note)[1])
    assert mended.days.select(("load",)) == approx(2.0)  # 0.5 kWh in a quarter of an hour
    assert [*assumed_units(mended), *assumed_units(small_home(step_minutes=60))] == []


def test_check_points_out_a_unit_outside_the_header_and_stamps_like_ends():
    home = small_home()
    (unit,) = series_warnings(home.replace(series=home.series.assign(Unit="kWh")))
    assert "head its column 'load [kWh]'" in unit
    late = home.series.assign(time=home.series["time"] + pd.Timedelta(minutes=15))
    assert "add 'end'" in series_warnings(home.replace(series=late))[0]
    assert series_warnings(home.replace(series=late.rename(columns={"time": "end time"}))) == []


def test_check_points_out_what_can_never_be_used():
    grid = Supply(carrier="e", price=0.3, max_kw=10, export_price=0.1)
    (unused,) = without_effect(small_home(roof=Renewable(carrier="ee", available_kw=1)))
    assert "takes the ee of roof" in unused
    assert list(without_effect(small_home(grid=grid))) == []


@pytest.mark.parametrize("name", ["home", "hubs"])
def test_bundled_plants_are_not_warned_of(name):
    assert series_warnings(load_plant(name)) == []
