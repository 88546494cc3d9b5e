"""Finding the table in files of many layouts."""

import json
import re
import shlex
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pvlib
import pytest
from pytest import approx  # noqa: PT013

from folders import CASES
from memg_env import InputError, Take, import_series
from memg_env.importer.formats.files import read_sheet
from remedies import follow, run_import
from reports import HOURLY, PROFILE, ReportReader, command, lines, seen

FILES = CASES / "files"
BERLIN = "Europe/Berlin"
T0, T1, T2 = (f"2024-06-18 0{hour}:00" for hour in range(3))


@pytest.fixture
def read(tmp_path):
    def run(text, column, zone="UTC", step=60, **fields):
        (tmp_path / "in").write_text(text if isinstance(text, str) else json.dumps(text), "utf-8")
        takes = {"x": Take(column=column, **fields)}
        table, run.notes = import_series(tmp_path / "in", takes, timezone=zone, step_minutes=step)
        run.first = table["time"][0]
        return table["x"].tolist()

    return run


@pytest.mark.parametrize(
    ("command", "steps", "first_utc", "total_kwh"),
    [
        ("wide-preamble.csv Valeur --unit W", 48, "05-12 22", 63.2485),
        (
            "daily-blocks.csv 'Delivered (kWh)' --timezone America/Los_Angeles",
            48,
            "05-13 07",
            22.32,
        ),
        ("day-per-row.csv 00:00-00:15 --unit kWh --timezone Europe/Rome", 72, "05-12 22", 134.651),
        ("nem12.csv E1 --timezone UTC+10", 72, "05-12 14", 71.595),
        ("nem12.csv E1 --timezone Australia/Perth", 72, "05-12 14", 71.595),
        ("same-name-twice.csv '#1 Usage' --timezone America/Chicago", 48, "05-13 05", 92.14),
        ("same-name-twice.csv '#2 Usage' --timezone America/Chicago", 48, "05-13 05", 92.14),
        ("names-above-units.csv Ac.Power --timezone Europe/Berlin", 24, "05-12 22", 73.596333),
        ("portal.json value --unit Wh --timezone Europe/Berlin", 48, "05-12 22", 86.782),
        ("portal.json value --timezone Europe/Berlin", 48, "05-12 22", 86.782),
    ],
)
def test_exports_give_their_known_totals(memg, command, steps, first_utc, total_kwh):
    file, column, *flags = shlex.split(f"{command} --step-minutes 60")
    run, table = run_import(memg, FILES / file, "--take", f"electric={column}", *flags)
    assert run.code == 0, run.err
    assert pd.Timestamp(table["time"][0]) == pd.Timestamp(f"2024-{first_utc}:00Z")
    assert (len(table), table["electric"].sum()) == (steps, approx(total_kwh))


@pytest.mark.parametrize(
    ("head", "column", "values"),
    [
        ("Meter;From;To;Unit\n12345678901;01/06/2024;30/06/2024;x\nWhen;a;b", "b", [2, 4]),
        ("From;To\n2024-06-01;2024-06-30\nWhen;a;b", "a", [1, 3]),
        (";Roof;Barn\nWhen;P;P\n;[MW];[MW]", "Barn P", [2e3, 4e3]),
        ("When;Import;Export\nTime;kWh;kWh", "Export", [2, 4]),
        (";a;b\n;Analog;Analog\n;Mean;Mean\nyyyy-mm-dd;W;MW", "a", [0.001, 0.003]),
        ("TIMESTAMP;a;b\nTS;W;MW\n;Avg;Avg", "b", [2e3, 4e3]),
        ("Site;Mill\nWhen;a;b\n;W;MW", "b", [2e3, 4e3]),
        ("Site;Mill;North\nWhen;a;b", "b", [2, 4]),
        ("When;a [W];a [W]", "#2 a", [0.002, 0.004]),
    ],
)
def test_headers_are_found_and_joined(read, head, column, values):
    assert read(f"{head}\n{T0};1;2\n{T1};3;4", column) == approx(values)


def test_each_name_that_is_offered_for_twin_columns_works_with_its_own_unit(read):
    text = f"When,Use,Unit,Use,Unit\n{T0},1,kWh,2000,Wh\n{T1},3,kWh,4000,Wh"
    with pytest.raises(InputError, match="appears 2 times") as error:
        read(text, "use")
    offered = re.findall("'(#.*?)'", str(error.value))
    assert [read(text, name) for name in offered] == [[1, 3], [2, 4]]


def test_tables_side_by_side_keep_their_own_times(read):
    assert read(f"Time,kW,Time,kW\n{T0},1,{T1},5\n{T1},2,{T2},6\n{T2},3,,", "#2 kW") == [5, 6]
    assert read.first == "2024-06-18T01:00:00+00:00"


@pytest.mark.parametrize("form", ["{label}\nZeit;kW\n{rows}", "Zeit;kW\n{label}\n{rows}", None])
@pytest.mark.parametrize("has_dates", [True, False])
def test_blocks_are_chosen_by_their_label(memg, form, has_dates):
    blocks = [
        (form or "{label}\n{rows}").format(
            label=f"{way} {day}.06.2024",
            rows="\n".join(
                f"{f'{day}.06.2024 ' * has_dates}{h:02}:00;{sign * (day + h)}" for h in range(24)
            ),
        )
        for day in (18, 19)
        for way, sign in (("Bezug", 1), ("Lieferung", -1))
    ]
    Path("in.csv").write_text("Werk 7\n" + "Zeit;kW\n" * (not form) + "\nSumme;9\n".join(blocks))
    _, table = follow(memg, "in.csv", "--take", "x=kW", "--timezone", "UTC", flag="--where")
    assert table["x"].abs().tolist() == [day + h for day in (18, 19) for h in range(24)]
    assert table["time"][0] == "2024-06-18T00:00:00+00:00"


def test_blocks_may_order_their_columns_differently(read):
    assert read(f"t,a,b\n{T0},1,7\nt,b,a\n{T1},8,2\n{T2},9,3", "a") == [1, 2, 3]


@pytest.mark.parametrize("row", ["error,offline", "offline"])
def test_a_broken_row_begins_no_block(read, row):
    with pytest.raises(InputError, match="line 3"):
        read(f"time,a\n{T0},1\n{row}\n{T1},2\n{T2},3", "a")


def clock(minutes):
    return f"{minutes // 60:02}:{minutes % 60:02}"


LABELS = {
    "starts": lambda i, step: clock(i * step),
    "ends": lambda i, step: clock((i + 1) * step),
    "ends at 00:00": lambda i, step: clock((i + 1) * step % 1440),
    "ranges": lambda i, step: f"{clock(i * step)} - {clock((i + 1) * step)}",
    "am and pm": lambda i, step: f"{pd.Timestamp(i * step * 60, unit='s'):%I:%M %p}",
    "numbers": lambda i, step: f"{i + 1}",
    "words": lambda i, step: f"Periodo {i + 1:02}",
}


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize(
    ("first", "zone", "step"),
    [
        ("2024-03-30", BERLIN, 15),
        ("2024-10-26", "Europe/London", 30),
        ("2024-11-02", "EST5EDT", 60),
    ],
)
def test_a_day_in_each_row_counts_its_cells_from_midnight(read, labels, first, zone, step):
    edges = pd.date_range(first, periods=4, tz=zone)
    time = pd.date_range(edges[0], edges[-1], freq=f"{step}min", inclusive="left")
    rows = [["Meter", "Day", *(LABELS[labels](i, step) for i in range(1440 // step))]]
    for day, values in pd.Series(np.arange(len(time)) + 1).groupby(time.date):
        rows.append(["A7", day, *values])
    text = "Report\n" + "\n".join(";".join(map(str, row)) for row in rows)
    kw = read(text, "value", zone, step, cumulative=False, unit="kW")
    assert kw == list(range(1, len(time) + 1))
    assert read.first == time[0].isoformat()


HOURS = list(range(1, 26))
TWICE = [clock(60 * hour) for hour in (0, 1, 2, *range(2, 24))]


@pytest.mark.parametrize(
    ("day", "labels", "cells"),
    [
        ("03-31", HOURS[:24], [1, 2, "", *HOURS[2:23]]),
        ("03-31", HOURS[:24], [1, 2, 0, *HOURS[2:23]]),
        ("03-31", HOURS, [*HOURS[:23], 0, 0]),
        ("03-31", TWICE, [1, 2, "", "", *HOURS[2:23]]),
        ("06-18", HOURS, [*HOURS[:24], 0]),
        ("06-18", TWICE, [1, 2, 3, "", *HOURS[3:24]]),
        ("10-27", HOURS, HOURS),
        ("10-27", TWICE, HOURS),
        ("10-27", [1, 2, "3A", "3B", *HOURS[3:24]], HOURS),
    ],
)
def test_spare_cells_of_a_day_may_be_blank_or_zero(read, day, labels, cells):
    text = "\n".join(",".join(map(str, row)) for row in (["Day", *labels], [f"2024-{day}", *cells]))
    assert read(text, "value", BERLIN) == [cell for cell in cells if cell]
    assert any("zeros are taken" in note for note in read.notes) == (day == "03-31" and 0 in cells)


def test_a_full_row_on_a_short_day_asks_for_the_zone(memg):
    cells = ",".join(map(str, HOURS[:24]))
    Path("in.csv").write_text(f"Day,{cells}\n2024-03-31,{cells}")
    _, table = follow(memg, "in.csv", "--take", "x=value", "--timezone", BERLIN, value="UTC+1")
    assert table["x"].tolist() == HOURS[:24]


def test_qualities_and_totals_beside_a_days_cells_stay_apart(read):
    header = (
        "Day,Way," + "".join(f"{clock(60 * h)},{clock(60 * h)} Q," for h in range(24)) + "Total"
    )
    rows = [
        f"2024-06-{day},{way}," + f"{value},A," * 24 + f"{24 * value}"
        for day in (18, 19)
        for way, value in (("in", day), ("out", 1))
    ]
    text, fields = "\n".join([header, *rows]), {"where": {"Way": "in"}, "unit": "kWh"}
    assert read(text, "value", **fields) == read(text, "Total", **fields) == [18] * 24 + [19] * 24


DAY = ",".join(str(1 + hour % 3) for hour in range(24))


@pytest.mark.parametrize(
    ("text", "where"),
    [
        (f"2024-06-18,{DAY}", {}),
        ("Date," + ",".join(clock(60 * h) for h in range(24)) + f"\n45461,{DAY}", {}),
        ("Year,Month,Day," + ",".join(f"h{h}" for h in HOURS[:24]) + f"\n2024,6,18,{DAY}", {}),
        ("Jour," + ",".join(f"{h}h-{h + 1}h" for h in range(24)) + f"\n18.06.2024,{DAY}", {}),
        ("Day," + ",".join(f"{h}:01-{h + 1}:00" for h in range(24)) + f"\n2024-06-18,{DAY}", {}),
        (
            "".join(
                f"{way}\nDay,{','.join(map(str, HOURS[:24]))}\n2024-06-18,{cells}\n"
                for way, cells in (("In", DAY[::-1]), ("Out", DAY))
            ),
            {"block": "Out"},
        ),
    ],
)
def test_other_ways_of_writing_a_day_in_a_row(read, text, where):
    assert read(text, "value", where=where) == [1, 2, 3] * 8
    assert read.first == "2024-06-18T00:00:00+00:00"


def test_rows_may_cover_a_part_of_a_day(read):
    assert read("Day,06:00,07:00,08:00,09:00\n2024-06-18,4,2,3,1", "value") == [4, 2, 3, 1]
    assert read.first == "2024-06-18T06:00:00+00:00"


def test_each_block_keeps_the_unit_of_its_label(read):
    assert read(f"Unit: Wh\nt,v\n{T0},1000\n{T1},2000\nUnit: kWh\nt,v\n{T2},3", "v") == [1, 2, 3]


def test_numbered_meters_are_not_hours(read):
    names, cells = ",".join(f"P{n}" for n in HOURS[:24]), ",".join(map(str, HOURS[:24]))
    assert read(f"time,{names}\n{T0},{cells}\n{T1},{cells}", "P8") == [8, 8]
    daily = f"date,{names}\n2024-06-18,{cells}\n2024-06-19,{cells}".replace("P", "Meter ")
    assert read(daily, "Meter 8", unit="kW") == [8] * 48
    rows = "".join(f"\n2024-06-18,{hour},{cells}" for hour in range(24))
    assert read(f"date,hour,{names}{rows}", "P8") == [8] * 24


def nem12_day(day, value, count, flag="A", updated=""):
    return f"300,202401{day}," + f"{value}," * count + f"{flag},,,{updated},"


NEM12 = [
    "100,NEM12,202402010000,A,B",
    "200,NMI1,E1,1,E1,N1,7,Wh,30,",
    nem12_day(15, 500, 48, updated="20240120000000"),
    nem12_day(15, 999, 48, updated="20240116000000"),
    "200,NMI1,E1,1,E1,N1,7,KWH,5,",
    nem12_day(16, 0.25, 288, "S14"),
    "200,NMI2,E1,1,E1,N1,8,MWH,15,",
    nem12_day(15, 0.001, 96, "V"),
    "400,1,4,A,,",
    "400,5,8,N,,",
    "400,9,96,A,,",
    "900",
]


def test_nem12_keeps_meters_units_lengths_and_null_data_apart(read):
    text = "\n".join(NEM12)
    assert read(text, "NMI1 E1", "Australia/Sydney") == approx([1] * 24 + [3] * 24)
    assert read.first == "2024-01-15T01:00:00+11:00"
    assert any("288 values" in note and "estimates" in note for note in read.notes)
    with pytest.raises(InputError, match=r"name one of 'NMI1 E1 \[kWh\]', 'NMI2 E1 \[kWh\]'"):
        read(text, "E1")
    with pytest.raises(InputError, match=r"line 8: .*--fill"):
        read(text, "NMI2 E1 [kWh]")
    assert read(text, "NMI2 E1", fill="zero") == approx([4, 0] + [4] * 22)
    with pytest.raises(InputError, match=r"line 3: .*should have 96 values"):
        read(text.replace("Wh,30", "Wh,15"), "NMI1 E1")


RECORDS = [{"at": T0, "v": 1000}, {"at": T1, "v": 2000}]


@pytest.mark.parametrize(
    ("document", "column"),
    [
        ({"unit": "Wh", "data": RECORDS, "tags": ["a"]}, "v"),
        ({"meta": {"uom": "Wh"}, "data": {"items": RECORDS}}, "v"),
        ({"days": [{"unit": "Wh", "hours": [record]} for record in RECORDS]}, "v"),
        ({"in": {"unit": "W", "l": RECORDS}, "out": {"unit": "MW", "l": RECORDS}}, "in.l.v"),
        ({"hourly_units": {"v": "W"}, "hourly": {"time": [T0, T1], "v": [1e3, 2e3]}}, "v"),
        ({"columns": ["time", "v"], "data": [[T0, 1], [T1, 2]]}, "v"),
        ({"series": [[1718668800000, 1], [1718672400000, 2]]}, "value"),
        ({"result": {"watts": {T0: 1, T1: 2}}}, "watts"),
        ({"time": {"0": T0, "1": T1}, "v": {"0": 1, "1": 2}}, "v"),
        ({"columns": ["v"], "index": [T0, T1], "data": [[1], [2]]}, "v"),
        ({"unix": [1718668800, 1718672400], "kinds": [{"name": "sun", "data": [1, 2]}]}, "data"),
        ([{"at": t, "use": {"kw": v}, "flags": ["ok"]} for t, v in ((T0, 1), (T1, 2))], "kw"),
        (f'{{"at": "{T0}", "v": 1}}\n{{"v": 2, "at": "{T1}"}}\n', "v"),
    ],
)
def test_json_of_many_shapes(read, document, column):
    assert read(document, column) == [1, 2]
    assert read.first == "2024-06-18T00:00:00+00:00"


def test_json_passes_on_the_zone_beside_its_records(tmp_path, read):
    read({"timezone": "Asia/Tokyo", "data": RECORDS}, "v")
    assert read.first == "2024-06-17T15:00:00+00:00"
    (tmp_path / "in").write_text(json.dumps({"timeZone": "Asia/Tokyo", "data": RECORDS}))
    sheet = read_sheet(tmp_path / "in")
    assert (sheet.zone, sheet.preamble) == ("Asia/Tokyo", ["timeZone: Asia/Tokyo"])
    (tmp_path / "in").write_text(json.dumps([{"tz": "Asia/Tokyo", "data": RECORDS}]))
    assert read_sheet(tmp_path / "in").zone == "Asia/Tokyo"


def green_button(*channels):
    """Each is a usage point, a flow, a power of ten, a unit, a length and values."""
    blocks, others = [], []
    for number, (point, flow, power, uom, length_s, values) in enumerate(channels):
        meter = f"/Point/{point}/Meter/{number}"
        readings = "".join(
            "<e:IntervalReading><e:cost>9</e:cost>"
            f"<e:timePeriod><e:duration>{length_s}</e:duration>"
            f"<e:start>{1718668800 + i * length_s}</e:start></e:timePeriod>"
            f"<e:value>{value}</e:value></e:IntervalReading>"
            for i, value in enumerate(values)
        )
        blocks.append(
            f'<link rel="up" href="{meter}/Block"/><e:IntervalBlock>{readings}</e:IntervalBlock>'
        )
        others += [
            f'<link rel="self" href="/Point/{point}"/><e:UsagePoint/>',
            f'<link rel="self" href="{meter}"/><link rel="related" href="/Type/{number}"/>'
            "<e:MeterReading/>",
            f'<link rel="self" href="/Type/{number}"/><e:ReadingType><e:uom>{uom}</e:uom>'
            f"<e:flowDirection>{flow}</e:flowDirection>"
            f"<e:powerOfTenMultiplier>{power}</e:powerOfTenMultiplier></e:ReadingType>",
        ]
    entries = "\n".join(f"<entry>{entry}</entry>" for entry in dict.fromkeys(blocks + others))
    return f'<?xml version="1.0"?>\n<feed xmlns:e="http://naesb.org/espi">{entries}</feed>'


@pytest.mark.parametrize(
    ("clock", "first"),
    [
        ("<dstOffset>3600</dstOffset><tzOffset>-28800</tzOffset>", "17:00:00-07:00"),
        ("<dstOffset>0</dstOffset><tzOffset>-36000</tzOffset>", "14:00:00-10:00"),
    ],
)
def test_green_button_is_on_the_clock_that_it_names(read, clock, first):
    text = green_button((1, 1, 0, 72, 3600, [1000, 3000]))
    text = text.replace("</feed>", f"<entry>{clock}</entry></feed>")
    assert (read(text, "delivered", None), read.first) == ([1, 3], f"2024-06-17T{first}")


@pytest.mark.parametrize(
    ("values", "first", "kw"), [([7000, 8000, 11000], "01", [1, 3]), ([3e3, 1e3], "00", [3, 1])]
)
def test_green_buttons_running_readings_become_use(read, values, first, kw):
    text = green_button((1, 1, 0, 72, 3600, values))
    text = text.replace("<e:uom>", "<e:accumulationBehaviour>3</e:accumulationBehaviour><e:uom>")
    assert (read(text, "delivered"), read.first[11:13]) == (approx(kw), first)


@pytest.mark.parametrize(
    ("meter", "fields"), [("8001000000", {}), ("4102000000", {"timezone": "Australia/Perth"})]
)
def test_nem12_from_perth_peaks_at_noon(read, meter, fields):
    text = (FILES / "nem12-perth.csv").read_text().replace("8001000000", meter)
    kw = read(text, "B1", "Australia/Perth", 30, **fields)
    assert (read.first, kw[23], kw[24]) == ("2024-01-01T00:00:00+08:00", max(kw), max(kw))


def test_a_cell_may_hold_another_delimiter(read):
    kw = read((FILES / "semicolons-in-a-cell.csv").read_text(), "load kWh")
    assert kw == [1, 2, 3] * 8


@pytest.mark.parametrize("others", [[], ["__MACOSX/._wind.txt"], ["about.txt"]])
def test_a_zipped_table_is_read(memg, others):
    with zipfile.ZipFile("in.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("wind.txt", f"time;wind\n{T0};3\n{T1};4")
        for name in others:
            archive.writestr(name, "made up")
    words = ("in.zip", "--take", "x=wind", "--timezone", "UTC")
    _, table = (follow if others == ["about.txt"] else run_import)(memg, *words)
    assert table["x"].tolist() == [3, 4]


def test_a_gzipped_table_is_read(tmp_path):
    pd.DataFrame({"v": [3, 4]}, [T0, T1]).to_csv(tmp_path / "in.csv.gz")
    table, _ = import_series(tmp_path / "in.csv.gz", {"x": "v"}, timezone="UTC")
    assert table["x"].tolist() == [3, 4]


def test_blocks_that_look_alike_are_numbered(memg):
    words = (FILES / "twin-blocks.csv", "--take", "x=Use", "--timezone", "UTC")
    assert follow(memg, *words)[1]["x"].sum() == approx(-7.8)
    assert run_import(memg, *words, "--where", "block=2")[1]["x"].sum() == approx(15.6)


def test_a_legend_below_the_table_gives_units(read):
    text = f"time,P,Q\n{T0},500,1\n{T1},700,2\n\nP: output (W)\nQ: a count"
    assert (read(text, "P"), read(text, "Q")) == (approx([0.5, 0.7]), [1, 2])


def test_green_button_follows_its_links(read):
    text = green_button(
        (1, 1, -3, 72, 1800, [1e6, 2e6, 3e6, 4e6]),
        (1, 19, 3, 38, 3600, [5, 6]),
        (10, 1, 0, 72, 86400, [48000]),
    )
    assert read(text, "point 1 delivered", "America/New_York") == approx([3, 7])
    assert read.first == "2024-06-17T20:00:00-04:00"
    assert read(text, "received") == approx([5, 6])
    assert read(text, "point 2") == approx([2] * 24)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('<!DOCTYPE f [<!ENTITY a "1">]><f><IntervalReading>&a;</IntervalReading></f>', "a DTD"),
        (green_button((1, 1, 0, 72, 3600, [1, 2]))[:-9], "XML is damaged"),
        ("<html><body>Please log in</body></html>", "only Green Button"),
        ('{"a": [1,\n2,', "line 2: broken JSON"),
        ('{"error": "no token"}', "holds no list"),
        ("[" * 9999, "nested too deeply"),
        ("[" + "0," * 3_000_000 + "0]", "rows: 3,000,001 is beyond"),
        ([{f"k{i}": 1} for i in range(7000)], "cells: 49,000,000 is beyond"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_documents_that_cannot_be_read_say_why(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text, "value")


@pytest.mark.parametrize(
    ("name", "page"), [("価格", "cp932"), ("Цена", "cp1251"), ("Zużycie", "cp1250")]
)
def test_another_code_page_is_named_by_its_flag(memg, name, page):
    Path("in.csv").write_text(f"time,{name} [kW]\n{T0},1\n{T1},2", page)
    words = ("in.csv", "--take", f"x={name}", "--timezone", "UTC")
    assert follow(memg, *words, flag="--encoding", value=page)[1]["x"].tolist() == [1, 2]


@pytest.mark.parametrize("page", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_unicode_and_western_text_need_no_flag(tmp_path, page):
    (tmp_path / "in").write_text(f"Zeit;Wärme [kW]\n{T0};1,5\n{T1};2", page)
    table, _ = import_series(tmp_path / "in", {"x": "Wärme"}, timezone="UTC")
    assert table["x"].tolist() == [1.5, 2]


def test_a_formatted_empty_cell_does_not_widen_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (["time", "kW"], [T0, 1], [T1, 2]):
        book.active.append(row)
    book.active["XFD1"].number_format = "0.00"
    book.save(tmp_path / "in.xlsx")
    assert read_sheet(tmp_path / "in.xlsx").frame.to_numpy().tolist() == [[T0, "1"], [T1, "2"]]


def test_workbooks_and_frames_beyond_the_limits_are_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "in.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        book.writestr("xl/worksheets/sheet1.xml", "<worksheet>" + "<row/>" * 3_100_000)
    wide = pd.DataFrame(np.broadcast_to(0.0, (1_000_000, 41)), copy=False)
    for source, what in ((tmp_path / "in.xlsx", "rows"), (wide, "cells")):
        with pytest.raises(InputError, match=f"{what}.* is beyond the limit"):
            import_series(source, {"x": "x"})


PADDED = "Hour\tSMALL HYDRO\tWIND TOTAL\tSOLAR PV\n1\t5\t\t16\t\t0\n2\t4\t\t21\t\t3\n"


def test_a_table_that_is_padded_with_tabs_is_read_as_it_is_seen(read):
    assert read(PADDED, "WIND TOTAL", start=T0) == [16, 21]
    assert read(PADDED, "SOLAR PV", start=T0) == [0, 3]


def test_an_empty_column_between_tabs_is_no_padding(read):
    assert read(f"t\tspare\tv\t\n{T0}\t\t5\tok\n{T1}\t\t6\tok\n", "v") == [5, 6]


def test_a_column_of_an_earlier_table_is_refused_with_a_way_through(read):
    with pytest.raises(InputError, match="save its own table as a separate file"):
        read(f"{PADDED}Hour\tTHERMAL\n1\t7\n2\t8\n", "SOLAR PV", start=T0)


def test_dotnet_stamps_are_unix_milliseconds(read):
    hours = [{"t": f"/Date({1718668800000 + 3600000 * k}+0200)/", "v": k} for k in range(3)]
    assert read(hours, "v", zone=BERLIN) == [0, 1, 2]
    assert pd.Timestamp(read.first) == pd.Timestamp(T0, tz="UTC")


def test_a_start_in_utc_may_say_so(read):
    assert read("v\n1\n2\n", "v", start="2024-06-18T00:00Z") == [1, 2]
    assert pd.Timestamp(read.first) == pd.Timestamp(T0, tz="UTC")


@pytest.fixture
def read_report(memg):
    return ReportReader(memg)


def day_report(title, values):
    header = ["", *range(1, len(values) + 1), ""]
    return lines(title, "", header, ["Price (EUR/MWh)", *values], ["Volume (MWh)", *values])


@pytest.mark.parametrize(
    ("day", "first", "count"),
    [("18/06", "06-17 22", 24), ("31/03", "03-30 23", 23), ("27/10", "10-26 22", 25)],
)
def test_series_in_rows_take_the_day_from_the_title(read_report, day, first, count):
    values = [*PROFILE, 5][:count]
    text = day_report(f"Market;Issued: 17/01/2024 - 13:23;;{day}/2024", values)
    assert read_report(text, "Price") == (first, approx([value / 1000 for value in values]))


@pytest.mark.parametrize("title", ["Market", "17/06/2024;18/06/2024", "Issued;17/06/2024"])
def test_a_title_that_leaves_the_day_open_stops_it(memg, title):
    text = day_report(title, [value for value in PROFILE for _ in range(4)])
    found = seen(*follow(memg, *command(text, "Volume", *HOURLY), value="2024-06-18"))
    assert found == ("06-17 22", [4000 * value for value in PROFILE])


def market(*series):
    text = "".join(
        f"<TimeSeries>{codes}<Period><timeInterval><start>2024-06-18T0{hour}:00Z</start>"
        f"<end>2024-06-18T0{hour + 4}:00Z</end></timeInterval><resolution>PT{step}M</resolution>"
        + "".join(f"<Point><position>{p}</position><{tag}>{v}</{tag}></Point>" for p, v in points)
        + "</Period></TimeSeries>"
        for codes, hour, step, tag, points in series
    )
    return f'<?xml version="1.0"?><GL_MarketDocument>{text}</GL_MarketDocument>'


def test_entsoes_omitted_points_repeat_or_are_gaps_by_the_curve_type(read_report):
    codes = "<price_Measure_Unit.name>MWH</price_Measure_Unit.name><curveType>A03</curveType>"
    text = market(
        (codes, 0, 60, "price.amount", [(1, 10), (3, 30)]),
        (codes, 4, 30, "price.amount", [(1, 40), (2, 60)]),
    )
    found = read_report(text, "price", *HOURLY)
    assert found == ("06-18 00", [0.01, 0.01, 0.03, 0.03, 0.05, 0.06, 0.06, 0.06])
    assert read_report(text.replace("A03", "A01"), "price") is None
    assert "--fill" in read_report.said


def test_entsoes_periods_may_alternate_in_resolution(read_report):
    text = market(("", 0, 60, "quantity", [(1, 1)]), ("", 4, 15, "quantity", [(1, 2)]))
    third = market(("", 0, 60, "quantity", [(1, 3)])).replace("T00", "T08").replace("T04", "T12")
    text = text.replace("</GL_MarketDocument>", third[third.index("<TimeSeries>") :])
    text = text.replace("<Period>", "<curveType>A03</curveType><Period>")
    assert read_report(text, "quantity", "--unit", "kW")[1] == [1] * 16 + [2] * 16 + [3] * 16


def test_an_acknowledgement_gives_its_reason(read_report):
    reason = "<Reason><code>999</code><text>No matching data found</text></Reason>"
    read_report(
        f"<Acknowledgement_MarketDocument>{reason}</Acknowledgement_MarketDocument>", "price"
    )
    assert "it says: No matching data found" in read_report.said


def test_entsoes_series_go_by_the_codes_that_differ(read_report):
    codes = "<quantity_Measure_Unit.name>MAW</quantity_Measure_Unit.name><psrType>{}</psrType>"
    kinds = (("B16", 1), ("B19", 2))
    text = market(*((codes.format(k), 0, 240, "quantity", [(1, mw)]) for k, mw in kinds))
    assert read_report(text, "B19")[1] == [2000] * 4
    for old, new, cause in (
        ("<position>1", "<position>2", "outside their period"),
        ("PT240M", "P1Y", "only steps of minutes or hours"),
        ("00:00Z", "00:00", "no time in UTC"),
        ("?><GL", "?><!DOCTYPE x><GL", "DTD"),
    ):
        assert read_report(text.replace(old, new), "B19") is None
        assert cause in read_report.said


def day_rows(labels, *rows, above="Report", date="Date"):
    return lines(above, [date, *labels], *rows)


@pytest.mark.parametrize(("word", "count"), [("Meter ", 2), ("Óra ", 2), ("X", 1)])
def test_numbered_columns_of_daily_values_are_asked_about(memg, word, count):
    rows = ([f"2024-06-{18 + day}", *PROFILE] for day in range(count))
    text = day_rows([f"{word}{n + 1}" for n in range(24)], *rows)
    found = follow(memg, *command(text, f"{word}1", "--unit", "kWh"), flag="--take")
    assert seen(*found) == ("06-17 22", PROFILE * count)


@pytest.mark.parametrize("label", ["Stunde {1}", "H{1:02}", "{1}", "{0:02}:00", "{1:02}:00"])
@pytest.mark.parametrize("way", [1, -1])
def test_hour_columns_may_run_either_way(read_report, label, way):
    labels = [label.format(hour, hour + 1) for hour in range(24)]
    assert read_report(day_rows(labels[::way], ["2024-06-18", *PROFILE[::way]]), "value") == (
        "06-17 22",
        PROFILE,
    )


def test_late_labels_that_may_be_ends_ask_for_ranges(read_report):
    hours, row = [hour % 24 for hour in range(7, 31)], ["2024-06-18", *PROFILE]
    assert read_report(day_rows([f"{hour:02}:00" for hour in hours], row), "value") is None
    assert "such as 06:00-07:00" in read_report.said
    ranges = [f"{(hour - 1) % 24:02}:00-{hour:02}:00" for hour in hours]
    assert read_report(day_rows(ranges, row), "value") == ("06-18 04", PROFILE)


ZONE = "Europe/Berlin"


def test_a_typical_year_starts_its_hours_where_they_begin():
    path = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
    table, _ = import_series(path, {"sun": "ghi"}, year=2023)
    assert table["time"].iloc[[0, -1]].tolist() == [
        "2023-01-01T00:00:00-05:00",
        "2023-12-31T23:00:00-05:00",
    ]
    assert table["sun"].tolist() == pd.read_csv(path, skiprows=1)["GHI (W/m^2)"].tolist()


def weather_text(kind):
    """Two days of a sun that shines only from 10:00 to 11:00, an hour east of Greenwich."""
    steps = [(day, hour) for day in (1, 2) for hour in range(24)]
    if kind == "epw":
        head = ["LOCATION,Town,-,DEU,x,1,52.0,13.0,1.0,40.0", *["COMMENTS"] * 7]
        rows = [
            f"2020,1,{d},{h + 1},60,?,5,0,0,0,0,0,0,{500 * (h == 10)}" + ",0" * 21 for d, h in steps
        ]
    elif kind == "pvgis epw":  # its rows are in UTC, whatever the header says
        head = weather_text("epw").splitlines()[:8]
        head[6] = "COMMENTS 2,Irradiance Time Offset (h):-0.83"
        rows = [
            f"2020,1,{d},{h + 1},0,?,5,0,0,0,0,0,0,{500 * (h == 9)}" + ",0" * 21 for d, h in steps
        ]
    elif kind == "nsrdb":
        head = [
            "Source,Location ID,Latitude,Longitude,Time Zone,Elevation,Local Time Zone",
            "NSRDB,1,52,13,1,40,1",
            "Year,Month,Day,Hour,Minute,GHI",
        ]
        rows = [f"2020,1,{d},{h},30,{500 * (h == 10)}" for d, h in steps]
    else:
        head = [
            "Latitude (decimal degrees):\t52",
            "Longitude (decimal degrees):\t13",
            "Elevation (m):\t40",
            "Radiation database:\tx",
            "",
            "time,G(h),Int",
        ]
        rows = [f"2020010{d}:{h:02}10,{500 * (h == 9)},0" for d, h in steps]
    return "\n".join([*head, *rows, ""])


@pytest.mark.parametrize("kind", ["epw", "nsrdb", "pvgis", "pvgis epw"])
def test_weather_formats_agree_on_when_the_sun_shone(kind, tmp_path):
    (tmp_path / "weather").write_text(weather_text(kind))
    table, _ = import_series(tmp_path / "weather", {"sun": "ghi"}, timezone=ZONE)
    assert table.loc[table["sun"] > 0, "time"].tolist() == [
        f"2020-01-0{d}T10:00:00+01:00" for d in (1, 2)
    ]


@pytest.mark.parametrize("kind", ["csv", "json"])
def test_pvgis_power_is_in_watts_and_utc(kind, tmp_path):
    text = weather_text("pvgis").replace("G(h)", "P") + "\nP: PV system power (W)\n"
    if kind == "json":
        rows = [line.split(",") for line in text.splitlines() if line.startswith("2020")]
        hourly = [{"time": time, "P": float(watts)} for time, watts, _ in rows]
        meta = {"outputs": {"hourly": {"variables": {"P": {"units": "W"}}}}}
        text = json.dumps({"outputs": {"hourly": hourly}, "meta": meta})
    (tmp_path / "in").write_text(text)
    table, _ = import_series(tmp_path / "in", {"x": "P"}, timezone=ZONE)
    assert table.loc[table["x"].idxmax()].tolist() == ["2020-01-01T10:00:00+01:00", 0.5]


def test_a_series_own_zone_overrules_that_of_a_weather_file(tmp_path):
    (tmp_path / "in").write_text(weather_text("epw"))
    table, _ = import_series(tmp_path / "in", {"x": Take(column="ghi", timezone="UTC+8")})
    assert table["time"][table["x"].idxmax()] == "2020-01-01T10:00:00+08:00"


def test_nsrdbs_half_hours_are_instants_in_any_zone(tmp_path):
    head = weather_text("nsrdb").replace(",1,40,1", ",5.5,40,5.5").splitlines()[:3]
    rows = [f"2020,1,1,{10 + i // 2},{30 * (i % 2)},{w}" for i, w in enumerate([0, 200, 600, 0])]
    (tmp_path / "in").write_text("\n".join([*head, *rows]))
    table, _ = import_series(tmp_path / "in", {"x": "ghi"})
    assert table["time"][0] == "2020-01-01T10:00:00+05:30"
    assert table["x"].tolist() == [100, 400, 300, 0]


@pytest.mark.parametrize(
    "text",
    [
        "Exported on 2024-07-01\n\ntime,price\n{0},0.5\n{1},-2\nPrinted 2024-07-02",
        "time,price\n-,$\n{0},0.5\n{1},-2",
        "time,price\n{0},$0.50\n{1},-$2",
        "time;price\n{0};0,50 €\n{1};-2 €",
    ],
)
def test_dated_remarks_and_currency_signs_are_read_past(text, tmp_path):
    file = tmp_path / "prices.csv"
    file.write_text(text.format("2024-06-18 00:00", "2024-06-18 01:00"), "utf-8")
    table, _ = import_series(file, {"price": "price"}, timezone="UTC")
    assert table["price"].tolist() == [0.5, -2]
