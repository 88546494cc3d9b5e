"""What `import` and `check` say looks wrong, and that what they propose mends it."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from pytest import approx  # noqa: PT013

from memg_env import Load, Plant, Renewable, Supply, Take, import_series, load_plant
from memg_env.plant.checks import assumed_units, series_warnings, without_effect
from memg_experiments.sites.series_picture import series_figure
from memg_experiments.sites.starter import write_starter
from remedies import follow, run_import

HOUR = np.arange(24 * 12) % 24 + 0.5
NOISE = np.random.default_rng(0).uniform(0.8, 1.2, len(HOUR))
SUN = (800 * np.cos((HOUR - 12) * np.pi / 12).clip(min=0) * NOISE).round(1)
LOAD = ((30 + 10 * np.sin(HOUR * np.pi / 12)) * NOISE).round(2)
AIR = (22 - 6 * np.cos((HOUR - 3) * np.pi / 12) + NOISE).round(1)
PRICE = (LOAD / 300).round(4)


def export(name, values, header="value", zone="UTC", start="2024-06-03", form="%Y-%m-%d %H:%M"):
    """The arguments that import these hourly values."""
    time = pd.date_range(start, periods=len(values), freq="h").strftime(form)
    pd.DataFrame({"time": time, header: values}).to_csv("in.csv", index=False)
    return "in.csv", "--take", f"{name}={header}", "--timezone", zone


def warnings_of(memg, *arguments):
    name = arguments[2].partition("=")[0]
    return run_import(memg, *arguments, "--trust", name, "--json")[0].json["warnings"]


def changed(values, where, to):
    values = values.copy()
    values[where] = to
    return values


MENDED = changed(LOAD, 270, LOAD[[269, 271]].mean())


@pytest.mark.parametrize(
    ("name", "header", "written", "evidence", "choice", "right"),
    [
        ("price", "EUR", 1000 * PRICE, "EUR per kWh, which seems too high", 0, PRICE),
        ("price", "value", 100 * PRICE, "per kWh, which seems high", 1, PRICE),
        ("price", "value", 150 * PRICE, "as in yen", 2, 150 * PRICE),
        ("x", "SpotPriceJPY", 150_000 * PRICE, "JPY per kWh", 0, 150 * PRICE),
        ("price", "EUR/MWh", PRICE, "too low", 0, PRICE),
        ("temperature", "value", AIR + 273.15, "kelvin", 0, AIR),
        ("outside", "air_temp", 1.8 * AIR + 32, "Fahrenheit", 0, AIR),
        ("temperature", "value", 10 * AIR, "tenths", 0, AIR),
        ("temperature", "value", 10 * (AIR - 22), "tenths", 0, AIR - 22),
        ("ghi", "value", 3600 * SUN, "the sun gives", 0, SUN),
        ("ghi", "value", 3.6 * SUN, "the sun gives", 0, SUN),
        ("irradiance", "value", SUN / 1000, "never exceeds", 0, SUN),
        ("electric", "value", -LOAD, "288 of its 288 values are negative", 0, LOAD),
        ("pv", "value", -SUN, "negative", 0, SUN),
        ("load", "Wh", changed(1e3 * LOAD, 270, 4.321e6), "4,321 at 2024-06-14T06:00", 0, MENDED),
        ("temp", "value", changed(AIR, 5, 85), "85 at", 0, changed(AIR, 5, AIR[[4, 6]].mean())),
        ("load", "value", changed(LOAD, slice(24, 120), 31), "31 for 4.0 days", 0, LOAD[120:]),
        ("x", "value", np.r_[LOAD[:130], 1e3 * LOAD[130:]], "at 2024-06-08T10:00", 0, LOAD[:130]),
    ],
)
def test_a_fault_is_named_and_its_remedy_mends_it(
    memg, name, header, written, evidence, choice, right
):
    arguments = export(name, written, header)
    (warning,) = warnings_of(memg, *arguments)
    assert evidence in warning
    may_be_right = re.search("negative|otherwise from|stays at", warning)
    assert run_import(memg, *arguments)[0].code == (0 if may_be_right else 2)
    run, table = follow(memg, *arguments, choice=choice)
    assert table[name].to_numpy() == approx(right, abs=1e-9)
    assert f"Warning: {name}:" not in run.out


@pytest.mark.parametrize(
    ("name", "header", "values"),
    [
        ("price", "JPY", 150 * PRICE),
        ("price", "Harga (IDR)", 15_000 * PRICE),
        ("price", "가격(원)", 1400 * PRICE),
        ("price", "Preis [Taler/kWh]", 500 * PRICE),
        ("price", "value", changed(PRICE, 40, 16.6)),  # a market at its cap
        ("price", "value", changed(PRICE, slice(0, 120), 0.35)),
        ("net_load", "value", LOAD - 30),
        ("heat", "value", changed(LOAD, slice(0, 200), 0)),
        ("load", "value", np.full(len(HOUR), 5)),
        ("pv", "value", SUN - 2),
        ("pv", "value", SUN * np.where(HOUR < 11, 1, 0.2)),  # it faces east
        ("ghi", "value", 250 + 200 * np.cos((HOUR - 12) * np.pi / 12)),  # the midnight sun
        ("temperature", "value", AIR + 17),
        ("temperature", "value", AIR - 60),
        ("supply_temperature", "value", AIR + 55),
    ],
)
def test_what_is_unusual_but_right_passes(memg, name, header, values):
    assert warnings_of(memg, *export(name, values, header)) == []


@pytest.mark.parametrize(
    ("late_hours", "zone", "form", "offset"),
    [
        (8, "Etc/GMT+8", "%Y-%m-%d %H:%M", "-08:00"),  # UTC, taken for the site's time
        (-9, "Asia/Tokyo", "%Y-%m-%d %H:%M", "+09:00"),
        (8, "UTC", "%Y-%m-%d %H:%M", "-08:00"),  # UTC, and the site's zone was never given
        (-10, "UTC", "%Y-%m-%dT%H:%MZ", "+10:00"),
    ],
)
def test_sun_at_night_leads_to_the_right_zone(memg, late_hours, zone, form, offset):
    arguments = export("pv", np.roll(SUN, late_hours), zone=zone, form=form)
    assert f"centred on {12 + late_hours:02}:00" in re.sub(
        r"(\d\d):59", lambda m: f"{int(m[1]) + 1:02}:00", warnings_of(memg, *arguments)[0]
    )
    run, table = follow(memg, *arguments)
    lit = table.loc[table["pv"] > 0, "time"]
    assert (lit.str[11:13].min(), lit.str[11:13].max(), lit.iloc[0][19:]) == ("06", "17", offset)
    assert "Warning" not in run.out


def test_a_sun_that_follows_daylight_saving_is_doubted(memg):
    arguments = export("pv", SUN, zone="Europe/Berlin", start="2024-10-21")
    arguments += ("--fill", "zero")  # for the hour that such a file does not repeat
    assert "60 minutes earlier" in warnings_of(memg, *arguments)[0]
    assert follow(memg, *arguments)[1]["pv"].to_numpy() == approx(SUN)


def test_warnings_come_last(memg):
    lines = run_import(memg, *export("load", -LOAD))[0].out.splitlines()
    assert (lines[-3][:5], lines[-2], lines[-1][:15]) == ("Wrote", "", "Warning: load: ")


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
    (doubt,) = series_warnings(starter.replace(series=series))
    assert evidence in doubt
    header = re.search(r"head its column '(.*?)'", doubt)[1]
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
    doubts = series_warnings(starter.replace(series=starter.series.assign(heat=daily)))
    assert "--cumulative heat:yes" in doubts[0]


def test_check_proposes_the_sites_zone(starter):
    (doubt,) = series_warnings(starter.replace(timezone="UTC"))
    assert re.search(r'timezone = "(.*?)"', doubt)[1] == "UTC-5"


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


def test_check_prints_its_doubts(memg):
    memg("init", ".")
    assert memg("check", "plant.toml", "--json").json["warnings"] == []
    pd.read_csv("series.csv").eval("temperature = temperature + 273").to_csv("series.csv")
    assert memg("check", "plant.toml").out.splitlines()[-1].startswith("Warning: temperature: ")


@pytest.mark.parametrize("name", ["home", "hubs"])
def test_bundled_plants_are_not_doubted(name):
    assert series_warnings(load_plant(name)) == []


def test_the_picture_marks_filled_steps():
    time = pd.date_range("2024-06-03", periods=48, freq="h", tz="UTC")
    frame = pd.DataFrame({"kW": changed(LOAD[:48], [5, 6, 30], np.nan)}, time)
    table, _ = import_series(frame, {"load": Take(column="kW", fill="zero")})
    (filled,) = series_figure(table).axes[0].lines
    assert list(pd.DatetimeIndex(filled.get_xdata())) == list(time[[5, 6, 30]].tz_localize(None))


def test_the_picture_takes_any_name_and_overwrites_nothing(memg):
    arguments = (*export(r"$\no{$", LOAD[:48]), "--picture", "a.png")
    assert run_import(memg, *arguments)[0].code == 0
    picture = Path("a.png").read_bytes()
    assert imread(io.BytesIO(picture)).std() > 0.05
    run, table = run_import(memg, *arguments)
    assert ("already exists" in run.err, table, Path("a.png").read_bytes()) == (True, None, picture)
