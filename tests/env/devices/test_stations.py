"""Charging stations against hand arithmetic, in the env and in the oracle."""

import numpy as np
import pytest

from car_parks import BOTH_STEPS, CHEAP_FROM_NOON, car_park, log_of, played
from memg_baselines import Oracle
from memg_env import InputError, MicrogridEnv


def hourly(table, column):
    return table[column].resample("h").mean().to_numpy()


def optimum(plant, episode=0):
    solution = Oracle(plant).solve(episode, "train")
    replayed = played(plant, solution.actions, episode)
    for column in replayed.filter(regex="^cars|^cost"):
        assert replayed[column].to_numpy() == pytest.approx(solution.table[column], abs=1e-5)
    return solution


@BOTH_STEPS
def test_idle_is_a_plain_charger_and_the_oracle_waits_for_the_cheap_hours(minutes):
    plant = car_park(log_of(("A", "08:24", "13:12", 20)), minutes)
    idle = played(plant)
    assert hourly(idle, "cars.charging_kw")[7:12] == pytest.approx([0, 6, 10, 4, 0])
    assert idle["cost"].sum() == pytest.approx(60)
    assert not idle["cars.missing_kwh"].any()
    assert played(plant, 1.0)["cost"].sum() == pytest.approx(60)
    assert optimum(plant).cost == pytest.approx(8 * 3 + 12 * 1)  # 1.2 hours are cheap


@BOTH_STEPS
def test_missing_energy_is_priced_and_is_no_penalty(minutes):
    plant = car_park(log_of(("A", "08:24", "13:12", 20)), minutes, missing_price=2)
    waiting = played(plant, -1.0)
    assert waiting["cars.missing_kwh"].sum() == pytest.approx(20)
    assert waiting["cars.missing_cost"].sum() == pytest.approx(40)
    assert not waiting["penalty_kwh"].any()
    assert optimum(plant).cost == pytest.approx(8 * 2 + 12 * 1)


@BOTH_STEPS
def test_sessions_within_one_step_each_have_only_their_own_time(minutes):
    log = log_of(
        ("A", "09:00", "12:03", 5), ("A", "12:03", "12:06", 0.2), ("A", "12:12", "14:00", 4)
    )
    plant = car_park(log, minutes, price={"00:00": 3.0, "12:00": 1.0, "13:00": 0.5})
    assert hourly(played(plant), "cars.charging_kw")[9:14] == pytest.approx([5, 0, 0, 4.2, 0])
    # The first car has 3 cheap minutes, and cannot pass its lag on to the last.
    assert optimum(plant).cost == pytest.approx(4.5 * 3 + 0.5 + 0.2 + 4 * 0.5)


@BOTH_STEPS
def test_an_episode_owes_what_a_plain_charger_delivers_in_it(minutes):
    log = log_of(("A", "22:30", "2025-01-07 14:00", 40))
    days = car_park(log, minutes, days=2)
    assert [played(days, episode=k)["cost"].sum() for k in (0, 1)] == pytest.approx([15, 25 * 3])
    assert played(days, -1.0)["cars.missing_kwh"].sum() == pytest.approx(15)
    assert [optimum(days, k).cost for k in (0, 1)] == pytest.approx([15, 5 * 3 + 20])
    price = [{"weekdays": ["mon"], "00:00": 5.0}, CHEAP_FROM_NOON]
    joined = car_park(log, minutes, days=2, price=price, plant={"episode_days": 2})
    assert optimum(joined).cost == pytest.approx(20 * 3 + 20)


def test_a_need_beyond_the_stations_power_is_cut_with_a_note():
    plant = car_park(log_of(("A", "08:00", "09:30", 20), ("B", "08:00", "08:00", 5)))
    assert "2 of 2 sessions" in plant.notes[0]
    assert "40.0% of the energy" in plant.notes[0]
    assert played(plant)["cost"].sum() == pytest.approx(15 * 3)


@BOTH_STEPS
def test_under_a_shared_limit_idle_serves_the_car_with_the_least_slack_first(minutes):
    log = log_of(
        ("A", "08:00", "16:00", 20), ("B", "08:00", "10:00", 20), ("C", "08:00", "13:00", 9)
    )
    plant = car_park(log, minutes, shared_max_kw=12)
    idle = played(plant)
    assert hourly(idle, "cars.B_charge_kw")[8:10] == pytest.approx([10, 10])
    assert hourly(idle, "cars.charging_kw")[8:10] == pytest.approx([12, 12])
    assert idle["cars.missing_kwh"].sum() == pytest.approx(0, abs=1e-9)
    assert optimum(plant).cost == pytest.approx(20 * 3 + 29)


@BOTH_STEPS
def test_a_car_gives_back_no_more_than_it_was_charged_with(minutes):
    price = {"00:00": 1.0, "09:00": 50.0, "12:00": 2.0}
    grid = {"max_export_kw": 100, "export_price": {"00:00": 0.0, "09:00": 40.0, "12:00": 0.0}}
    fields = {"max_discharge_kw": 10, "round_trip_efficiency": 0.8, "discharge_price": 0.5}
    plant = car_park(log_of(("A", "08:00", "16:00", 15)), minutes, 1, price, grid, **fields)
    assert played(plant, -1.0)["cars.A_discharge_kw"].sum() == 0
    # It takes 10 kWh, sells 8, and takes 15 again. Missing energy is cheap, yet not for sale.
    assert optimum(plant).cost == pytest.approx(10 - 8 * (40 - 0.5) + 15 * 2)


GIVING = {"max_discharge_kw": 10, "round_trip_efficiency": 1}
SELLS_AT_11 = {"max_export_kw": 100, "export_price": {"00:00": 0.0, "11:00": 1.0, "12:00": 0.0}}


@BOTH_STEPS
@pytest.mark.parametrize("departure", ["09:45", "10:15"])
@pytest.mark.parametrize("first_kwh", [0, 17])
def test_a_car_gives_back_what_it_took_in_the_step_in_which_another_left(
    minutes, departure, first_kwh
):
    log = log_of(("A", "08:00", departure, first_kwh), ("A", "10:30", "20:00", 20))
    price = {"00:00": 0.1, "11:00": 1.0, "12:00": 0.1}
    plant = car_park(log, minutes, 1, price, SELLS_AT_11, **GIVING)
    assert optimum(plant).cost == pytest.approx((first_kwh + 25) * 0.1 - 5)


def test_the_next_car_cannot_give_back_what_went_to_the_one_that_left():
    """4 kWh come from 10:00 to 11:00. The leaving car takes them, though they would sell at 1."""
    log = log_of(("A", "09:00", "10:30", 4), ("A", "10:30", "20:00", 5))
    fields = GIVING | {"missing_price": 0.3, "shared_max_kw": {"09:00": 0, "10:00": 4}}
    price = {"00:00": 0.1, "11:00": 1.0, "12:00": 0.1}
    plant = car_park(log, 60, 1, price, SELLS_AT_11, **fields)
    assert optimum(plant).cost == pytest.approx(9 * 0.1)


def test_a_log_in_wh_without_its_unit_is_refused():
    log = log_of(("A", "08:00", "16:00", 18_000))
    with pytest.raises(InputError, match=r"energy \[Wh\]"):
        car_park(log)
    named = car_park(log.rename(columns={"energy_kwh": "energy [Wh]"}))
    assert played(named)["cars.charging_kw"].sum() == pytest.approx(18)


def test_a_later_car_changes_no_earlier_observation():
    def observations(*last):
        first = [
            ("A", f"2025-01-{day:02} 08:00", f"2025-01-{day:02} 15:00", 9) for day in (6, 7, 8)
        ]
        splits = {"test_from": "2025-01-08", "validation_weeks": 0}
        plant = car_park(
            log_of(*first, last), days=3, plant={"splits": splits, "forecaster": "perfect"}
        )
        env = MicrogridEnv(plant, split="test")
        seen = [env.reset(options={"episode": 0})[0], *(env.step([-0.5])[0] for _ in range(23))]
        outlooks = [np.concatenate([*env.task.decode(each).outlook.values()]) for each in seen]
        return [np.append(*pair).tolist() for pair in zip(seen, outlooks, strict=True)]

    base = observations("A", "2025-01-08 17:00", "2025-01-08 20:00", 5)
    for arrival, departure, kwh in [
        ("18:10", "20:00", 5),
        ("17:00", "23:00", 5),
        ("17:00", "20:00", 29),
    ]:
        other = observations("A", f"2025-01-08 {arrival}", f"2025-01-08 {departure}", kwh)
        assert other[:17] == base[:17]
        assert other[17] != base[17]
