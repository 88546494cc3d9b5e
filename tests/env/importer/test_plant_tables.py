"""A plant's series and a charger's log, where they are not clean."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from car_parks import car_park, log_of
from folders import CASES
from memg_env import InputError, load_plant
from memg_env.plant.file import plant_files
from memg_env.utils.files import write_files
from plants import play, shop
from session_logs import in_berlin

GOOD = ("A", "08:00", "10:00", 5)
HEADER = "station,arrival,departure,energy_kwh\n"
FIRST = "A,2025-01-06 08:00,2025-01-06 10:00,5\n"


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("A,2025-01-06 09:59,2025-01-06 11:00,1", "overlaps that of line 2 on station 'A'"),
        ("B,2025-01-06 12:00,2025-01-06 11:00,1", "departure 2025-01-06 11:00:00 is before"),
        ("B,2025-01-06 10:00,2025-01-06 11:00,-1", "the energy is negative"),
        ("B,2025-01-06 10:00,2025-01-06 11:00,", "the energy is missing"),
        ("B,2025-01-06 10:00,2025-01-06 11:00,some", "is not a number.*write the energy like"),
        ("Summit,,,1", "'' is not a date"),
        ("B,soon,2025-01-06 11:00,1", "'soon' is not a date"),
        ("B,2025-01-06 10:00,,1", "the departure is missing"),
        ("B,2025-01-06 10:00,2025-01-06 25:00,1", "no such time"),
        (",2025-01-06 10:00,2025-01-06 11:00,1", "the station is missing"),
    ],
)
def test_a_bad_session_is_refused_with_its_line(tmp_path, row, message):
    (log := tmp_path / "log.csv").write_text(HEADER + FIRST + row)
    with pytest.raises(InputError, match=rf"log.csv, line 3.*{message}"):
        car_park(log)


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (log_of(GOOD, ("A", "08:30", "09:00", 1)), "row 1: this session overlaps that of row 0"),
        (log_of(("A", "2024-01-06 08:00", "2024-01-06 10:00", 5)), "no session falls on a day"),
        (log_of(("A", "2025-01-06 08:00Z", "2025-01-06 10:00Z", 5)), "set the plant's `timezone`"),
        (log_of(("A", "2025-01-06", "2025-01-07", 5)), "no time of day"),
        (log_of(GOOD).drop(columns="departure"), "no column holds the departure"),
        (log_of(GOOD).rename(columns={"energy_kwh": "energyCost"}), "no column holds the energy"),
        (log_of(GOOD).assign(energy_asked=9), "the energy could be any of"),
        (log_of(GOOD).rename(columns={"energy_kwh": "energy [kW]"}), "is no energy"),
        (log_of(("a.1", *GOOD[1:]), ("a 1", *GOOD[1:])), "differ only in punctuation"),
        (log_of(), "no rows"),
    ],
)
def test_a_log_that_cannot_be_meant_is_refused(log, message):
    with pytest.raises(InputError, match=message):
        car_park(log)


STAY = "2025-01-06 08:00,2025-01-06 10:00"


@pytest.mark.parametrize(
    "text",
    [
        f"EVSE ID,Connector type,Start,End,Energy cost,kWh\nA,CCS,{STAY},1.75,5",
        f"station,arrival,departure,energyWh\nA,{STAY},5000",
        f"station,arrival,departure,energy\n,,,Wh\nA,{STAY},5000",
        f"{HEADER}A,{STAY},5 kWh",
        f"{HEADER}A,{STAY},5000 Wh",
        f"{HEADER}{FIRST}Total,,,5",
        f"{HEADER}{FIRST}A,2026-07-01 10:00,,3",
        f"Station,Session start,Session end,Total energy,Unit\nA,{STAY},5000,Wh",
        "Charger,Start Date,Start Time,End Date,End Time,kWh\n"
        "A,2025-01-06,08:00,2025-01-06,10:00,5",
        "Charger,Date,Start,End,kWh\nA,2025-01-06,08:00,10:00,5",
        "Station,Start time,Start time zone,End time,End time zone,Energy kWh\n"
        "A,2025-01-06 08:00,CET,2025-01-06 10:00,CET,5",
        log_of(GOOD).to_json(orient="records"),
        log_of(GOOD)
        .assign(wishes=[[{"kWhWanted": 3}, {"kWhWanted": 4}]])
        .to_json(orient="records"),
        f"ChargePoint,StartCard,TransactionStart,TransactionStop,TotalEnergy\nA,0c24,{STAY},5",
    ],
)
def test_the_same_session_in_other_forms(tmp_path, text):
    (log := tmp_path / "log.csv").write_text(text)
    day = car_park(log).days[0]
    assert day["cars.A_need_kwh"].max() == pytest.approx(5)
    assert day["cars.A_hours_left"].tolist()[7:11] == [0, 2, 1, 0]


@pytest.mark.parametrize(("zone", "hour"), [("UTC", 9), ("Europe/Athens", 7), ("CET", 8)])
def test_a_zone_in_a_column_places_the_sessions(tmp_path, zone, hour):
    plant = in_berlin(log_of(GOOD).assign(timezone=zone), "2025-01-06")
    assert plant.days[0]["cars.A_hours_left"].to_numpy().argmax() == hour
    write_files(tmp_path, plant_files(plant))
    assert load_plant(tmp_path / "plant.toml").fingerprint == plant.fingerprint
    unstated = in_berlin(log_of(GOOD), "2025-01-06")
    assert (unstated.fingerprint == plant.fingerprint) == (hour == 8)


def test_a_zone_in_a_header_places_the_sessions():
    log = log_of(GOOD).rename(columns={"arrival": "UTCStart", "departure": "UTCStop"})
    assert in_berlin(log, "2025-01-06").days[0]["cars.A_hours_left"].to_numpy().argmax() == 9


def test_ports_tell_apart_the_sessions_that_overlap():
    log = log_of(GOOD, GOOD).assign(**{"Port Number": [1, 2]})
    assert car_park(log).task().action_names == ("cars.A_1", "cars.A_2")
    log = log.drop(columns="station").set_axis([*log.columns[1:4], "CP ID"], axis=1)
    assert car_park(log.assign(Connector="A")).task().action_names == ("cars.A_1", "cars.A_2")


def test_a_name_is_one_station_however_its_accents_and_spaces_are_stored():
    log = log_of(("Süd 1", *GOOD[1:]), ("Su\u0308d\xa01", "11:00", "12:00", 1))
    assert car_park(log).task().action_names == ("cars.Süd_1",)


def test_an_export_is_read_as_it_is(tmp_path):
    (log := tmp_path / "log.csv").write_text(
        "Sessions in January\nCharger ID;Start time;End time;Energy (Wh)\n"
        "Summit 10;16.01.2025 08:00;16.01.2025 10:00;5000,5\n"
        "Summit 9;16.01.2025 07:00;16.01.2025 10:00;2000\n"
    )
    plant = car_park(log, days=11)
    assert plant.task().action_names == ("cars.Summit_9", "cars.Summit_10")
    assert plant.days[10]["cars.Summit_10_need_kwh"].max() == pytest.approx(5.0005)


def test_a_plants_series_goes_through_the_same_reader(tmp_path):
    rows = [f"18.06.2024;{minute // 60}:{minute % 60:02};2,5" for minute in range(0, 1440, 15)]
    (tmp_path / "meter.csv").write_text("\n".join(["Meter 7", "Datum;Zeit;Last [kWh]", *rows]))
    plant = shop(tmp_path / "meter.csv", demand_kw="last")
    assert plant.step_minutes == 15
    stated = shop(tmp_path / "meter.csv", demand_kw="last", fields={"step_minutes": 15})
    assert plant.fingerprint == stated.fingerprint
    with pytest.raises(InputError, match="15 minutes after the row before, not 60"):
        plant.replace(step_minutes=60)
    assert play(plant)["cost"].sum() == approx(96 * 2.5)
    assert any("becomes kW" in note for note in plant.notes)


@pytest.mark.parametrize("seed", range(150))
def test_damaged_files_load_or_give_a_clear_error(seed, tmp_path):
    rng = np.random.default_rng(seed)
    files = {name: (CASES / name).read_bytes() for name in ("rebound.toml", "rebound.csv")}
    if seed % 10 < 2:
        table, path = pd.read_csv(CASES / "rebound.csv"), tmp_path / "typed"
        with path.open("wb") as stream:
            (table.to_parquet if seed % 2 else table.to_excel)(stream, index=False)
        files["rebound.csv"] = path.read_bytes()
    name = "rebound.toml" if seed % 10 > 6 else "rebound.csv"
    for _ in range(3):
        content, place = files[name], rng.integers(len(files[name]) + 1)
        junk = [b"", b'"', b"\0", b"\n", b",", b"9" * 400, b"[" * 2000, b"\xff", b"-", b"e99"][
            rng.integers(10)
        ]
        files[name] = content[:place] + junk + content[place + rng.choice([0, 1, 9, 9999]) :]
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    try:
        outcome = np.isfinite(play(load_plant(tmp_path / "rebound.toml"))["cost"]).all()
    except InputError as error:
        outcome = "rebound.toml" in str(error)
    assert outcome
