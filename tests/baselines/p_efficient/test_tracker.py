"""Tracking a plan with rooms and cars, against hand arithmetic."""

import math

import pytest

from car_parks import car_park, log_of
from controlled import DEAR_NOON, played_by
from houses import COOLED, ONLY_COOLED, house
from memg_baselines.oracle.planner import Planner
from memg_baselines.p_efficient.tracker import ScheduleTracker
from memg_env import DemandCharge, Renewable
from plants import frame, shop

# Kelvins that the room loses in the dear hour, over those that a kWh adds.
AHEAD_KWH = (20 * math.exp(0.1) - 20) / (1 - math.exp(-0.1))


def followed(plant, planned_on):
    """The table of the plant's first day, under the best plan for that of `planned_on`."""
    network = planned_on.task().network
    series = network.series(planned_on.episodes("train").values[0])

    class Following(ScheduleTracker):
        def act(self, observation):
            return super().act(self._task.decode(observation))

    def following(task):
        tracker = Following(task)
        tracker.adopt(Planner(network, 24).solve(series), series, 0)
        return tracker

    return played_by(plant, following)


def house_in(air_c, **changes):
    return house(price=DEAR_NOON, series=frame(1, air=air_c), outside_c="air", **changes)


@pytest.mark.parametrize(("sun_kw", "load_kw"), [(30, 50), (30, 40), (0, 50)])
def test_a_planned_import_curtails_no_sun_that_the_plan_did_not_count_on(sun_kw, load_kw):
    def site(sun_kw, load_kw):
        pv = Renewable(carrier="power", available_kw="sun")
        peak = DemandCharge(supply="grid", price=1)
        series = frame(1, sun=sun_kw, load=load_kw)
        return shop(series, 1, "load", fields={"episode_days": None}, pv=pv, peak=peak)

    table = followed(site(sun_kw, load_kw), site(10, 50))
    assert table["grid.import_kw"].tolist() == pytest.approx([load_kw - sun_kw] * 24, abs=1e-3)


def test_a_room_is_heated_ahead_as_planned():
    plant = house_in(0.0)
    assert followed(plant, plant)["cost"].sum() == pytest.approx(23 * 20 + AHEAD_KWH, rel=1e-4)


@pytest.mark.parametrize(
    ("planned_c", "real_c", "changes"),
    [
        (0, -10, {}),
        (44, 49, {"initial_c": 24, **COOLED, "max_cooling_kw": 60}),
        (44, 49, {"initial_c": 24, **ONLY_COOLED, "max_cooling_kw": 60}),
    ],
)
def test_on_a_harsher_day_the_thermostat_adds_to_the_plan(planned_c, real_c, changes):
    table = followed(house_in(float(real_c), **changes), house_in(float(planned_c), **changes))
    kw = table["grid.import_kw"].to_numpy()
    assert kw[:11] == pytest.approx([20 + abs(real_c - planned_c)] * 11, rel=1e-4)
    assert kw[11] == pytest.approx(20 + AHEAD_KWH, rel=1e-4)
    assert table["room.discomfort_kh"].sum() == pytest.approx(0, abs=1e-3)


def test_on_a_milder_day_the_plan_stops_at_the_top_of_the_band():
    table = followed(house_in(18.0), house_in(0.0))
    assert table["room.temperature_c"].max() == pytest.approx(24, abs=1e-3)
    assert table["grid.import_kw"].iloc[10] == pytest.approx(24 - 18, rel=1e-3)


def test_cars_charge_at_once_whichever_were_planned_for():
    real, expected = (car_park(log_of(("A", "08:00", end, 20))) for end in ("10:00", "17:00"))
    table = followed(real, expected)
    assert table["cars.charging_kw"].iloc[8:10].tolist() == pytest.approx([10, 10])
    assert table["cost"].sum() == pytest.approx(20 * 3)
