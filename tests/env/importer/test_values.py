"""Reading values: registers, units, codes for no value, gaps, several files and sums."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from folders import CASES
from memg_env import InputError, Take, import_series
from remedies import follow, run_import
from reports import ReportReader, command, lines, seen

FILES = CASES / "files"
USE = np.random.default_rng(0).uniform(0.2, 2, 96).round(3)  # kWh in each of 96 intervals
COUNTED = np.append(0, USE.cumsum())


def frame(columns, minutes=60, start="2024-05-13"):
    table = pd.DataFrame(columns)
    return table.set_axis(pd.date_range(start, periods=len(table), freq=f"{minutes}min", tz="UTC"))


def read(sources, column="v", name="x", step_minutes=60, **fields):
    """The values, and the warnings about the file."""
    takes = {name: Take(column=column, **fields)}
    table, notes = import_series(sources, takes, step_minutes=step_minutes)
    about_files = [note for note in notes if "DataFrame" in note or ".csv" in note]
    return table[name].to_numpy(), "\n".join(n for n in about_files if n.startswith("Warning: "))


def saved(table, name="in.csv", above=""):
    Path(name).write_text(above + table.to_csv(index_label="time"), "utf-8")
    return name


@pytest.mark.parametrize(
    ("command", "remedy", "first", "total"),
    [
        (
            "meter-register.csv --take 'x=Drawn kWh' --timezone Europe/Amsterdam",
            "--cumulative",
            "2024-05-12 22:00",
            92.304,
        ),
        ("unit-inside-header.csv --take 'x=Drawn energy Wh (L1)'", None, "2024-05-13", 14.68921),
        ("quarter-hours-no-unit.csv --take x=afname", "--unit", "2024-05-12 22:00", 88.671),
        ("missing-as-999.csv --take x=temperature --fill linear", None, "2024-01-15", 108.55),
        (
            "two-tariff-columns.csv --take 'x=Night (kWh)+Day (kWh)'",
            None,
            "2024-05-12 22:00",
            23.929,
        ),
        (
            "month-2.csv month-1.csv --take x=RRP --unit /MWh --timezone UTC+10",
            None,
            "2024-01-30 14:00",
            48 * 0.116609,
        ),
        (
            "gas-m3-and-kwh.csv --take x=Volume --timezone Europe/Brussels --where Unit=m³",
            "--calorific-value",
            "2024-01-14 23:00",
            316.681,
        ),
        (
            "gas-m3-and-kwh.csv --take x=Volume --timezone Europe/Brussels",
            "--where",
            "2024-01-14 23:00",
            316.681,
        ),
    ],
)
def test_exports_give_their_answers(memg, command, remedy, first, total):
    words = [FILES / word if word.endswith(".csv") else word for word in shlex.split(command)]
    words += ["--step-minutes", "60"]
    _, table = follow(memg, *words, flag=remedy) if remedy else run_import(memg, *words)
    assert (len(table), pd.Timestamp(table["time"][0])) == (48, pd.Timestamp(first, tz="UTC"))
    assert table["x"].sum() == approx(total, rel=1e-5)


SUN = np.where(np.isin(np.arange(96) % 24, range(8, 17)), USE, 0)
RARE = np.where(np.arange(96) % 30 == 7, USE, 0)


@pytest.mark.parametrize(
    ("readings", "use", "event"),
    [
        (7200 + COUNTED, USE, ""),
        (COUNTED, USE, ""),
        (7200 + np.append(0, RARE.cumsum()), RARE, ""),
        (np.append(SUN.reshape(4, 24).cumsum(1) - SUN.reshape(4, 24), 0), SUN, "is reset 4 time"),
        (np.append(0, USE.reshape(4, 24).cumsum(1)), USE, "is reset 3 time"),
        ((99_950 + COUNTED) % 100_000, USE, "rolls over 1 time"),
        (np.append(7200 + COUNTED[:50], COUNTED[50:] - COUNTED[49]), USE, "2024-05-15 02:00"),
        (np.where(np.isin(range(97), [30, 31]), 0, 7200 + COUNTED), None, "comes back"),
        (np.where(np.isin(range(97), [30, 31]), np.nan, 7200 + COUNTED), None, ""),
    ],
)
def test_a_register_is_recognised_and_becomes_consumption(readings, use, event):
    if use is None:
        use = np.concatenate([USE[:29], [USE[29:32].mean()] * 3, USE[32:]])
    with pytest.raises(InputError, match="--cumulative x:yes"):
        read(frame({"v": readings}), fill="linear")
    values, warned = read(frame({"v [Wh]": 1000 * readings}), cumulative=True)
    assert values == approx(use)
    assert event in warned
    assert bool(event) == bool(warned)


@pytest.mark.parametrize("new_reading", [31.0, 6000.0, 50_000.0])
def test_a_new_meters_reading_is_no_consumption(new_reading):
    readings = np.append(7200 + COUNTED[:50], new_reading + COUNTED[50:] - COUNTED[50])
    values, warned = read(frame({"v": readings}), cumulative=True)
    assert values == approx([*USE[:49], (USE[48] + USE[50]) / 2, *USE[50:]])
    assert "new meter" in warned


def test_a_rare_large_use_is_no_new_meter():
    use = np.full(2000, 0.001)
    use[700:703] = 11
    readings = frame({"v [kWh]": 40 + np.append(0, use.cumsum())})
    assert read(readings, cumulative=True) == (approx(use), "")


def test_readings_at_irregular_times_keep_their_energy():
    seconds = np.append(0, np.random.default_rng(1).integers(200, 1500, 200).cumsum())
    times = pd.Timestamp("2024-05-13", tz="UTC") + pd.to_timedelta(seconds, "s")
    table = pd.DataFrame({"v [kWh]": 500 + 2 * seconds / 3600}, times)
    with pytest.raises(InputError, match="--cumulative"):
        read(table)
    assert read(table, cumulative=True)[0] == approx([2] * (seconds[-1] // 3600))


def test_daily_readings_keep_their_energy_over_a_clock_change():
    days = pd.date_range("2024-03-28", periods=7).strftime("%Y-%m-%d")
    readings = pd.DataFrame({"date": days, "v [kWh]": 900 + np.cumsum([0, 24, 48, 24, 46, 24, 72])})
    take = Take(column="v", cumulative=True)
    table, _ = import_series(readings, {"x": take}, timezone="Europe/Berlin")
    assert table["x"].tolist() == approx(np.repeat([1, 2, 1, 2, 1, 3], [24, 24, 24, 23, 24, 24]))


def test_a_net_meter_runs_backwards():
    table = frame({"v [kWh]": 7200 + np.append(0, (USE - 1).cumsum())})
    with pytest.raises(InputError, match="--cumulative"):
        read(table)
    values, warned = read(table, cumulative=True)
    assert values == approx(USE - 1)
    assert "runs backwards" in warned


@pytest.mark.parametrize(
    "values", [USE, SUN, RARE, [5.0] * 96, ([1] * 8 + [9] * 10 + [4] * 6) * 4, 1000 + 10 * USE]
)
def test_a_load_is_no_register(values):
    assert read(frame({"v [kWh]": values})) == (approx(values), "")


def test_a_register_can_be_kept_and_be_cut_at_until(memg):
    words = (saved(frame({"v": 7200 + COUNTED})), "--take", "x=v")
    assert follow(memg, *words, choice=1)[1]["x"].tolist() == approx(7200 + COUNTED)
    assert follow(memg, *words, "--until", "2024-05-15")[1]["x"].tolist() == approx(USE[:48])


@pytest.mark.parametrize(
    ("header", "value"),  # of 36 in each half hour
    [
        ("Energy Wh import", 0.072),
        ("kWh_total", 72),
        ("Load kW", 36),
        ("Yield Wh of roof 5 kW", 0.072),
        ("consumptionKWh", 72),
        ("Verbrauch/kWh", 72),
        ("Generated kWh", 72),
        ("Tariff 1 kWh", 72),
        ("Verbrauch Hochtarif kWh", 72),
        ("Photovoltaic Wh east", 0.072),
        ("Load (in MW, net)", 36_000),
        ("Power W (L1)", 0.036),
        ("電力量（ｋＷｈ）", 72),  # noqa: RUF001
        ("電力量【Wh】", 0.072),
        ("実績(万kW)", 360_000),
        ("Energy (kW·h)", 72),
        ("Flow [kWh/h]", 36),
        ("Heat [J](Hourly)", 2e-5),
        ("Heat [MJ]", 20),
        ("Heat GJ", 20_000),
        ("Gas (therms)", 72 * 29.307107),
        ("Heat [kBtu]", 72 * 0.29307107),
        ("Heat [Btu/hr]", 36 * 0.00029307107),
        ("Gas [m³]", 720),
        ("Gas CCF", 720 * 2.8316847),
        ("Gas [m3/h]", 360),
        ("Sun [J/cm2]", 200),
        ("Gas [$/therm]", 36 / 29.307107),
        ("Gas [ct/m³]", 0.036),
        ("Spot EUR per MWh zone 1", 0.036),
        ("price_ct_kwh", 0.36),
        ("Value/MWh", 0.036),
        ("Spot (c€/kWh)", 0.36),
        ("Supply [Mio. kWh]", 72e6),
        ("Energy (x1000 kWh)", 72_000),
        ("Heat (MWth)", 36_000),
        ("Usage (Wh per 30 min)", 0.072),
        ("Sun (kW m-2)", 36_000),
    ],
)
def test_a_unit_anywhere_in_a_name_is_used(header, value):
    values, _ = read(frame({header: [36, 36]}, 30), header, calorific_value=10, trust=True)
    assert values == approx([value])


@pytest.mark.parametrize(
    ("above", "column", "value"),
    [
        ("Unit: Wh\n", "v", 0.072),
        ("Einheit,MWh\n", "v", 72_000),
        ("Meter,Unite,Pas\nA7,W,\n\n", "v", 0.036),
        ("All values in kWh\nTotal: 12 MWh\n", "v", 72),
        ("Consumption (Wh)\n", "v", 0.072),
        ("a: energy in MJ\nv: energy in Wh\n", "v", 0.072),
        ("Prices in EUR/MWh\n", "price", 0.036),
        ("Unit: MWh\n", "temperature", 36),
    ],
)
def test_a_unit_above_the_header_is_used(memg, above, column, value):
    file = saved(frame({column: [36] * 24}, 30), above=above)
    assert read(file, column)[0] == approx([value] * 12)


@pytest.mark.parametrize(
    ("above", "column"),
    [
        *(("", column) for column in ("pv_per_mw", "Roof 5 MW yield", "load_w_ev")),
        ("Energy in MWh\n", "power"),
        ("Peak,7,MW\n", "v"),
        ("System size (MW): 4\nPeak 7 MW\nStreet: 12 W Main\n", "v"),
    ],
)
def test_what_only_looks_like_its_unit_is_not_used(memg, above, column):
    with pytest.raises(InputError, match="names no unit"):
        read(saved(frame({column: [36] * 24}, 30), above=above), column)


def test_each_row_may_have_its_own_unit():
    table = frame(
        {"ok": "J", "v": [500, 2, 1, 0.003], "Unit": ["Wh", "kWh", "m³", "MWh"], "temp": 7.0}
    )
    assert read(table, calorific_value=11)[0] == approx([0.5, 2, 11, 3])
    assert read(table, "temp")[0] == approx([7] * 4)
    two = frame({"a": [1, 1], "a unit": "MW", "b": 1, "Unit": "W"})
    assert (read(two, "a")[0][0], read(two, "b")[0][0]) == (1000, 0.001)


@pytest.mark.parametrize(("kind", "kw"), [("Import (Wh)", 0.6), ("Import (MW)", 300_000)])
def test_a_unit_may_stand_in_each_rows_description(kind, kw):
    table = frame(
        {"roof": "Rated size (kW)", "grade": "Read (W)", "v": [200, 400], "kind": kind}, 30
    )
    assert read(table) == (approx([kw]), "")


def test_a_unit_may_stand_in_each_cell():
    cells = ["500 Wh", "n/a", "1.5kWh", "２ kWh"]  # noqa: RUF001
    assert read(frame({"v": cells}, 30), fill="zero")[0] == approx([0.5, 3.5])
    with pytest.raises(InputError, match="not a number"):
        read(frame({"v [MWh]": cells}), fill="zero")


def test_units_in_doubt_stop_it(memg):
    saved(frame({"a [MBtu]": [1, 1], "b [ccf]": 5, "v": 2, "Unit": ["kWh", "kvarh"]}))
    assert follow(memg, "in.csv", "--take", "x=a", choice=1)[1]["x"][0] == approx(293.07107)
    assert follow(memg, "in.csv", "--take", "x=b", flag="--unit")[1]["x"][0] == 5
    assert follow(memg, "in.csv", "--take", "x=v")[1]["x"].tolist() == [2]


def test_a_flag_that_contradicts_the_file_is_followed_with_a_warning():
    table = frame({"v [kWh]": [4, 4]}, 30)
    values, warned = read(table, unit="kW")
    assert (values[0], "kWh, which contradicts --unit kW" in warned) == (4, True)
    assert read(table, unit="kwh")[1] == read(frame({"v [kWh]": [4, 4]}), unit="kW")[1] == ""


def test_a_missing_unit_stops_it_only_where_it_matters():
    with pytest.raises(InputError, match=r"totals 2 kWh.*15 minutes, 8 kWh. Pass --unit x:kWh"):
        read(frame({"v": [1, 3, 1, 3]}, 15))
    for column, minutes in (("v", 60), ("temperature", 15), ("Price", 15), ("ghi", 15)):
        notes = import_series(frame({column: [1, 3, 1, 3]}, minutes), {"x": column})[1]
        assert not [note for note in notes if "unit" in note]


@pytest.mark.parametrize(
    ("name", "around", "cell", "is_gap"),
    [
        ("temperature", [3, 35, -8], 99.9, True),
        ("temperature", [3, 35, -8], -99.9, True),
        ("irradiance", [-2, 1100, 400], -999, True),
        ("load", [3, 35, 8], 9999, True),
        ("load", [3000, 35_000, 8], -9999.0, True),
        ("load", [3, 35, 8], np.float32(-999.9), True),
        ("price", [30, 120, -20], -999, True),
        *(("load", [3, 5, 8], text, True) for text in ("n/a", "-", "n/e", "N.A.", "---", "#NV")),
        ("price", [30, -500, 80], -999, False),
        ("price", [30, 4000, 80], 9999, False),
        ("price", [30, 150, -5], -99.9, False),
        ("load", [3000, 12_000, 800], 9999, False),
        ("humidity", [60, 95, 80], 99.9, False),
    ],
)
def test_a_code_is_a_gap_and_a_value_among_its_like_is_not(name, around, cell, is_gap):
    table = frame({"v": [*around, cell, around[0]]})
    values, warned = read(table, name=name, fill="previous", trust=True)
    assert (values[3], warned) == (approx(around[2] if is_gap else cell), "")


def test_the_flag_settles_a_code_either_way(memg):
    saved(frame({"a": [3, 5, 4, -999, 6], "b": [3, 5, 4, -1, 6], "c": [3, 5, 4, "ERR", 6]}))
    assert follow(memg, "in.csv", "--take", "x=a", flag="--missing")[1]["x"][3] == -999
    fill = ("in.csv", "--fill", "linear")
    assert run_import(memg, *fill, "--take", "x=b", "--missing", "-1")[1]["x"][3] == 5
    assert follow(memg, *fill, "--take", "x=c", flag="--missing")[1]["x"][3] == 5


@pytest.mark.parametrize("fill", ["zero", "previous", "linear"])
def test_fill_refuses_to_invent_a_large_share(memg, fill):
    table = frame({"v": USE})
    words = (saved(table.drop(table.index[20:80])), "--take", "x=v", "--fill", fill)
    assert "would invent 62%" in run_import(memg, *words)[0].err
    assert len(follow(memg, *words, flag="--max-fill")[1]) == 96


def test_a_logger_may_omit_the_night():
    by_day = frame({"v": SUN})[SUN > 0]
    assert read(by_day, fill="zero") == (approx(SUN[8:-7]), "")
    with pytest.raises(InputError, match="would invent"):
        read(by_day, fill="linear")


def test_files_are_joined_each_in_its_own_unit_and_step():
    hourly = frame({"v [kWh]": [1, 2]})
    later = frame({"v [W]": [2000, 2000, 3000, 5000]}, 30, "2024-05-13 01:00")
    last = frame({"v [kWh]": [8, 9]}, start="2024-05-13 04:00")
    assert read([later, hourly], step_minutes=30)[0] == approx([1, 1, 2, 2, 3, 5])
    with pytest.raises(InputError, match="gap before 2024-05-13 04:00"):
        read([last, later, hourly])
    table, _ = import_series([hourly, last], {"x": "v"}, since="2024-05-13 03:00")
    assert table["x"].tolist() == [8, 9]
    register = frame({"v": 7200 + COUNTED})
    assert read([register[40:], register[:40]], cumulative=True)[0] == approx(USE)


def test_files_that_disagree_stop_it(memg):
    files = [saved(frame({"v": [1, n]}), f"{n}.csv") for n in (2, 3)]
    assert "has 3 where 2.csv has 2" in run_import(memg, *files, "--take", "x=v")[0].err
    assert follow(memg, *files, "--take", "x=v")[1]["x"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("text", "value"),
    [("A+", 6), ("A+ - A-", 5.5), ("A++A-", 6.5), ("-A-", -0.5), ("A+-feed-in+A-", 2.5)],
)
def test_a_series_is_a_sum_of_columns_each_in_its_unit(text, value):
    table = frame({"A+ [kWh]": [3, 3], "A- [W]": 500, "feed-in [MW]": 0.004}, 30)
    assert read(table, text)[0] == approx([value])


def test_a_sum_names_what_is_wrong_with_it():
    table = frame({"a [kW]": [1, 1], "b [EUR/MWh]": 2, "c": 3})
    with pytest.raises(InputError, match="cannot be one series"):
        read(table, "a+b")
    with pytest.raises(InputError, match="no column 'd'"):
        read(table, "a + d")
    with pytest.raises(InputError, match="'c' names no unit"):
        read(table, "a-c")
    assert read(table, "a-c", unit="kW")[0] == approx([-2, -2])


def test_a_number_that_may_be_a_code_stops_it(memg):
    words = (saved(frame({"v": [3000, 6000, 9999, 4000]})), "--take", "x=v", "--fill", "linear")
    assert run_import(memg, *words)[1] is None
    assert [follow(memg, *words, choice=choice)[1]["x"][2] for choice in (0, 1)] == [5000, 9999]


def test_a_value_that_is_logged_on_change_holds_until_the_next(memg):
    _, table = follow(memg, FILES / "logged-on-change.csv", "--take", "x=state")
    assert (len(table), table["x"].sum()) == (48, approx(11.1462, abs=5e-5))


def test_a_long_silence_of_such_a_logger_is_not_filled_unasked():
    seconds = np.append(np.arange(40) ** 2, 3 * 86400)
    table = pd.DataFrame(
        {"v [kW]": 2.0}, pd.to_datetime(1_715_558_400 + seconds, unit="s", utc=True)
    )
    with pytest.raises(InputError, match=r"no row for 72 hours.*--fill previous"):
        read(table)
    assert read(table, fill="previous")[0] == approx([2] * 72)


def test_the_flag_that_works_is_named_first(memg):
    words = ("--timezone", "Europe/Brussels", "--take")
    _, gas = follow(memg, FILES / "unit-in-rows.csv", *words, "x=Amount")
    assert gas["x"].sum() == approx(258.72)
    _, prices = follow(memg, FILES / "unpublished-tail.csv", *words, "x=price EUR/MWh")
    assert (len(prices), prices["x"].mean()) == (72, approx(0.0615))


@pytest.fixture
def read_report(memg):
    return ReportReader(memg)


STATION = """# HH = hour (division 05 runs from 04.00 UT to 5.00 UT)
# T = temperature (in 0.1 degrees Celsius)
# TS = soil temperature (0.1 m deep)
# STN,YYYYMMDD,HH,T,TS
#
1,20240617,24,164,12
1,20240618,1,134,13"""


def test_a_header_in_a_comment_and_tenths_above_it(read_report):
    assert read_report(STATION, "T") == ("06-17 23", [16.4, 13.4])
    assert read_report(STATION, "T", "--scale", "0.1")[1] == [16.4, 13.4]
    assert read_report(STATION, "TS")[1] == [12, 13]
    assert "Warning" not in read_report.said
    assert read_report(STATION, "T", "--scale", "-1")[1] == [-16.4, -13.4]
    assert read_report(STATION, "T", "--scale", "2")[1] == [328, 268]
    assert "contradicts --scale" in read_report.said


def test_tenths_that_name_no_column_are_asked_about(memg):
    text = lines("Werte in Zehntel Grad", "t;v", "2024-06-18 00:00;55", "2024-06-18 01:00;60")
    assert seen(*follow(memg, *command(text, "v")))[1] == [5.5, 6]
    assert seen(*follow(memg, *command(text, "v"), choice=1))[1] == [55, 60]
