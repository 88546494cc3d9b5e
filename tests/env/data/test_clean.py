"""A clean table reads as the importer would read it, and loads none of the importer."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from car_parks import log_of
from memg_env import InputError
from memg_env.data.clean import read_clean_series, read_clean_sessions
from memg_env.data.table import SeriesTable
from memg_env.importer.plant_tables import read_series, read_sessions
from memg_env.plant.file import BUNDLED
from plants import shop

FOLDER = BUNDLED["home"].parent
BERLIN = "Europe/Berlin"
HEADERS = [
    *("load", "Wärme [kWh]", "price (EUR/MWh)", "air [°F]", "pv_w", "gas [m3]", "netz_kw"),
    *("zone_gains", "date", "hour", "Unit", "Total", "a;b", "end time", "p2"),
]


def outcome(rows, timezone):
    """All that a plant can learn from a table."""
    table = SeriesTable(rows, timezone)
    found = [
        table.names,
        table.has_zone,
        rows.step_minutes,
        rows.steady.tolist(),
        rows.wall.tolist(),
    ]
    for name in [*table.names, "lod", "löd"]:
        for minimum in (-np.inf, 0) if name != "time" else ():
            try:
                found.append(table.column(name, minimum).tolist())
            except InputError as error:
                found.append(str(error))
    return [*found, table.notes, table.locate(1)]


def assert_alike(series, timezone):
    clean = read_clean_series(series, timezone)
    assert outcome(clean, timezone) == outcome(read_series(series, timezone), timezone)


@pytest.mark.parametrize("name", ["building", "home", "park", "workplace"])
def test_a_bundled_series_reads_as_any_table_would(name):
    assert_alike(FOLDER / f"{name}.csv", None)


@pytest.mark.parametrize("seed", range(60))
def test_a_random_table_reads_as_any_table_would(seed, tmp_path):
    rng = np.random.default_rng(seed)
    zone = str(rng.choice([BERLIN, "America/Chicago", "Asia/Kolkata", "UTC"]))
    start = rng.choice(["2024-03-09 22:00", "2024-03-30 22:00", "2024-10-26 22:00", "2024-11-03"])
    time = pd.date_range(str(start), periods=40, freq=f"{rng.choice([15, 30, 60])}min", tz=zone)
    names = rng.choice(HEADERS, 3, replace=False).tolist()
    values = rng.normal(1, 1, (40, 3)) * 10.0 ** rng.integers(-7, 13, 3)  # of 17 digits
    frame = pd.DataFrame(values, columns=names).round({names[0]: 3})
    frame.iloc[rng.integers(40), : seed % 4] = np.nan
    has_offsets = rng.random() < 0.5
    time = time if has_offsets else time.tz_localize(None)
    timezone = rng.choice([None, BERLIN]) if has_offsets else zone
    texts = [each.isoformat("T "[seed % 5 > 2], ["minutes", "seconds"][seed % 2]) for each in time]
    texts = [text.replace("+00:00", "Z") for text in texts]
    written = frame.copy()
    written.insert(0, "time", texts)
    written = written.drop(index=range(30, 30 + seed % 3))
    written.to_csv(
        tmp_path / "in.csv",
        index=False,
        lineterminator=str(rng.choice(["\n", "\r\n"])),
        encoding=str(rng.choice(["utf-8", "utf-8-sig"])),
    )
    for series in (tmp_path / "in.csv", written, frame.set_axis(time), frame.assign(time=time)):
        assert_alike(series, timezone)


def test_numbers_keep_their_last_digit(tmp_path):
    values = np.random.default_rng(0).random(480)
    time = pd.date_range("2024-06-18", periods=480, freq="h", name="time")
    pd.DataFrame({"kw": values}, time).to_csv(tmp_path / "in.csv")
    rows = read_clean_series(tmp_path / "in.csv", None)
    assert SeriesTable(rows, None).column("kw").tolist() == values.tolist()


ROWS = "time,load\n2024-03-31T00:00,1\n2024-03-31T01:00,2\n2024-03-31T03:00,3\n"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("time", "Meter 7\ntime"),
        ("time", "time end"),
        ("load", "tz"),
        ("load", "1"),
        ("load", '"load"'),
        (",", ";"),
        (",2\n", ",2,5\n"),
        (",2\n", ",n/a\n"),
        (",2\n", ",2\n\n"),
        ("T03:00", "T02:00"),  # the clocks skip it
        ("T03:00", "T01:00"),
        ("T03:00", "T24:00"),
        ("T03:00", "T03:10"),
        ("T03:00", "T03:00Z"),
        ("31T00", "32T00"),
        ("31T00", "31T04"),
    ],
)
def test_what_is_not_plainly_clean_is_left_to_the_importer(tmp_path, old, new):
    (path := tmp_path / "in.csv").write_text(ROWS)
    assert read_clean_series(path, BERLIN).step_s == 3600
    path.write_text(ROWS.replace(old, new))
    assert read_clean_series(path, BERLIN) is None


def test_a_plant_is_the_same_by_either_reader(tmp_path):
    time = pd.date_range("2024-06-18", periods=96, freq="30min", tz=BERLIN, name="time")
    frame = pd.DataFrame({"load [kWh]": np.random.default_rng(0).random(96)}, time)
    frame.to_csv(tmp_path / "clean.csv")
    frame.to_csv(tmp_path / "german.csv", sep=";", decimal=",")
    sources = (frame, tmp_path / "clean.csv", tmp_path / "german.csv")
    assert len({shop(series, demand_kw="load").fingerprint for series in sources}) == 1


@pytest.mark.parametrize(
    "log",
    [
        FOLDER / "workplace-sessions.csv",
        log_of(("Bay 1", "08:00", "10:00", 1 / 3), ("007", "07:00", "07:30", 0)),
        log_of(("A", "2025-01-06 08:00Z", "2025-01-06 10:00+01:00", 5)),
    ],
)
def test_a_clean_log_reads_as_any_log_would(log):
    def content(sessions):
        origin = sessions.origin
        return sessions.to_csv(), sessions.unfinished, origin.notes, origin.locate(0)

    assert content(read_clean_sessions(log)) == content(read_sessions(log))


LOADING = """
import sys
import pandas as pd
from memg_env import Load, Plant, load_plant
from memg_env.plant.file import BUNDLED

def is_loaded():
    return any(name.startswith("memg_env.importer") for name in sys.modules)

def load(series):
    devices = {"load": Load(carrier="power", demand_kw="load")}
    Plant(series=series, penalty_price=1, devices=devices, timezone="Europe/Berlin")

for name in BUNDLED:
    load_plant(name)
time = pd.date_range("2024-06-18", periods=48, freq="h", tz="UTC", name="time")
frame = pd.DataFrame({"load [kWh]": 1.5}, time)
load(frame)
frame.to_csv("clean.csv")
load("clean.csv")
assert not is_loaded()
frame.to_csv("german.csv", sep=";")
load("german.csv")
assert is_loaded()
"""


def test_only_a_table_that_is_not_clean_loads_the_importer(tmp_path):
    subprocess.run([sys.executable, "-c", LOADING], check=True, cwd=tmp_path)
