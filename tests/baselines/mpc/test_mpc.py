"""What the planning baselines expect of cars, and what they deliver."""

import pickle

import numpy as np
import pandas as pd
import pytest

from car_parks import BOTH_STEPS, played
from commuting import TEST_FROM, commuters
from memg_baselines import MPC, StochasticMPC
from memg_baselines.mpc.horizon import window_series
from memg_env import MicrogridEnv
from memg_env.scenarios.synthetic import synthesize_episodes


def situation_at(plant, hour, episode=0):
    env = MicrogridEnv(plant, split="test")
    observation, _ = env.reset(options={"episode": episode})
    for _ in range(hour * 60 // plant.step_minutes):
        observation, *_ = env.step(np.zeros(env.action_space.shape))
    return env.task.decode(observation)


def controlled(plant, kind):
    env = MicrogridEnv(plant, split="test")
    controller, (observation, _) = kind(env.task), env.reset(options={"episode": 0})
    for _ in range(env.task.episode_steps):
        observation, *_ = env.step(controller.act(observation))
    return env.episode_table()


@BOTH_STEPS
def test_the_course_of_a_car_that_is_there_is_known(minutes):
    car = ("B", f"{TEST_FROM} 12:20", f"{TEST_FROM} 19:50", 33)
    plant = commuters(car, minutes=minutes, max_discharge_kw=5, round_trip_efficiency=0.9)
    truth = plant.episodes("test")[0].iloc[13 * 60 // minutes :]
    for name, course in situation_at(plant, 13).outlook.items():
        assert course == pytest.approx(truth[name].to_numpy(), abs=1e-4), name


def test_further_cars_are_expected_by_hour_and_kind_of_day_also_beyond_the_outlook():
    plant = commuters(episode_days=7)
    task, thursday = plant.task(), situation_at(plant, 3 * 24 + 8)
    kw = window_series(task, thursday, 4 * 24)["cars.B_plain_kw"].reshape(4, 24)
    assert kw[:, 10:12].tolist() == [[10, 10], [10, 10], [0, 0], [0, 0]]
    assert kw.sum() == 40


def test_a_station_that_is_taken_expects_no_other_car():
    plant = commuters(("B", f"{TEST_FROM} 07:00", f"{TEST_FROM} 15:00", 5))
    assert not situation_at(plant, 8).outlook["cars.B_plain_kw"].any()


def test_drawn_cars_come_as_often_as_on_the_training_days_and_idle_serves_them():
    days = pd.bdate_range("2025-01-06", "2025-01-31").strftime("%Y-%m-%d")[::4]
    plant = commuters(*(("A", f"{day} 14:30", f"{day} 20:00", 12) for day in days))
    like = plant.episodes("test").subset([0] * 200)
    private = synthesize_episodes(plant.task().training, like, np.random.default_rng(0))
    kwh = private.select(("cars.A_plain_kw", "cars.B_plain_kw")).sum(axis=(1, 2))
    assert kwh.mean() == pytest.approx(20 + 12 / 4, rel=0.06)
    expected = situation_at(plant, 0).outlook
    assert (expected["cars.A_plain_kw"] + expected["cars.B_plain_kw"]).sum() == pytest.approx(
        kwh.mean(), rel=0.06
    )
    assert not played(plant, episode=int(kwh.argmax()), split=private)["cars.missing_kwh"].any()


@pytest.mark.parametrize("kind", [MPC, StochasticMPC])
def test_mpc_waits_for_cheap_hours_but_not_for_those_that_the_usual_car_will_take(kind):
    price = {"00:00": 3.0, "10:00": 1.0, "12:00": 2.0}
    cars = [("A", "07:00", "13:00", 15), ("B", "10:00", "12:00", 20)]
    cars = [(name, *(f"{TEST_FROM} {t}" for t in times), kwh) for name, *times, kwh in cars]
    # Giving up 5 kWh would be cheaper still.
    table = controlled(commuters(*cars, price=price, shared_max_kw=10, missing_price=2.5), kind)
    assert table["cars.missing_kwh"].sum() == pytest.approx(0, abs=1e-4)
    assert table["cost"].sum() == pytest.approx(5 * 3 + 20 * 1 + 10 * 2, abs=1e-3)


def test_the_task_holds_nothing_of_the_test_days_sessions():
    cars = [("B", f"{TEST_FROM} 07:00", f"{TEST_FROM} {end}", 5) for end in ("09:00", "23:00")]
    first, second = (pickle.dumps(commuters(car).task()) for car in cars)
    assert first == second


def test_mpc_risks_no_car_for_a_cent_where_another_may_come():
    """No training day has a car in the afternoon, and the stations share 10 kW."""
    cars = [("A", "13:00", "19:00", 30), ("B", "16:00", "19:00", 30)]
    cars = [(name, *(f"{TEST_FROM} {t}" for t in times), kwh) for name, *times, kwh in cars]
    plant = commuters(*cars, price={"00:00": 0.3, "16:00": 0.29}, shared_max_kw=10, missing_price=2)
    assert controlled(plant, MPC)["cars.missing_kwh"].sum() == pytest.approx(0, abs=1e-4)
