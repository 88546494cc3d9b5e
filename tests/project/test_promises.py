"""The five promises, on seeded random plants."""

import pickle
from functools import cache

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import memg_env
from memg_baselines import Oracle
from memg_env import MicrogridEnv
from memg_env.scenarios.sampler import sampler_of
from memg_experiments import benchmark
from physics import assert_physical
from plants import BILLED, held_out_plant, play, random_plant, wild_actions
from promises import (
    check_baselines,
    check_no_limit,
    check_oracle_units,
    check_promises,
    check_runs,
    total_costs,
)
from random_island import ISLANDED
from random_outages import FAILING
from random_stations import CHARGING
from random_wear import WORN
from random_zone import ZONED

SEEDS = [*range(16), *range(100, 132), *(BILLED + seed for seed in (5, 10, 11, 13))]
SEEDS += [*WORN[1:5], *CHARGING[1:5], *ZONED[101:103], *FAILING[1:4]]
SEEDS += [ISLANDED[seed] for seed in (1, 2, 5, 7)]


@cache
def solved(seed):
    plant = random_plant(seed)
    return plant, Oracle(plant).solve(0)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_actions_cost_less_than_the_bound(seed):
    plant, best = solved(seed)
    rng, shape = np.random.default_rng(seed), best.actions.shape
    wild = [wild_actions(rng, *shape) for _ in range(100)]
    # Small departures from the optimum come closest to beating it.
    near = [
        best.actions + rng.normal(0, size, shape) * (rng.uniform(size=shape) < 0.03)
        for size in np.geomspace(1e-4, 1, 200)
    ]
    costs = total_costs(plant, np.array(wild + near))
    assert costs.min() >= best.bound - 1e-6 * max(abs(best.bound), 1)
    turnover = sum(map(abs, best.costs.values()))  # the oracle's gap is a share of this
    if best.status == "optimal":
        rounding = 1e-3 * plant.penalty_price * (best.penalty_kwh > 0)  # a Wh that it may spare
        assert best.bound == pytest.approx(best.cost, abs=1e-6 * turnover + rounding)
    else:
        assert "out of reach" in best.warnings[0]
        assert costs.min() >= best.cost - 1e-6 * turnover


@pytest.mark.parametrize("seed", SEEDS)
def test_the_optimum_is_physical_and_replays_at_its_cost(seed):
    plant, best = solved(seed)
    assert_physical(plant, best.table)
    assert best.table["cost"].sum() == pytest.approx(best.cost, rel=1e-7)
    env = gym.make("memg/Plant-v0", plant=plant)
    env.reset(options={"episode": 0})
    cost = -sum(env.step(action.astype(np.float32))[1] for action in best.actions)
    assert cost == pytest.approx(best.cost, rel=1e-5)


def test_the_random_plants_include_scarcity_negative_prices_and_plenty():
    tables = [solved(seed)[1].table for seed in SEEDS]
    assert sum(table["penalty_kwh"].sum() > 1 for table in tables) >= 4
    assert sum(table["penalty_kwh"].sum() < 1e-7 for table in tables) >= 12
    replayed = [solved(seed)[0] for seed in SEEDS if solved(seed)[1].penalty_kwh < 1e-7]
    types = {device.type for plant in replayed for device in plant.devices.values()}
    exported = [getattr(memg_env, name) for name in memg_env.__all__]
    assert types == {kind.type for kind in exported if hasattr(kind, "type")}
    assert sum(table["series.price"].min() < 0 for table in tables) >= 6


@pytest.mark.parametrize("seed", [1, 2, 3, 101, 105, 109, 113, 121, 130])
def test_the_optimum_replays_when_the_agent_controls_everything(seed):
    plant = random_plant(seed)
    best = Oracle(plant, control="all").solve(0)
    assert best.penalty_kwh < 1e-7
    actions = best.actions[None].astype(np.float32)
    assert total_costs(plant, actions, control="all") == pytest.approx(best.cost, 1e-5)


@pytest.mark.parametrize("seed", [*range(30), *range(100, 180), *range(BILLED, BILLED + 16)])
def test_any_action_gives_a_physical_step_whose_items_add_up_to_the_reward(seed):
    plant, rng = random_plant(seed), np.random.default_rng(seed)
    env = MicrogridEnv(plant, control="all" if seed % 5 == 0 else None)
    for _ in range(4):
        observations = [env.reset()[0]]
        actions = wild_actions(rng, env.task.episode_steps, len(env.task.action_names))
        later, rewards, _, _, infos = zip(*map(env.step, actions), strict=True)
        table = env.episode_table()
        assert_physical(plant, table)
        assert_allclose(table.filter(regex="_cost$").sum(axis=1), -np.array(rewards), atol=1e-6)
        assert_allclose(table["penalty_kwh"], [info["penalty_kwh"] for info in infos], atol=1e-7)
        assert all(map(env.observation_space.contains, observations + list(later)))


@pytest.mark.parametrize("seed", [*range(16), 21, 23, 58, BILLED + 3])
def test_the_promises_hold_in_any_units_at_any_penalty_and_without_limits(seed):
    check_promises(seed)


@pytest.mark.parametrize("seed", [2, 4, 7])
def test_the_optimum_grows_in_proportion_to_powers_and_prices(seed):
    check_oracle_units(seed)


@pytest.mark.parametrize("seed", [2, 3, 4, 7])
def test_no_limit_gives_what_an_idle_limit_gives(seed):
    check_no_limit(seed)


@pytest.mark.parametrize("seed", [1, 11, 19])
def test_rule_and_mpc_pay_in_proportion_to_powers_and_prices(seed):
    check_baselines(seed)


def test_the_task_holds_nothing_of_the_test_days():
    plant = held_out_plant(2)
    series = plant.series.copy()
    series.loc[series["time"] >= "2024-07-08", series.columns[1:]] += 5
    tasks = [each.task() for each in (plant, plant.replace(series=series))]
    for task in tasks:
        assert task.training.default
        assert sampler_of(task.training)
    assert pickle.dumps(tasks[0]) == pickle.dumps(tasks[1])


@pytest.mark.parametrize("seed", [0, 1, 2, 100, 103, 112])
def test_a_batch_equals_single_envs_whatever_they_do(seed):
    plant, rng = held_out_plant(seed), np.random.default_rng(seed)
    envs = gym.make_vec("memg/Plant-v0", 3, plant=plant, autoreset_mode="SameStep")
    steps = plant.task().episode_steps
    actions = rng.uniform(-1, 1, (4 * steps, *envs.action_space.shape))
    envs.reset(seed=seed)
    observations, rewards, *_ = map(np.array, zip(*map(envs.step, actions), strict=True))
    for index in range(3):
        env, idle = MicrogridEnv(plant), MicrogridEnv(plant)
        env.reset(seed=seed + index)
        idle.reset(seed=seed + index)
        for step, action in enumerate(actions[:, index]):
            observation, reward, terminated, _, _ = env.step(action)
            idle.step(0 * action)
            if terminated:
                series = [each.episode_table().filter(like="series.") for each in (env, idle)]
                pd.testing.assert_frame_equal(*series)
                observation, _ = env.reset()
                idle.reset()
            assert_array_equal(observation, observations[step, index])
            assert reward == rewards[step, index]


def test_scores_do_not_depend_on_order_or_workers():
    plant, names = held_out_plant(1), ["random", "rule", "p-efficient", "mpc"]
    serial = benchmark(plant, names, seed=3).summary.drop(columns="decision_ms")
    parallel = benchmark(plant, names[::-1], seed=3, jobs=2).summary.drop(columns="decision_ms")
    pd.testing.assert_frame_equal(serial, parallel, check_like=True, check_exact=True)


def test_an_episode_does_not_depend_on_the_one_before():
    plant = held_out_plant(5)
    env = MicrogridEnv(plant, split="test")
    env.reset(seed=1)
    for _ in range(7):
        env.step(env.action_space.sample())
    env.reset(options={"episode": 1})
    for _ in range(env.task.episode_steps):
        env.step(np.zeros(env.action_space.shape))
    fresh = play(plant, episode=1, split="test")
    pd.testing.assert_frame_equal(env.episode_table(), fresh, check_exact=True)


@pytest.mark.parametrize("seed", range(101, 117, 2))
def test_baselines_run_on_any_plant_and_never_beat_the_bound(seed):
    summary = benchmark(
        random_plant(seed, forecaster="perfect"), ["rule", "p-efficient", "mpc", "stochastic-mpc"]
    ).summary
    assert summary["score"].max() <= 1 + 1e-6
    assert summary.loc["mpc", "score"] > 0.7  # the forecasts are exact, and only switches relaxed


@pytest.mark.parametrize("seed", range(8))
def test_bound_and_replay_hold_on_an_unbroken_run_across_a_clock_change(seed):
    check_runs(seed)
