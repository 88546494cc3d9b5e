"""The importer's reading of time."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from folders import CASES
from memg_env import InputError, Take, import_series
from remedies import follow, run_import
from reports import HOURLY, PROFILE, ReportReader, command, lines, seen

BERLIN = "Europe/Berlin"
SPRING, AUTUMN, SUMMER = "2023-03-25", "2023-10-28", "2023-07-14"


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def days(first, minutes=60, zone=BERLIN, count=3):
    end = pd.Timestamp(first) + pd.Timedelta(days=count)
    return pd.date_range(first, end, freq=f"{minutes}min", tz=zone, inclusive="left")


def loads(time):
    return np.random.default_rng(0).uniform(1, 9, len(time)).round(2)


def written(columns, time, above=""):
    table = pd.DataFrame(columns | {"load [kW]": loads(time)})
    Path("in.csv").write_text(above + table.to_csv(index=False), "utf-8")
    return table


def reads_back(time, zone=BERLIN, year=None, **fields):
    step = int((time[1] - time[0]).seconds / 60)
    take = {"x": Take(column="load", **fields)}
    table, notes = import_series("in.csv", take, timezone=zone, step_minutes=step, year=year)
    assert pd.to_datetime(table["time"], utc=True).tolist() == time.tolist()
    assert table["x"].to_numpy() == approx(loads(time))
    return "\n".join(notes)


@pytest.mark.parametrize(
    ("name", "column", "zone", "steps", "first", "mean"),
    [
        ("zone-in-preamble.csv", "temperature_2m", BERLIN, 48, "2024-01-15 00:00", 2.45625),
        ("stamp-yyyymmddhh.txt", "TEMP", "UTC", 240, "2023-01-27 00:00", 1.251667),
        ("blank-spring-hour.csv", "Day-ahead Price", None, 71, "2022-03-25 23:00", 0.085662),
        ("overlapping-downloads.csv", "Drawn", None, 72, "2024-05-13 00:00", 36.223 / 72),
        (
            "simulation-joules.csv",
            "Electricity:Facility",
            "UTC-5",
            48,
            "2021-07-14 05:00",
            710.69031 / 48,
        ),
        ("slot-numbers-cp932.csv", "価格(円/kWh)", "Asia/Tokyo", 48, "2024-05-12 15:00", 11.939896),
        ("hour-ranges.csv", "Sone A", "Europe/Oslo", 48, "2024-05-12 22:00", 0.883417),
    ],
)
def test_exports_give_their_answers(memg, name, column, zone, steps, first, mean):
    flags = ["--timezone", zone] * bool(zone) + ["--encoding", "cp932"] * ("cp932" in name)
    flags += ["--step-minutes", "60"]
    _, table = run_import(memg, CASES / "files" / name, "--take", f"x={column}", *flags)
    assert (len(table), pd.Timestamp(table["time"][0])) == (steps, pd.Timestamp(first, tz="UTC"))
    assert table["x"].mean() == approx(mean, abs=1e-6)


@pytest.mark.parametrize(
    ("above", "name", "zone"),
    [
        ("All times are in UTC\n", "time", "UTC"),
        ("Time zone:,America/New_York\n", "time", "America/New_York"),
        ("Zeitzone: UTC+1\n", "Zeit", "Etc/GMT-1"),
        ("site name,time zone,height\nRoof,-7,12\n\n", "time", "Etc/GMT+7"),
        ("lat,utc_offset_seconds,timezone\n1.5,3600,Europe/Berlin\n\n", "time", "Etc/GMT-1"),
        ("Time zone: Pacific Daylight Time\n", "time", "America/Los_Angeles"),
        ("Time zone: (UTC+01:00) Amsterdam\n", "time", BERLIN),
        ("Exported 2024-01-02 10:00 UTC\nWest wing\n", "time", BERLIN),
        ("", "Date Time GMT-05:00", "Etc/GMT+5"),
        ("", "日時（JST）", "Asia/Tokyo"),  # noqa: RUF001
        ("", "time（UTC＋8）", "Asia/Shanghai"),  # noqa: RUF001
        ("", "Time (Europe/London)", "Europe/London"),
        ("", "MTU (EET/EEST)", "Europe/Athens"),
        ("", "Time (GMT/BST)", "Europe/London"),
        ("Time series of the MT 174 meter (not UTC)\n", "Date et heure", BERLIN),
        ("From 2023-07-13 22:00 UTC\n", "time", BERLIN),
        ("", "Zeit (UTC+1/UTC+2)", BERLIN),
        ("", "Time (ET)", "America/New_York"),
        ("", "time_aest", "Etc/GMT-10"),
    ],
)
def test_a_stated_zone_is_used_and_a_contradiction_is_told(above, name, zone):
    time = days(SUMMER, zone=zone)
    written({name: time.strftime("%F %R")}, time, above)
    assert ("not in the given timezone" in reads_back(time)) == (zone != BERLIN)


@pytest.mark.parametrize("first", [SPRING, AUTUMN, SUMMER])
@pytest.mark.parametrize(("name", "form"), [("Z", "%Z"), ("offset", "%z"), ("tz", BERLIN)])
def test_a_column_may_hold_the_zone(first, name, form):
    time = days(first, 30)
    written({"time": time.strftime("%F %R"), name: time.strftime(form)}, time)
    reads_back(time, zone=None)


@pytest.mark.parametrize("zone", [BERLIN, "Etc/GMT-1"])
@pytest.mark.parametrize("name", ["Time (CET)", "Zeit (MEZ)", "Time (UTC+1)"])
def test_a_clock_change_shows_what_a_zones_name_means(name, zone):
    for time in (days(SPRING, zone=zone), days(AUTUMN, zone=zone)):
        written({name: time.strftime("%F %R")}, time)
        assert "Warning" not in reads_back(time)


def test_a_doubtful_zone_warns_and_one_series_may_overrule_the_file(memg):
    time = days(SUMMER)
    written({"Zeit (MEZ)": time.strftime("%F %R")}, time)
    _, table = follow(memg, "in.csv", "--take", "x=load", "--timezone", BERLIN)
    assert table["time"][0] == "2023-07-14T00:00:00+02:00"
    written({"time": time.strftime("%F %R")}, time, "Times in UTC\n")
    assert "says UTC, but" in reads_back(time, timezone=BERLIN)


@pytest.mark.parametrize("first", ["2023-12-30", SPRING, AUTUMN])
@pytest.mark.parametrize(
    "forms",
    [
        ["%Y%m%d%H"],
        ["%Y%m%d%H%M"],
        ["%y%m%d%H%M"],
        ["%Y%m%d:%H%M"],
        ["%Y%m%dT%H%M%S"],
        ["%Y%m%d", "%H%M"],
        ["%Y%m%d", "%H"],
        ["%F Kl. %H-END"],
        ["%F %H:00-END:00"],
        ["%d.%m.%Y", "%H - END"],
        ["%d.%m.%Y", "%H:00 - END:00"],
        ["%m/%d %T"],
        ["%d.%m. %R"],
        ["%b %d %R"],
        ["%d-%b", "%R"],
    ],
)
def test_spellings_of_a_stamp(forms, first):
    time = days(first)
    texts = [[t.strftime(f).replace("END", f"{(t.hour + 1) % 24:02}") for t in time] for f in forms]
    written(dict(zip(["Fecha", "Time"], texts, strict=False)), time)
    reads_back(time, year=2023)


@pytest.mark.parametrize("form", ["%Y%m%d", "%m/%d "])
def test_hours_1_to_24_end_their_intervals(form):
    time = days("2023-12-30", zone="Etc/GMT-1")
    clock = ":00" * ("/" in form)
    written({"stamp": [f"{t:{form}}{t.hour + 1:02}{clock}" for t in time]}, time)
    reads_back(time, year=2023)


def test_unix_time_is_still_unix_time():
    time = days(SPRING)
    written({"time": [int(t.timestamp()) for t in time]}, time)
    reads_back(time)


def test_a_leap_day_without_a_year_asks_for_one(memg):
    time = days("2020-02-28")
    written({"time": time.strftime("%m/%d %R")}, time)
    _, table = follow(memg, "in.csv", "--take", "x=load", "--timezone", BERLIN)
    assert table["time"][24] == "2020-02-29T00:00:00+01:00"


@pytest.mark.parametrize(
    ("minutes", "late_s"), [(60, (600, 601)), (60, (-200, 200)), (5, (-9, 9)), (15, (899, 900))]
)
def test_stamps_near_their_steps_are_moved_onto_them(minutes, late_s):
    time = days(AUTUMN, minutes)
    late = pd.to_timedelta(np.random.default_rng(1).integers(*late_s, len(time)), "s")
    written({"time": (time.tz_localize(None) + late).strftime("%F %T")}, time)
    reads_back(time)


@pytest.mark.parametrize("name", ["MTU (CET/CEST)", "MTU (CET)"])
@pytest.mark.parametrize("minutes", [60, 15])
@pytest.mark.parametrize("first", [SPRING, AUTUMN])
def test_a_blank_row_may_stand_for_the_skipped_hour(first, minutes, name):
    time = days(first, minutes)
    wall, step = time.tz_localize(None), pd.Timedelta(minutes=minutes)
    skipped = days(first, minutes, None).difference(wall)
    table = pd.concat([pd.DataFrame({"load [kW]": loads(time)}, wall), pd.DataFrame(index=skipped)])
    table = table.sort_index() if len(skipped) else table
    table.index = [f"{t:%d.%m.%Y %R} - {t + step:%d.%m.%Y %R}" for t in table.index]
    table.assign(Currency="EUR").to_csv("in.csv", index_label=name)
    reads_back(time, zone=None)


@pytest.mark.parametrize("overlap", [(20, 40), (27, 40), (20, 27)])
def test_identical_rows_are_dropped_and_differing_ones_stop(overlap):
    time = days(AUTUMN)
    table = written({"time": time.strftime("%F %R")}, time)
    twice = pd.concat([table[: overlap[1]], table[overlap[0] :]], ignore_index=True)
    twice.to_csv("in.csv", index=False)
    assert f"left out {overlap[1] - overlap[0]} row" in reads_back(time)
    twice.iloc[overlap[1] + 2, 1] = 0.5
    twice.to_csv("in.csv", index=False)
    with pytest.raises(InputError, match="is a duplicate"):
        reads_back(time)


def test_an_autumn_hour_of_equal_values_is_not_dropped(memg):
    pd.DataFrame({"time": days(AUTUMN).strftime("%F %R"), "load": 2}).to_csv("in.csv", index=False)
    assert len(import_series("in.csv", {"x": "load"}, timezone=BERLIN)[0]) == 73
    assert len(follow(memg, "in.csv", "--take", "x=load", "--timezone", "UTC+1")[1]) == 73


@pytest.mark.parametrize("first", [SPRING, AUTUMN])
@pytest.mark.parametrize("is_elapsed", [True, False])
@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize(("minutes", "name"), [(60, "Hour"), (30, "Period"), (15, "Nr")])
def test_numbered_slots(first, is_elapsed, base, minutes, name):
    time = days(first, minutes)
    clock = time if is_elapsed else time.tz_localize(None)
    numbers = (clock - clock.normalize()) // pd.Timedelta(minutes=minutes) + base
    written({"Date": time.strftime("%F"), name: numbers}, time)
    reads_back(time)


def test_a_25th_hour_may_stand_in_its_place_and_needs_a_zone_that_has_it():
    time = days("2023-11-05", zone="America/Los_Angeles", count=1)
    written({"Date": time.strftime("%F"), "HE": [1, 2, 25, *range(3, 25)]}, time)
    reads_back(time, zone="America/Los_Angeles")
    with pytest.raises(InputError, match="more slots than that day has in UTC"):
        reads_back(time, zone="UTC")


@pytest.mark.parametrize("first", [SPRING, AUTUMN, "2023-03-24", "2023-10-29"])
@pytest.mark.parametrize("form", ["%F", "%Y%m%d", "%FT%T%z", "end", "utc", "none"])
def test_daily_rows_keep_their_energy_over_a_clock_change(first, form):
    time, fields = pd.date_range(first, periods=4, tz=BERLIN), {}
    if form == "none":
        stamps, fields = ["a", "b", "c"], {"start": first, "interval_minutes": 1440}
    elif form == "end":
        stamps, fields = time[1:].strftime("%F"), {"stamps": "end"}
    else:
        stamps = time[:3].tz_convert("UTC") if form == "utc" else time[:3].strftime(form)
    energy = pd.DataFrame({"Tag": stamps, "e [kWh]": [50, 70, 60]})
    table, _ = import_series(energy, {"x": Take(column="e", **fields)}, timezone=BERLIN)
    assert table["time"].tolist() == [t.isoformat() for t in days(first)]
    assert table["x"].groupby(table["time"].str[:10]).sum().tolist() == approx([50, 70, 60])


def write_epw(time, years, temperature, sun):
    rows = [
        f"{year},{t.month},{t.day},{t.hour + 1},60,?,{air},0,0,0,0,0,0,{ghi}" + ",0" * 21
        for t, year, air, ghi in zip(time, years, temperature, sun, strict=True)
    ]
    head = ["LOCATION,Town,-,DEU,x,1,52.0,13.0,1.0,40.0", *["COMMENTS"] * 7]
    Path("in.epw").write_text("\n".join([*head, *rows, ""]))


@pytest.mark.parametrize(
    ("is_typical", "year", "first"), [(True, None, 2021), (False, None, 2017), (False, 2022, 2022)]
)
def test_a_weather_year_from_july_to_june_keeps_its_months(is_typical, year, first):
    time = pd.date_range("2017-07-01", periods=8760, freq="h")
    write_epw(time, 2010 - time.month if is_typical else time.year, time.month, [0] * 8760)
    table, _ = import_series("in.epw", {"x": "temp_air"}, year=year)
    assert table["time"][0] == f"{first}-07-01T00:00:00+01:00"
    assert table["x"].tolist() == table["time"].str[5:7].astype(int).tolist()


def test_weather_files_codes_are_gaps(memg):
    time = pd.date_range("2020-06-01 10:00", periods=3, freq="h")
    write_epw(time, time.year, [28, 99.9, 30], [9999, 9999, 300])
    _, table = follow(
        memg, "in.epw", "--take", "x=temp_air", "--take", "y=ghi", flag="--fill", choice=2
    )
    assert table[["x", "y"]].to_numpy().tolist() == [[28, 300], [29, 300], [30, 300]]
    rows = [f"01/01/1988,0{hour}:00,{ghi}" for hour, ghi in enumerate([2, -9900, 4], 1)]
    head = ["1,Town,NC,-5,36,-79,273", "Date (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2)"]
    Path("tmy.csv").write_text("\n".join([*head, *rows]))
    assert follow(memg, "tmy.csv", "--take", "x=ghi", choice=2)[1]["x"].tolist() == [2, 3, 4]


@pytest.mark.parametrize("unit", ["seconds", "milliseconds", "spreadsheet days"])
def test_a_header_makes_counted_times_ends_too(unit):
    time = days(SUMMER, zone="UTC")[5:-5]
    ends_s = np.array([moment.timestamp() for moment in time], int) + 3600
    counts = {"seconds": ends_s, "milliseconds": 1000 * ends_s}.get(unit, ends_s / 86400 + 25569)
    written({"end_time": counts}, time)
    reads_back(time, "UTC")


def test_since_and_until_are_on_the_clock_of_the_result():
    time = days(SUMMER, zone="UTC")
    written({"time": time.tz_localize(None)}, time)
    take, day = {"x": Take(column="load", timezone="UTC")}, "2023-07-15"
    table, _ = import_series("in.csv", take, timezone=BERLIN, since=day, until="2023-07-16")
    assert table["time"][0] == f"{day}T00:00:00+02:00"
    assert table["x"].to_numpy() == approx(loads(time)[22:46])


@pytest.mark.parametrize("moment", ["20230715", "2023-07-15T00:00+02:00", "2023-07-15 00:00Z", ""])
def test_a_moment_that_would_be_misread_is_refused(moment):
    time = days(SUMMER)
    written({"time": time}, time)
    with pytest.raises(InputError, match="start: should be like"):
        reads_back(time, start=moment)
    with pytest.raises(InputError, match="until: should be like"):
        import_series("in.csv", {"x": "load"}, until=moment or " ")


def test_a_take_from_an_unknown_file_names_the_sources():
    time = days(SUMMER)
    written({"time": time}, time)
    with pytest.raises(InputError, match=r"'im.csv' is none of the sources.*in\.csv"):
        reads_back(time, file="im.csv")


def test_one_stray_stamp_does_not_move_the_summer():
    file = CASES / "files/one-stray-stamp.csv"
    takes = {"x": Take(column="Use kWh", date_order="mdy")}
    table, _ = import_series(file, takes, timezone="America/Chicago", step_minutes=60)
    assert table.loc[table["x"] == 8, "time"].str[11:16].tolist() == ["18:00"] * 3


@pytest.mark.parametrize("first", [SPRING, AUTUMN])
def test_the_moment_of_a_change_may_be_stamped_on_the_old_clock(first):
    time = days(first, 15)
    wall = time.tz_localize(None).to_numpy(copy=True)
    row = np.flatnonzero(np.diff(wall) != np.timedelta64(15, "m"))[0] + 1
    wall[row] = wall[row - 1] + np.timedelta64(15, "m")
    written({"time": wall}, time)
    assert "wrong side of a clock change" in reads_back(time)


def test_one_row_too_many_at_a_change_proposes_no_fixed_offset():
    time = days(SPRING, 15)
    written({"time": time.strftime("%F %R")}, time)
    Path("in.csv").write_text(Path("in.csv").read_text() + "2023-03-26 02:00,5\n")
    with pytest.raises(InputError, match=r"but for this row; correct it$"):
        reads_back(time)


def test_a_zone_that_contradicts_each_rows_offset_is_not_ignored():
    time = days(SUMMER, zone="UTC")
    written({"time": time}, time)
    with pytest.raises(InputError, match="leave out --timezone x:Asia/Tokyo"):
        reads_back(time, timezone="Asia/Tokyo")


def test_a_zone_that_may_not_be_the_sites_stops_it(memg):
    time = days(SUMMER, zone="America/New_York")
    written({"time (EST)": time.strftime("%F %R")}, time)
    words = ("in.csv", "--take", "x=load", "--timezone", "America/New_York")
    assert run_import(memg, *words)[1] is None
    firsts = [follow(memg, *words, choice=choice)[1]["time"][0][11:] for choice in (0, 1)]
    assert firsts == ["00:00:00-04:00", "01:00:00-04:00"]


@pytest.fixture
def read_report(memg):
    return ReportReader(memg)


@pytest.mark.parametrize(
    ("above", "header", "first"),
    [
        ("NASA/POWER in LST, Longitude -31.2", "YEAR;MO;DY;HR;MN", "06-18 05"),
        ("Local standard time", "#YY;MM;DD;hh;mm", "06-18 02"),
        ("Salt Lake City, UT", "Jahr;Monat;Tag;Stunde;Minute", "06-18 01"),
    ],
)
def test_dates_in_parts_on_a_local_clock(read_report, above, header, first):
    rows = [(2024, 6, 18, 3 + half // 2, 30 * (half % 2), PROFILE[half]) for half in range(4)]
    assert read_report(lines(above, f"{header};v [kW]", *rows), "v") == (first, PROFILE[:4])


@pytest.mark.parametrize(("hour_from", "minutes"), [(0, (0, 30)), (1, (0, 30)), (1, (30, 60))])
def test_a_date_with_an_hour_and_a_minute(read_report, hour_from, minutes):
    rows = [("2024-06-18", h + hour_from, m, PROFILE[h]) for h in range(24) for m in minutes]
    assert read_report(lines("Date;Hour;Minute;v [kW]", *rows), "v", *HOURLY) == (
        "06-17 22",
        PROFILE,
    )


@pytest.mark.parametrize(("above", "name"), [("Times in IST", "t"), ("Report", "Time (IST)")])
def test_a_zone_of_several_meanings_is_asked_about_unless_it_is_the_sites(
    memg, read_report, above, name
):
    text = lines(above, f"{name};v", "2024-06-18 03:00;1", "2024-06-18 04:00;2")
    assert seen(*follow(memg, *command(text, "v"), choice=1)) == ("06-18 02", [1, 2])
    assert read_report(text, "v", "--timezone", "Asia/Jerusalem") == ("06-18 00", [1, 2])
    assert "Warning" not in read_report.said


def test_a_spreadsheets_day_numbers_join_their_clocks(read_report):
    for header, clocks in (("Time", ("3:00", "3:30")), ("Hour;Minute", ("3.0;0.0", "3.0;30.0"))):
        rows = zip((45461, 45461), clocks, (2, 4), strict=True)
        assert read_report(lines(f"Date;{header};v [kW]", *rows), "v") == ("06-18 01", [2, 4])


def test_values_of_eight_digits_are_no_dates(read_report):
    text = lines("row;v [J]", "0;36000000", "1;72000000", "2;3600000")
    assert read_report(text, "v", "--start", "2024-06-18")[1] == approx([10, 20, 1])


def test_an_unknown_zone_is_asked_about_and_a_german_word_is_not(read_report):
    for above, is_questioned in (("Time zone: Arabian", True), ("Zeit IST-Werte", False)):
        read_report(lines(above, "t;v", "2024-06-18 03:00;1", "2024-06-18 04:00;2"), "v")
        assert ("--timezone x:Europe/Berlin" in read_report.said) == is_questioned


def day_rows(labels, *rows, above="Report", date="Date"):
    return lines(above, [date, *labels], *rows)


@pytest.mark.parametrize(
    ("above", "cells", "first"),
    [("Times in UTC", 24, "03-31 00"), ("Times in CET", 24, "03-30 23"), ("CET", 23, "03-30 23")],
)
def test_a_days_cells_follow_the_zone_above_them(read_report, above, cells, first):
    text = day_rows(range(1, 25), ["2024-03-31", *PROFILE[:cells]], above=above)
    assert read_report(text, "value") == (first, PROFILE[:cells])


@pytest.mark.parametrize("first", ["2024-06-18", "2024-03-29", "2024-10-25"])
@pytest.mark.parametrize("layout", ["a day in each row", "oldest first", "newest first"])
def test_gas_days_run_into_the_next_date(read_report, first, layout):
    edges = pd.date_range(f"{first} 06:00", periods=4, tz="Europe/Berlin")
    time = pd.date_range(edges[0], edges[-1], freq="h", inclusive="left")
    dates = (time.tz_localize(None) - pd.Timedelta(hours=6)).date
    values = pd.Series((PROFILE * 4)[: len(time)])
    if layout == "a day in each row":
        rows = ([day, *cells] for day, cells in values.groupby(dates))
        text = day_rows(time[:24].strftime("%H:%M"), *rows, date="Gas day")
    else:
        rows = list(zip(dates, time.strftime("%H:%M"), values, strict=True))
        text = lines("Gas day;Time;value", *rows[:: 1 if layout == "oldest first" else -1])
    assert read_report(text, "value") == (f"{time[0].tz_convert('UTC'):%m-%d %H}", values.tolist())


def test_a_gas_days_numbered_hours_are_asked_about(memg):
    text = lines("Gas day;Hour;v", *(("2024-06-18", h + 1, v) for h, v in enumerate(PROFILE)))
    assert seen(*follow(memg, *command(text, "v"))) == ("06-18 04", PROFILE)


def test_a_day_that_begins_in_the_evening_asks_for_its_start(memg):
    rows = (("2024-06-18", f"{(23 + hour) % 24}:00", value) for hour, value in enumerate(PROFILE))
    arguments = command(lines("Day;Time;v", *rows), "v")
    assert seen(*follow(memg, *arguments, value="2024-06-17T23:00")) == ("06-17 21", PROFILE)
