"""`import_series` and `memg import` as a whole, and the remedies that their messages propose."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from memg_env import InputError, Take, import_series
from random_exports import RandomExport
from remedies import follow, proposals, run_import

ZONE = "Europe/Berlin"


@pytest.mark.parametrize("seed", range(120))
def test_a_known_series_in_random_forms_reads_back_equal(seed, tmp_path):
    export = RandomExport(seed)
    paths = export.write(tmp_path)
    takes = {"kw": Take(**export.flags)}
    table, _ = import_series(paths, takes, timezone=export.site, step_minutes=60)
    assert table["time"].tolist() == export.hours
    assert table["kw"].to_numpy() == approx(export.hourly_kw, abs=1e-3)


def imported(memg, text, *flags, take="x=value"):
    Path("in.csv").write_text(text)
    run = memg("import", "in.csv", "--take", take, "--out", "out.csv", *flags)
    return run, pd.read_csv("out.csv") if Path("out.csv").exists() else None


def hours(values, day="2024-06-18", first=0, header="time;value"):
    return "\n".join(
        [header, *(f"{day} {h:02}:00;{v}" for h, v in enumerate(values, first) if v != "absent")]
    )


UTC = ["--timezone", "UTC"]


@pytest.mark.parametrize(
    ("text", "flags", "cause", "remedy", "values"),
    [
        (hours([1, 2]), [], "line 2: the times name no zone", UTC, [1, 2]),
        (
            hours([1, 2], "01/02/2024"),
            UTC,
            "line 2: .* day-first or month-first",
            ["--date-order", "mdy"],
            [1, 2],
        ),
        (
            hours([1, 2, "absent", 6, 7]),
            UTC,
            "line 4: 'value' has a gap",
            ["--fill", "linear"],
            [1, 2, 4, 6, 7],
        ),
        (
            hours([1, "-", 3]),
            UTC,
            "line 3: 'value' has no value",
            ["--fill", "previous"],
            [1, 1, 3],
        ),
        (
            hours(["1.234", "2.500"]),
            UTC,
            "line 2, .*thousand times",
            ["--decimal", ","],
            [1234, 2500],
        ),
        (
            hours(range(1, 24), first=1) + "\n2024-06-19 00:00;24",
            UTC,
            "may mark the ends",
            ["--stamps", "end"],
            range(1, 25),
        ),
        (
            "time;zone;value\n"
            + "".join(f"2024-06-18 0{h}:00;{z};{h}\n" for h in (3, 4) for z in "AB"),
            UTC,
            "line 3: .* duplicate",
            ["--where", "zone=B"],
            [3, 4],
        ),
        ("value\n5\n6", UTC, "no column holds dates", ["--start", "2024-01-01"], [5, 6]),
        (
            hours([1, 2, 3], "2024-03-31"),
            ["--timezone", ZONE],
            "line 4: the clocks .* skipped",
            ["--timezone", "UTC+1"],
            [1, 2, 3],
        ),
    ],
)
def test_what_is_in_doubt_stops_it_and_names_the_flag(memg, text, flags, cause, remedy, values):
    run, table = imported(memg, text, *flags)
    assert (run.code, table) == (2, None)
    assert pd.Series([run.err]).str.contains(cause).all(), run.err
    assert remedy[0] in run.err or remedy[1] in run.err
    run, table = imported(memg, text, *flags, *remedy)
    assert table["x"].tolist() == list(values)
    assert ("filled 1 of" in run.out) == (remedy[0] == "--fill")


@pytest.mark.parametrize("cell", ["about 3", "3 kW", "1e999", "#DIV/0!", "1,2,3"])
def test_text_among_numbers_is_never_filled(memg, cell):
    run, table = imported(memg, hours([1.5, cell, 3]), *UTC, "--fill", "zero")
    assert (table, "line 3" in run.err) == (None, True)


@pytest.mark.parametrize(
    ("header", "flags", "value"),
    [
        ("value [EUR/MWh]", [], 0.04),
        ("value (ct/kWh)", [], 0.4),
        ("value_price_mwh", [], 0.04),
        ("value_mw", [], 40_000),
        ("value [W/m2]", [], 40),
        ("value [degF]", [], 40 / 9),
        ("value [kW]", ["--unit", "Wh"], 0.04),
    ],
)
def test_units_are_converted(memg, header, flags, value):
    _, table = imported(
        memg, hours([40, 40], header=f"time;{header}"), *UTC, *flags, take=f"x={header}"
    )
    assert table["x"].tolist() == approx([value] * 2)


def test_resampling_conserves_energy_on_any_grid():
    energy = pd.DataFrame(
        {"e [kWh]": [3, 6, 9, 12]}, pd.date_range("2024-01-01 00:30", periods=4, freq="h", tz="UTC")
    )
    assert import_series(energy, {"kw": "e"})[0]["kw"].tolist() == [4.5, 7.5, 10.5]
    assert import_series(energy, {"kw": "e"}, step_minutes=30)[0]["kw"].sum() / 2 == 30


def test_several_files_merge_on_their_common_hours_and_nothing_is_overwritten(memg):
    Path("a.csv").write_text(hours([1, 2, 3, 4]))
    time = pd.date_range("2024-06-18 04:00", periods=3, freq="h", tz=ZONE)
    pd.DataFrame({"value": [7.0, 8, 9]}, time).to_parquet("b.parquet")
    command = (
        "import",
        "a.csv",
        "b.parquet",
        "--take",
        "a=a.csv:value",
        "--take",
        "b=b.parquet:value",
    )
    assert "left out 2 steps" in memg(*command, *UTC, "--out", "out.csv").out
    expected = "time,a,b\n2024-06-18T02:00:00+00:00,3,7\n2024-06-18T03:00:00+00:00,4,8\n"
    assert "already exists" in memg(*command, *UTC, "--out", "out.csv").err
    assert Path("out.csv").read_text() == expected


def test_the_table_keeps_the_finest_step_and_its_peak():
    time = pd.date_range("2025-06-01", periods=96, freq="15min", tz=ZONE)
    load = pd.DataFrame({"load [kW]": np.where(np.arange(96) == 50, 170, 50)}, time)
    price = pd.DataFrame({"price": 0.2}, time[::4])
    table, _ = import_series([price, load], {"price": "price", "load": "load"})
    assert (len(table), table["load"].max(), table.attrs["step_minutes"]) == (96, 170, 15)
    assert import_series(load, {"load": "load"}, step_minutes=60)[0]["load"].max() == 80


def test_a_short_file_does_not_cut_a_load_unasked(memg):
    time = pd.date_range("2025-06-01", periods=240, freq="h", tz=ZONE)
    pd.DataFrame({"kW": 5}, time).to_csv("long.csv")
    pd.DataFrame({"v": 0.2}, time[48:96]).to_csv("short.csv")
    words = ("long.csv", "short.csv", "--take", "price=v", "--take")
    assert "price runs from 2025-06-03" in run_import(memg, *words, "load=kW")[0].err
    assert len(follow(memg, *words, "load=kW")[1]) == 48


def test_sizes_beyond_the_limits_are_refused(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as stream:
        stream.truncate(300_000_001)
    (tmp_path / "long.csv").write_text("\n" * 3_000_001)
    for name, cause in (("huge.csv", "bytes: 300,000,001"), ("long.csv", "rows: 3,000,001")):
        with pytest.raises(InputError, match=f"{cause} is beyond the limit"):
            import_series(tmp_path / name, {"x": "x"})


def rows(values, day="2024-06-18", first=0, header="time;value"):
    lines = (f"{day} {h:02}:00;{v}" for h, v in enumerate(values, first) if v is not None)
    return "\n".join([header, *lines])


def interleaved(header, *kinds):
    lines = (f"2024-06-18 0{h}:00;{kind.format(h)}" for h in (3, 4, 5) for kind in kinds)
    return "\n".join([header, *lines])


GAP = rows([1, 2, None, 6, 7, 5, 3, 2, 4, 1, 3, 2])
AFTER_GAP = [6, 7, 5, 3, 2, 4, 1, 3, 2]
DAY = [1, 3, 2] * 8
TO_MIDNIGHT = rows(DAY[:-1], first=1) + "\n2024-06-19 00:00;2"
ODD_STEP = rows([1, 3, 2, 4]) + "\n2024-06-18 04:20;5"
REMEDIES = {
    "no zone": (rows([1, 2]), (), {}, [1, 2]),
    "day first": (rows([1, 2], "01/02/2024"), UTC, {}, [1, 2]),
    "month first": (rows([1, 2], "01/02/2024"), UTC, {"choice": 1}, [1, 2]),
    "fill zero": (GAP, UTC, {}, [1, 2, 0, *AFTER_GAP]),
    "fill previous": (GAP, UTC, {"choice": 1}, [1, 2, 2, *AFTER_GAP]),
    "fill linear": (GAP, UTC, {"choice": 2}, [1, 2, 4, *AFTER_GAP]),
    "decimal point": (rows(["2.500", "1.234"]), UTC, {}, [2.5, 1.234]),
    "decimal comma": (rows(["2.500", "1.234"]), UTC, {"choice": 1}, [2500, 1234]),
    "ends": (TO_MIDNIGHT, UTC, {}, DAY),
    "starts": (TO_MIDNIGHT, UTC, {"choice": 1}, DAY),
    "kinds": (interleaved("time;zone;value", "A;{}", "B;9"), UTC, {}, [3, 4, 5]),
    "quoted kinds": (interleaved("time;a b;value", "l'eau;{}", "x;9"), UTC, {}, [3, 4, 5]),
    "bracketed kinds": (interleaved("time;k;value", "A [1];{}", "B;9"), UTC, {}, [3, 4, 5]),
    "numbered kinds": (interleaved("time;meter;value", "1;{}", "2;9"), UTC, {}, [3, 4, 5]),
    "colon in a kind": (interleaved("time;k;value", "x:a;{}", "x:b;9"), UTC, {}, [3, 4, 5]),
    "two kinds": (
        interleaved("time;zone;way;value", "A;in;{}", "A;out;9", "B;in;8", "B;out;7"),
        UTC,
        {},
        [3, 4, 5],
    ),
    "no dates": ("value\n6\n5", UTC, {"flag": "--start", "value": "2024-01-01"}, [6, 5]),
    "no daylight saving": (
        rows([1, 3, 2, 4], "2024-03-31"),
        ("--timezone", "Europe/Berlin"),
        {},
        [1, 3, 2, 4],
    ),
    "off the steps": (
        ODD_STEP,
        UTC,
        {"flag": "--until", "value": "2024-06-18T04:00"},
        [1, 3, 2, 4],
    ),
}


@pytest.mark.parametrize("case", REMEDIES)
def test_the_remedy_works(memg, case):
    text, flags, choices, right = REMEDIES[case]
    Path("in.csv").write_text(text)
    _, table = follow(memg, "in.csv", "--take", "x=value", *flags, **choices)
    assert table["x"].tolist() == right


def test_the_remedy_picks_a_sheet(memg):
    time = pd.date_range("2024-06-18", periods=24, freq="h")
    with pd.ExcelWriter("in.xlsx") as book:
        for name, scale in (("Site A", 1), ("Site B", 2)):
            (scale * pd.DataFrame({"value": DAY}, time)).to_excel(book, sheet_name=name)
    assert follow(memg, "in.xlsx", "--take", "x=value", *UTC)[1]["x"].tolist() == DAY


@pytest.mark.parametrize("folders", [("", ""), ("a/", "b/")])
def test_the_remedy_picks_a_file(memg, folders):
    files = [Path(f"{folder}{name}.csv") for folder, name in zip(folders, "ab", strict=True)]
    files = [file.with_stem("same") if folders[0] else file for file in files]
    for file, values in zip(files, ([1, 3, 2], [7, 9, 8]), strict=True):
        file.parent.mkdir(exist_ok=True)
        file.write_text(rows(values))
    _, table = follow(memg, *files, "--take", "x=value", *UTC, flag="--take")
    assert table["x"].tolist() == [1, 3, 2]


def test_proposals_are_read_as_a_user_would():
    message = "pass --fill zero, previous or linear, or check --timezone; or --where 'a b=c'."
    assert proposals(message) == [
        *(["--fill", way] for way in ("zero", "previous", "linear")),
        ["--timezone"],
        ["--where", "a b=c"],
    ]
