"""A charger's sessions on the plant's clock, and wherever the plant goes."""

import pickle

import pytest

from car_parks import car_park, log_of
from memg_env import InputError, load_plant
from memg_env.plant.file import plant_files
from memg_env.utils.files import write_files
from session_logs import in_berlin

GOOD = ("A", "08:00", "10:00", 5)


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
