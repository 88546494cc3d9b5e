"""What a controller reads off a situation, and the powers that it asks for and gets."""

import pickle
from dataclasses import replace

import gymnasium
import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from memg_env import Converter, InputError, Load, MicrogridEnv, Supply, load_plant
from memg_env.agent.readings import as_bytes, from_bytes
from plants import battery, frame, held_out_plant, shop, zoned_frame


def walk(env, steps):
    """The observations before each random action, and after the last."""
    actions = np.random.default_rng(0).uniform(-1, 1, (steps, *env.action_space.shape))
    first, _ = env.reset(options={"episode": 0})
    return [first, *(env.step(action)[0] for action in actions)], actions


def test_a_plain_loop_has_the_time_and_the_last_readings():
    env = gymnasium.make("memg/Plant-v0", plant=shop(battery=battery()))
    task = env.unwrapped.task
    first = task.decode(env.reset()[0])
    assert (first.time, first.readings.get("grid.import_kw", 7)) == (pd.Timestamp("2024-06-03"), 7)
    observation, *_ = env.step(np.float32([0.5]))
    env.step(np.float32([-1]))  # which leaves the earlier one as it is
    now = pickle.loads(pickle.dumps(task.decode(observation)))
    assert type(observation) is np.ndarray
    assert now.time == pd.Timestamp("2024-06-03 01:00")
    assert (now.readings["grid.import_kw"], now.readings["battery.charge_kw"]) == (55, 5)
    with pytest.raises(InputError, match=r"did you mean 'grid\.import_kw'"):
        first.readings.get("grid.import", 0)
    with pytest.raises(InputError, match="a copy"):
        task.decode(observation.copy()).readings.get("grid.import_kw", 0)


def test_the_time_follows_the_wall_clock():
    env = MicrogridEnv(shop(zoned_frame("2024-03-31", 1), battery=battery()))
    assert [env.task.decode(each).time.hour for each in walk(env, 3)[0]] == [0, 1, 3, 4]


@pytest.mark.parametrize("plant", ["hubs", "island", *range(4)])
def test_readings_and_setpoints_are_the_tables_and_encoding_undoes_decoding(plant):
    env = MicrogridEnv(load_plant(plant) if isinstance(plant, str) else held_out_plant(plant))
    observations, actions = walk(env, 9)
    task, table = env.task, env.episode_table()
    size_kw = 1e-4 * task.network.largest_kw
    for step, action in enumerate(actions):
        now, later = (task.decode(each) for each in observations[step : step + 2])
        row = table.iloc[step]
        assert dict(later.readings) == approx(row[list(later.readings)].to_dict(), abs=1e-6)
        powers = task.setpoints(now, action)
        assert powers == approx(row[list(powers)].to_dict(), abs=size_kw)
        assert task.encode(now) == approx(observations[step], abs=1e-6)
    names = task.layout.reading_names
    for copy in (task.encode(later), from_bytes(as_bytes(observations[-1], names), names)):
        assert (task.decode(copy).time, task.decode(copy).readings) == (later.time, later.readings)


def test_a_chosen_observation_is_encoded_from_what_it_shows():
    observe = {"outlook_hours": [1, 2, 3], "without": ["season_*", "heat_kw", "cold_tank.*"]}
    env = MicrogridEnv("building", observe=observe)
    observation = walk(env, 2)[0][-1]
    now = env.task.decode(observation)
    assert env.task.encode(now) == approx(observation, abs=1e-6)
    assert now.readings["grid.import_kw"] == env.episode_table()["grid.import_kw"].iloc[-1]


def test_encoding_names_what_is_missing():
    env = MicrogridEnv(shop(frame(kw=5), demand_kw="kw", battery=battery()))
    now = env.task.decode(env.reset()[0])
    for changes, message in [
        ({"stocks": {}}, "missing battery.energy_kwh"),
        ({"outlook": {"kw": [1, 2]}}, "kw needs 24 values, and has 2"),
        ({"stocks": {"battery.energy_kwh": np.nan}}, "battery.energy_kwh: should be a number"),
    ]:
        with pytest.raises(InputError, match=message):
            env.task.encode(replace(now, **changes))


def with_unit(**fields):
    unit = Converter(input="gas", min_load_share=0.25, start_cost=1, **fields)
    gas = Supply(carrier="gas", price=1, max_kw=1000)
    series = frame(outside=[0, 10])
    return MicrogridEnv(shop(series, unit=unit, gas=gas, sink=Load(carrier="power", demand_kw=99)))


BY_WEATHER = {"series": "outside", "points": [[0, 0.2], [10, 0.4]]}
SHEET = {"load_shares": [0.25, 0.5, 1], "outputs": {"power": [0.2, 0.3, 0.4]}}


@pytest.mark.parametrize(
    ("fields", "gas_kw"),
    [
        ({"max_kw": {"gas": 100}, "outputs": {"power": 0.4}}, [45, 45]),
        ({"max_kw": {"gas": 100}, "outputs": {"power": BY_WEATHER}}, [90, 45]),
        # 18 kW lies 3/25 of the way from 15 kW at half load to 40 kW at full load.
        ({"max_kw": {"gas": 100}, **SHEET}, [56, 56]),
        # It lies 8/10 of the way from 10 kW, for 50 kW of gas, to 20 kW, for 66⅔.
        ({"max_kw": {"power": 40}, **SHEET}, [190 / 3, 190 / 3]),
    ],
)
def test_a_unit_gives_the_output_that_is_requested(fields, gas_kw):
    env = with_unit(**fields)
    task, (observation, _) = env.task, env.reset(options={"episode": 0})
    for wanted in ({"unit.power_output": 18}, {"unit.input_kw": gas_kw[1]}, {"unit.input": 0}):
        observation, *_ = env.step(task.request(task.decode(observation), wanted))
    table = env.episode_table()
    assert table["unit.power_output_kw"].tolist() == approx([18, 18, 0], abs=1e-4)
    assert table["gas.import_kw"].tolist() == approx([*gas_kw, 0], abs=1e-4)
    now = task.decode(observation)
    assert task.request(now, {"unit.power_output": 500}).tolist() == [1]
    with pytest.raises(InputError, match="give one"):
        task.request(now, {"unit.power_output": 18, "unit.input": 50})


def test_a_request_of_a_unit_that_the_env_dispatches_names_the_way():
    env = MicrogridEnv("building")
    with pytest.raises(InputError, match="unless `control` names chp"):
        env.task.request(env.task.decode(env.reset()[0]), {"chp.heat_output": 5})
