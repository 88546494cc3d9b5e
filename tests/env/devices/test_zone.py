"""A thermal zone, against hand arithmetic and the closed form."""

import math

import numpy as np
import pytest

from houses import COOLED, ONLY_COOLED, house, room
from memg_env import InputError, MicrogridEnv, Plant, Supply
from plants import frame, optimum, play
from promises import check_zone

OFFICE_HOURS = [
    {"weekdays": ["sat", "sun"], "00:00": 12},
    {"07:00": 20, "18:00": 12},
]


def play_kw(plant, heat_kw):
    """`heat_kw` has a power for each hour; a negative one cools."""
    env = MicrogridEnv(plant)
    observation, _ = env.reset(options={"episode": 0})
    for kw in np.repeat(heat_kw, 60 // plant.step_minutes):
        flows = {"room.heat": kw} if kw >= 0 else {"room.cooling": -kw}
        observation, *_ = env.step(env.task.request(env.task.decode(observation), flows))
    return env.episode_table()


@pytest.mark.parametrize("minutes", [60, 15, 5])
def test_a_schedule_gives_the_closed_form_at_any_step_length(minutes):
    heat_kw = np.random.default_rng(0).uniform(-30, 30, 24)
    table = play_kw(house(minutes, outside_c=-15, gains_kw=3, **COOLED), heat_kw)
    # By superposition: the start decays, and each hour's power adds a pulse that decays too.
    hours = np.arange(1, 25)
    since = hours[:, None] - hours
    pulses = np.where(since >= 0, np.exp(-since / 10) - np.exp(-(since + 1) / 10), 0)
    expected = -12 + 32 * np.exp(-hours / 10) + pulses @ heat_kw
    hourly = table["room.temperature_c"].to_numpy()[60 // minutes - 1 :: 60 // minutes]
    assert expected.min() < 0
    assert hourly == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("minutes", [60, 15])
@pytest.mark.parametrize(
    ("changes", "kw"),
    [
        ({"gains_kw": 5}, 15),
        ({"outside_c": 30, "initial_c": 24, "gains_kw": 2, **COOLED}, 8),
        ({"outside_c": 30, "initial_c": 24, "gains_kw": 2, **ONLY_COOLED}, 8),
        ({"outside_c": 22, **COOLED}, 0),
        ({"outside_c": 5, "initial_c": -18, "low_c": -25, "high_c": -18, **ONLY_COOLED}, 23),
    ],
)
def test_idle_holds_the_edge_of_the_band_and_at_a_flat_price_is_best(minutes, changes, kw):
    plant = house(minutes, **changes)
    table = play(plant)
    assert table["grid.import_kw"].to_numpy() == pytest.approx(kw, abs=1e-9)
    assert table["cost"].sum() == pytest.approx(24 * kw, abs=1e-6)
    assert optimum(plant) == pytest.approx(24 * kw, abs=1e-4)


@pytest.mark.parametrize("minutes", [60, 15])
def test_the_optimum_heats_ahead_of_a_dear_hour(minutes):
    plant = house(minutes, price={"00:00": 1, "12:00": 9, "13:00": 1}, max_heat_kw=200)
    # The step before noon adds what the hour then loses, and itself loses a little of it.
    ahead_k = 20 * math.exp(0.1) - 20
    ahead_kwh = ahead_k / (1 - math.exp(-minutes / 600)) * minutes / 60
    assert play(plant)["cost"].sum() == pytest.approx(23 * 20 + 9 * 20)
    assert optimum(plant) == pytest.approx(23 * 20 + ahead_kwh)


@pytest.mark.parametrize("minutes", [60, 15])
def test_the_thermostat_starts_early_for_the_morning_and_rests_at_the_weekend(minutes):
    plant = house(minutes, series=frame(7, minutes), low_c=OFFICE_HOURS, initial_c=12)
    plant = plant.replace(episode_days=7)
    table = play(plant)
    monday, saturday = table.loc["2024-06-03"], table.loc["2024-06-08"]
    # At 90% of 60 kW, 12 °C become 20 °C in 10 · ln(42 / 34) = 2.1 hours.
    assert monday["room.heat_kw"].between_time("00:00", "03:45").to_numpy() == pytest.approx(12)
    assert monday["room.heat_kw"].between_time("05:00", "06:45").to_numpy() == pytest.approx(54)
    assert monday["room.temperature_c"].iloc[7 * 60 // minutes - 1] == pytest.approx(20)
    assert saturday["room.temperature_c"].to_numpy() == pytest.approx(12)
    assert table["room.discomfort_kh"].sum() == pytest.approx(0, abs=1e-9)


def test_the_thermostat_knows_no_later_weather():
    tables = [
        play(house(series=frame(air=[0] * 6 + [later] * 18), outside_c="air", low_c=OFFICE_HOURS))
        for later in (0, -20)
    ]
    assert tables[0].iloc[:6].equals(tables[1].iloc[:6])
    assert not tables[0].iloc[6].equals(tables[1].iloc[6])


@pytest.mark.parametrize("minutes", [60, 15])
def test_loads_come_first_and_missing_heat_is_discomfort(minutes):
    plant = house(minutes, max_kw=25, demand_kw=10, end_price=2)
    table = play(plant)
    below_k = 5 * (1 - np.exp(-np.arange(1, len(table) + 1) * minutes / 600))  # heading for 15 °C
    assert table["penalty_kwh"].sum() == 0
    assert table["room.too_cold_k"].to_numpy() == pytest.approx(below_k)
    cost = 24 * 25 + 50 * below_k.sum() * minutes / 60 + 2 * 10 * below_k[-1]
    assert table["cost"].sum() == pytest.approx(cost)
    assert optimum(plant) == pytest.approx(cost)


def test_leaving_the_rooms_cold_at_the_end_does_not_pay():
    # Heat is worth its price: 1 kW more is 1 K more. But a last hour's discomfort alone is cheap.
    assert optimum(house(discomfort_price=2, end_price=0)) < 24 * 20 - 10
    assert optimum(house(discomfort_price=2)) == pytest.approx(24 * 20)


def test_observations_are_near_one_whatever_the_temperatures():
    series = frame(air=np.linspace(-30, 5, 24))
    low_c = {"06:00": 70, "20:00": 66}
    env = MicrogridEnv(
        house(series=series, outside_c="air", initial_c=68, low_c=low_c, high_c=72, max_heat_kw=200)
    )
    observations = [env.reset(options={"episode": 0})[0], *(env.step([0])[0] for _ in range(23))]
    assert np.abs(observations).max() < 1.1
    assert np.ptp(observations, axis=0)[env.task.observation_names.index("room.warmth_k")] > 0.9


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"low_c": 25}, r"devices.room: low_c \(25\) is above high_c \(24\)$"),
        ({"high_c": {"00:00": 24, "09:00": 19}}, r"high_c \(19\) on Mon 2024-06-03 at 09:00$"),
        (
            {"low_c": "air"},
            r"low_c \(30\) is above high_c \(24\) on Mon 2024-06-03 at 02:00 \(.*row",
        ),
        ({"outside_c": 280}, "outside_c: 280 is no temperature in °C"),
        ({"max_cooling_kw": 5}, "cooling_carrier and max_cooling_kw go together"),
        ({"heat_carrier": None, "max_heat_kw": None}, "needs a heat_carrier"),
        ({"gains_kw": {"series": "air", "points": [[0, -1]]}}, "gains_kw: should not be negative"),
    ],
)
def test_bad_fields_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        house(series=frame(air=[20, 20, 30]), **changes)


def test_a_zone_needs_no_other_load():
    devices = {"gas": Supply(carrier="power", price=1, max_kw=math.inf), "room": room()}
    plant = Plant(series=frame(), devices=devices, penalty_price=100)
    assert play(plant)["cost"].sum() == pytest.approx(optimum(plant)) == 24 * 20


@pytest.mark.parametrize("seed", [1, 2, 7])
def test_the_promises_hold_on_random_plants(seed):
    check_zone(seed)
