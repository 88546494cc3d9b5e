"""Reading a charger's log, and taking it wherever its plant goes."""

import pickle

import pytest

from car_parks import car_park, log_of
from memg_env import InputError, load_plant
from memg_env.plant.file import plant_files
from memg_env.utils.files import write_files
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


@pytest.mark.parametrize(
    ("arrival", "departure", "first_step", "hours"),
    [
        ("2025-03-30 01:00", "2025-03-30 04:00", 1, 2),
        ("2025-03-30 05:00Z", "2025-03-30 09:30+02:00", 6, 2.5),
        ("2025-10-26 01:00", "2025-10-26 04:00", 1, 4),
        ("2025-10-26 02:40", "2025-10-26 02:10", 2, 1 + 10 / 60),
    ],
)
def test_a_stay_lasts_as_long_as_it_did_when_the_clocks_change(
    arrival, departure, first_step, hours
):
    day = in_berlin(log_of(("A", arrival, departure, 1)), arrival[:10]).days[0]
    left = day["cars.A_hours_left"].to_numpy()
    assert left[first_step - 1 : first_step + 1] == pytest.approx([0, hours])


def test_a_skipped_time_is_refused_and_a_repeated_one_may_be_the_second():
    with pytest.raises(InputError, match="row 0: the clocks skipped 2025-03-30 02:30"):
        in_berlin(log_of(("A", "2025-03-30 02:30", "2025-03-30 04:00", 1)), "2025-03-30")
    times = [f"2025-10-26 {time}" for time in ("01:00", "02:50", "02:30", "04:00")]
    day = in_berlin(log_of(("A", *times[:2], 0), ("A", *times[2:], 15)), "2025-10-26").days[0]
    assert day["cars.A_plain_kw"].to_numpy()[2:5] == pytest.approx([0, 5, 10])


def test_a_short_log_is_noted():
    log = log_of(GOOD, ("A", "2024-01-06 08:00", "2024-01-06 10:00", 5))
    outside, short = car_park(log, days=20).notes
    assert "1 sessions fall on no day" in outside
    assert "no car comes on the other days" in short


def test_the_sessions_travel_with_the_plant_and_are_in_its_fingerprint(tmp_path):
    log = log_of(("007", "2025-03-30 05:00Z", "2025-03-30 09:30+02:00", 1 / 3))
    plant = in_berlin(log, "2025-03-30")
    write_files(tmp_path, plant_files(plant))
    loaded = load_plant(tmp_path / "plant.toml")
    for path in tmp_path.glob("*sessions*"):
        path.unlink()
    copies = [loaded, pickle.loads(pickle.dumps(loaded)).map_devices(lambda _, device: device)]
    assert {each.fingerprint for each in copies} == {plant.fingerprint}
    assert in_berlin(log.assign(energy_kwh=1), "2025-03-30").fingerprint != plant.fingerprint
