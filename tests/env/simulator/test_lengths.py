"""Envs on runs that differ in length."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from memg_baselines import Oracle
from memg_env import InputError, MicrogridEnv, MicrogridVectorEnv
from plants import battery, frame, shop

DAYS = [3, 1, 3, 2]


@pytest.fixture(scope="module")
def plant():
    series = frame(26, start="2025-01-01", kw=np.linspace(10, 60, 26 * 24))
    series = series[~series["time"].dt.day.isin([18, 20, 24])]
    fields = {"episode_days": None, "skip_incomplete_days": True}
    fields["splits"] = {"test_from": "2025-01-15", "validation_weeks": 0}
    return shop(series, {"00:00": 1, "12:00": 3}, "kw", fields=fields, battery=battery())


def test_each_run_has_its_own_length_number_task_and_optimum(plant):
    env, oracle = MicrogridEnv(plant, split="test", info_columns="grid.*"), Oracle(plant)
    for number, days in enumerate(DAYS):
        observation, info = env.reset(options={"episode": number})
        assert (info["episode_index"], env.task.episode_steps) == (number, 24 * days)
        best = oracle.solve(number, "test")
        for step, action in enumerate(best.actions):
            assert env.task.decode(observation).step == step
            observation, _, is_over, _, _ = env.step(action)
        assert is_over
        assert env.episode_table()["cost"].sum() == pytest.approx(best.cost)
        assert oracle.solve(env.episode_table()).cost == pytest.approx(best.cost)


def test_a_run_is_observed_alike_at_any_length_and_any_task_decodes_it(plant):
    long = MicrogridEnv(plant, split="test")
    observation, _ = long.reset(options={"episode": 0})
    assert observation[0] == pytest.approx(4.0**-4)
    assert plant.task().decode(observation).step == 4 * 24  # of a week, with three days left
    early = plant.task(steps=48).decode(long.step([0.0])[0])
    assert (early.step, len(early.outlook["kw"])) == (1, 24)


def test_draws_follow_the_seed_and_reach_every_run(plant):
    env = MicrogridEnv(plant, split="test")

    def drawn():
        return [env.reset(seed=None if turn else 5)[1]["episode_index"] for turn in range(40)]

    first = drawn()
    assert first == drawn()
    assert set(first) == {0, 1, 2, 3}


def test_a_saved_state_and_a_pickle_go_back_to_their_own_run(plant):
    env = MicrogridEnv(plant, split="test")
    env.reset(options={"episode": 3})
    state, copy = env.get_state(), pickle.loads(pickle.dumps(env))
    expected = env.step([1.0])
    env.reset(options={"episode": 0})
    env.set_state(state)
    for found in (env.step([1.0]), copy.step([1.0])):
        assert_array_equal(found[0], expected[0])
        assert found[1:] == expected[1:]


def test_a_batch_plays_runs_of_one_length_at_a_time(plant):
    envs = MicrogridVectorEnv([plant, plant], 4, split="test")
    for seed in range(4):
        numbers = envs.reset(seed=seed)[1]["episode_index"].astype(int)
        assert {24 * DAYS[number] for number in numbers} == {envs.tasks[-1].episode_steps}
    assert envs.reset(options={"episode": [2, 0, 0, 2]})[1]["episode_index"].tolist() == [
        2,
        0,
        0,
        2,
    ]
    with pytest.raises(InputError, match="end together"):
        envs.reset(options={"episode": [0, 0, 1, 1]})


def test_a_subset_keeps_its_order(plant):
    runs = plant.episodes("test")
    chosen = runs.subset([3, 0, 3])
    assert chosen.lengths.tolist() == [48, 72, 48]
    pd.testing.assert_frame_equal(chosen[2], runs[3])


def test_a_lent_model_is_for_one_length(plant):
    oracle = Oracle(plant)
    assert len(oracle.model.steps) == 72
    with pytest.raises(InputError, match="first test run"):
        oracle.solve(1, "test")
