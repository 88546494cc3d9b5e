"""Each remedy of the importer's messages, taken from the message and applied."""

from pathlib import Path

import pandas as pd
import pytest

from remedies import follow, proposals

UTC = ("--timezone", "UTC")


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
CASES = {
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


@pytest.mark.parametrize("case", CASES)
def test_the_remedy_works(memg, case):
    text, flags, choices, right = CASES[case]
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
