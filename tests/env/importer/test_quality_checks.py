"""What `memg import` says looks wrong, and that what it proposes mends it."""

import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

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


def test_a_sun_that_follows_daylight_saving_is_questioned(memg):
    arguments = export("pv", SUN, zone="Europe/Berlin", start="2024-10-21")
    arguments += ("--fill", "zero")  # for the hour that such a file does not repeat
    assert "60 minutes earlier" in warnings_of(memg, *arguments)[0]
    assert follow(memg, *arguments)[1]["pv"].to_numpy() == approx(SUN)


def test_warnings_come_last(memg):
    lines = run_import(memg, *export("load", -LOAD))[0].out.splitlines()
    assert (lines[-3][:5], lines[-2], lines[-1][:15]) == ("Wrote", "", "Warning: load: ")
