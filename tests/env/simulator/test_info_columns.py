"""Columns of the episode table in `info`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from folders import CASES
from memg_env import InputError, MicrogridEnv, MicrogridVectorEnv
from memg_env.multiagent import MicrogridParallelEnv
from other_plants import drawn_plant
from plants import battery, shop, wild_actions

TARIFF = CASES / "tariff.toml"


def assert_rows_equal(infos, table):
    shown = pd.DataFrame(infos).drop(columns=["episode_index", "sampled"])
    table = table.drop(columns=table.filter(regex=r"^(override|initial)\.").columns)
    assert sorted(shown) == sorted(table)
    assert_allclose(shown[table.columns], table, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("plant", [*range(6), "workplace", "home"])
def test_every_column_equals_the_table_in_a_single_env_and_in_a_batch(plant):
    plant = drawn_plant(plant) if isinstance(plant, int) else plant
    env = MicrogridEnv(plant, info_columns="*")
    envs = MicrogridVectorEnv(plant, 2, info_columns="*", reward="saving")
    rng, task = np.random.default_rng(0), env.task
    first = env.reset(seed=1)[1]
    envs.reset(seed=0)
    infos = []
    for action in wild_actions(rng, task.episode_steps, len(task.action_names)):
        infos.append(env.step(action)[4])
        batched = envs.step(np.array([0 * action, action]))[4]
        assert {name: batched[name][1] for name in first} == infos[-1]
    assert_rows_equal(infos, env.episode_table())
    assert envs.simulators[0].state.record.shape[1] == 1


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_a_batch_reports_its_last_step_and_the_next_start(mode):
    store = battery(initial_kwh=3, max_charge_kw=2, end="free", end_price=0.5)
    columns = ["battery.energy_kwh", "battery.*_cost", "grid.import_kw"]
    envs = MicrogridVectorEnv(shop(battery=store), 2, info_columns=columns, autoreset_mode=mode)
    envs.reset(seed=0)
    for _ in range(23):
        envs.step(np.zeros((2, 1)))
    infos = envs.step(np.array([[0.0], [1.0]]))[4]
    last = infos["final_info"] if mode == "SameStep" else infos
    assert last["grid.import_kw"].tolist() == [50, 52]
    assert last["battery.energy_kwh"].tolist() == [3, 5]
    assert last["battery.end_cost"].tolist() == [0, -1]
    if mode != "SameStep":
        infos = envs.reset()[1] if mode == "Disabled" else envs.step(np.ones((2, 1)))[4]
    assert infos["battery.energy_kwh"].tolist() == [3, 3]
    assert infos["grid.import_kw"].tolist() == [0, 0]
    assert infos["_grid.import_kw"].all()


def test_each_agent_gets_the_columns_beside_its_own_cost():
    env = MicrogridParallelEnv("hubs", info_columns="*_cost")
    first = env.reset(seed=0)[1]
    actions = {hub: np.ones(env.action_space(hub).shape) for hub in env.agents}
    for hub, info in env.step(actions)[4].items():
        own = [cost for name, cost in info.items() if name.startswith(f"{hub}.")]
        assert sum(own) == pytest.approx(info["cost"])
        assert info.keys() == first[hub].keys()


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["grid.imports_kw"], "did you mean 'grid.import_kw'"),
        ("wind.*", r"nothing is named 'wind\.\*'"),
        (True, "a name or a list of names"),
    ],
)
def test_an_unknown_column_is_refused(columns, message):
    with pytest.raises(InputError, match=message):
        MicrogridEnv(TARIFF, info_columns=columns)
