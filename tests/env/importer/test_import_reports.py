"""Reports of weather services, markets and gas meters, and columns that invite a misreading."""

from pathlib import Path

import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from remedies import follow, run_import

BERLIN = ("--timezone", "Europe/Berlin")
HOURLY = ("--step-minutes", "60")
DAY = [1 + hour * 7 % 11 for hour in range(24)]


def lines(*rows):
    return "\n".join(row if isinstance(row, str) else ";".join(map(str, row)) for row in rows)


def command(text, column, *flags):
    Path("in").write_text(text, "utf-8")
    return "in", "--take", f"x={column}", *BERLIN, *flags


def seen(run, table):
    """The first hour in UTC, and the values."""
    assert run.code == 0, run.err
    return f"{pd.Timestamp(table['time'][0]).tz_convert('UTC'):%m-%d %H}", table["x"].tolist()


@pytest.fixture
def read(memg):
    def run(*arguments):
        done, table = run_import(memg, *command(*arguments))
        run.said = done.err + done.out
        return seen(done, table) if done.code == 0 else None

    return run


STATION = """# HH = hour (division 05 runs from 04.00 UT to 5.00 UT)
# T = temperature (in 0.1 degrees Celsius)
# TS = soil temperature (0.1 m deep)
# STN,YYYYMMDD,HH,T,TS
#
1,20240617,24,164,12
1,20240618,1,134,13"""


def test_a_header_in_a_comment_and_tenths_above_it(read):
    assert read(STATION, "T") == ("06-17 23", [16.4, 13.4])
    assert read(STATION, "T", "--scale", "0.1")[1] == [16.4, 13.4]
    assert read(STATION, "TS")[1] == [12, 13]
    assert "Warning" not in read.said
    assert read(STATION, "T", "--scale", "-1")[1] == [-16.4, -13.4]
    assert read(STATION, "T", "--scale", "2")[1] == [328, 268]
    assert "contradicts --scale" in read.said


def test_tenths_that_name_no_column_are_a_doubt(memg):
    text = lines("Werte in Zehntel Grad", "t;v", "2024-06-18 00:00;55", "2024-06-18 01:00;60")
    assert seen(*follow(memg, *command(text, "v")))[1] == [5.5, 6]
    assert seen(*follow(memg, *command(text, "v"), choice=1))[1] == [55, 60]


@pytest.mark.parametrize(
    ("above", "header", "first"),
    [
        ("NASA/POWER in LST, Longitude -31.2", "YEAR;MO;DY;HR;MN", "06-18 05"),
        ("Local standard time", "#YY;MM;DD;hh;mm", "06-18 02"),
        ("Salt Lake City, UT", "Jahr;Monat;Tag;Stunde;Minute", "06-18 01"),
    ],
)
def test_dates_in_parts_on_a_local_clock(read, above, header, first):
    rows = [(2024, 6, 18, 3 + half // 2, 30 * (half % 2), DAY[half]) for half in range(4)]
    assert read(lines(above, f"{header};v [kW]", *rows), "v") == (first, DAY[:4])


@pytest.mark.parametrize(("hour_from", "minutes"), [(0, (0, 30)), (1, (0, 30)), (1, (30, 60))])
def test_a_date_with_an_hour_and_a_minute(read, hour_from, minutes):
    rows = [("2024-06-18", h + hour_from, m, DAY[h]) for h in range(24) for m in minutes]
    assert read(lines("Date;Hour;Minute;v [kW]", *rows), "v", *HOURLY) == ("06-17 22", DAY)


@pytest.mark.parametrize(("above", "name"), [("Times in IST", "t"), ("Report", "Time (IST)")])
def test_a_zone_of_several_meanings_is_a_doubt_unless_it_is_the_sites(memg, read, above, name):
    text = lines(above, f"{name};v", "2024-06-18 03:00;1", "2024-06-18 04:00;2")
    assert seen(*follow(memg, *command(text, "v"), choice=1)) == ("06-18 02", [1, 2])
    assert read(text, "v", "--timezone", "Asia/Jerusalem") == ("06-18 00", [1, 2])
    assert "Warning" not in read.said


def test_a_spreadsheets_day_numbers_join_their_clocks(read):
    for header, clocks in (("Time", ("3:00", "3:30")), ("Hour;Minute", ("3.0;0.0", "3.0;30.0"))):
        rows = zip((45461, 45461), clocks, (2, 4), strict=True)
        assert read(lines(f"Date;{header};v [kW]", *rows), "v") == ("06-18 01", [2, 4])


def test_values_of_eight_digits_are_no_dates(read):
    text = lines("row;v [J]", "0;36000000", "1;72000000", "2;3600000")
    assert read(text, "v", "--start", "2024-06-18")[1] == approx([10, 20, 1])


def test_an_unknown_zone_is_a_doubt_and_a_german_word_is_not(read):
    for above, is_doubted in (("Time zone: Arabian", True), ("Zeit IST-Werte", False)):
        read(lines(above, "t;v", "2024-06-18 03:00;1", "2024-06-18 04:00;2"), "v")
        assert ("--timezone x:Europe/Berlin" in read.said) == is_doubted


def report(title, values):
    header = ["", *range(1, len(values) + 1), ""]
    return lines(title, "", header, ["Price (EUR/MWh)", *values], ["Volume (MWh)", *values])


@pytest.mark.parametrize(
    ("day", "first", "count"),
    [("18/06", "06-17 22", 24), ("31/03", "03-30 23", 23), ("27/10", "10-26 22", 25)],
)
def test_series_in_rows_take_the_day_from_the_title(read, day, first, count):
    values = [*DAY, 5][:count]
    text = report(f"Market;Issued: 17/01/2024 - 13:23;;{day}/2024", values)
    assert read(text, "Price") == (first, approx([value / 1000 for value in values]))


@pytest.mark.parametrize("title", ["Market", "17/06/2024;18/06/2024", "Issued;17/06/2024"])
def test_a_title_that_leaves_the_day_open_stops_it(memg, title):
    text = report(title, [value for value in DAY for _ in range(4)])
    found = seen(*follow(memg, *command(text, "Volume", *HOURLY), value="2024-06-18"))
    assert found == ("06-17 22", [4000 * value for value in DAY])


def market(*series):
    text = "".join(
        f"<TimeSeries>{codes}<Period><timeInterval><start>2024-06-18T0{hour}:00Z</start>"
        f"<end>2024-06-18T0{hour + 4}:00Z</end></timeInterval><resolution>PT{step}M</resolution>"
        + "".join(f"<Point><position>{p}</position><{tag}>{v}</{tag}></Point>" for p, v in points)
        + "</Period></TimeSeries>"
        for codes, hour, step, tag, points in series
    )
    return f'<?xml version="1.0"?><GL_MarketDocument>{text}</GL_MarketDocument>'


def test_entsoes_omitted_points_repeat_or_are_gaps_by_the_curve_type(read):
    codes = "<price_Measure_Unit.name>MWH</price_Measure_Unit.name><curveType>A03</curveType>"
    text = market(
        (codes, 0, 60, "price.amount", [(1, 10), (3, 30)]),
        (codes, 4, 30, "price.amount", [(1, 40), (2, 60)]),
    )
    found = read(text, "price", *HOURLY)
    assert found == ("06-18 00", [0.01, 0.01, 0.03, 0.03, 0.05, 0.06, 0.06, 0.06])
    assert read(text.replace("A03", "A01"), "price") is None
    assert "--fill" in read.said


def test_entsoes_periods_may_alternate_in_resolution(read):
    text = market(("", 0, 60, "quantity", [(1, 1)]), ("", 4, 15, "quantity", [(1, 2)]))
    third = market(("", 0, 60, "quantity", [(1, 3)])).replace("T00", "T08").replace("T04", "T12")
    text = text.replace("</GL_MarketDocument>", third[third.index("<TimeSeries>") :])
    text = text.replace("<Period>", "<curveType>A03</curveType><Period>")
    assert read(text, "quantity", "--unit", "kW")[1] == [1] * 16 + [2] * 16 + [3] * 16


def test_an_acknowledgement_gives_its_reason(read):
    reason = "<Reason><code>999</code><text>No matching data found</text></Reason>"
    read(f"<Acknowledgement_MarketDocument>{reason}</Acknowledgement_MarketDocument>", "price")
    assert "it says: No matching data found" in read.said


def test_entsoes_series_go_by_the_codes_that_differ(read):
    codes = "<quantity_Measure_Unit.name>MAW</quantity_Measure_Unit.name><psrType>{}</psrType>"
    kinds = (("B16", 1), ("B19", 2))
    text = market(*((codes.format(k), 0, 240, "quantity", [(1, mw)]) for k, mw in kinds))
    assert read(text, "B19")[1] == [2000] * 4
    for old, new, cause in (
        ("<position>1", "<position>2", "outside their period"),
        ("PT240M", "P1Y", "only steps of minutes or hours"),
        ("00:00Z", "00:00", "no time in UTC"),
        ("?><GL", "?><!DOCTYPE x><GL", "DTD"),
    ):
        assert read(text.replace(old, new), "B19") is None
        assert cause in read.said


def days(labels, *rows, above="Report", date="Date"):
    return lines(above, [date, *labels], *rows)


@pytest.mark.parametrize(("word", "count"), [("Meter ", 2), ("Óra ", 2), ("X", 1)])
def test_numbered_columns_of_daily_values_are_a_doubt(memg, word, count):
    rows = ([f"2024-06-{18 + day}", *DAY] for day in range(count))
    text = days([f"{word}{n + 1}" for n in range(24)], *rows)
    found = follow(memg, *command(text, f"{word}1", "--unit", "kWh"), flag="--take")
    assert seen(*found) == ("06-17 22", DAY * count)


@pytest.mark.parametrize("label", ["Stunde {1}", "H{1:02}", "{1}", "{0:02}:00", "{1:02}:00"])
@pytest.mark.parametrize("way", [1, -1])
def test_hour_columns_may_run_either_way(read, label, way):
    labels = [label.format(hour, hour + 1) for hour in range(24)]
    assert read(days(labels[::way], ["2024-06-18", *DAY[::way]]), "value") == ("06-17 22", DAY)


@pytest.mark.parametrize(
    ("above", "cells", "first"),
    [("Times in UTC", 24, "03-31 00"), ("Times in CET", 24, "03-30 23"), ("CET", 23, "03-30 23")],
)
def test_a_days_cells_follow_the_zone_above_them(read, above, cells, first):
    text = days(range(1, 25), ["2024-03-31", *DAY[:cells]], above=above)
    assert read(text, "value") == (first, DAY[:cells])


@pytest.mark.parametrize("first", ["2024-06-18", "2024-03-29", "2024-10-25"])
@pytest.mark.parametrize("layout", ["a day in each row", "oldest first", "newest first"])
def test_gas_days_run_into_the_next_date(read, first, layout):
    edges = pd.date_range(f"{first} 06:00", periods=4, tz="Europe/Berlin")
    time = pd.date_range(edges[0], edges[-1], freq="h", inclusive="left")
    dates = (time.tz_localize(None) - pd.Timedelta(hours=6)).date
    values = pd.Series((DAY * 4)[: len(time)])
    if layout == "a day in each row":
        rows = ([day, *cells] for day, cells in values.groupby(dates))
        text = days(time[:24].strftime("%H:%M"), *rows, date="Gas day")
    else:
        rows = list(zip(dates, time.strftime("%H:%M"), values, strict=True))
        text = lines("Gas day;Time;value", *rows[:: 1 if layout == "oldest first" else -1])
    assert read(text, "value") == (f"{time[0].tz_convert('UTC'):%m-%d %H}", values.tolist())


def test_a_gas_days_numbered_hours_are_a_doubt(memg):
    text = lines("Gas day;Hour;v", *(("2024-06-18", h + 1, v) for h, v in enumerate(DAY)))
    assert seen(*follow(memg, *command(text, "v"))) == ("06-18 04", DAY)


def test_late_labels_that_may_be_ends_ask_for_ranges(read):
    hours, row = [hour % 24 for hour in range(7, 31)], ["2024-06-18", *DAY]
    assert read(days([f"{hour:02}:00" for hour in hours], row), "value") is None
    assert "such as 06:00-07:00" in read.said
    ranges = [f"{(hour - 1) % 24:02}:00-{hour:02}:00" for hour in hours]
    assert read(days(ranges, row), "value") == ("06-18 04", DAY)


def test_a_day_that_begins_in_the_evening_asks_for_its_start(memg):
    rows = (("2024-06-18", f"{(23 + hour) % 24}:00", value) for hour, value in enumerate(DAY))
    arguments = command(lines("Day;Time;v", *rows), "v")
    assert seen(*follow(memg, *arguments, value="2024-06-17T23:00")) == ("06-17 21", DAY)
