"""Training episodes in which the loads vary too."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle
from memg_baselines.learning.learner import Learner
from memg_baselines.learning.recipes import RECIPES
from memg_env import (
    PV,
    InputError,
    Load,
    MicrogridEnv,
    MicrogridVectorEnv,
    Plant,
    Shift,
    Splits,
    Supply,
)
from memg_experiments import train
from plants import battery


def site(**fields):
    """An office of 50 kW that rests at 10 kW on weekends. Its heat is always half of that."""
    time, rng = pd.date_range("2021-03-01", periods=24 * 84, freq="h"), np.random.default_rng(0)
    drift = pd.Series(rng.normal(size=len(time))).ewm(alpha=0.05).mean().to_numpy()
    load = np.where(time.day_of_week < 5, 50, 10) * (1 + drift.clip(-0.4, 0.4))
    sun = np.sin((time.hour - 6) / 12 * np.pi).to_numpy().clip(0).round(9)
    series = {"time": time, "load": load, "heat": load / 2, "price": 1 + (time.hour > 11)}
    series["sun"] = 800 * sun * rng.uniform(0.2, 1, 84).repeat(24)
    devices = {
        "grid": Supply(carrier="power", price="price", max_kw=np.inf),
        "gas": Supply(carrier="warmth", price=1, max_kw=np.inf),
        "office": Load(carrier="power", demand_kw="load"),
        "rooms": Load(carrier="warmth", demand_kw="heat"),
        "pv": PV(carrier="power", rated_kw=5, irradiance="sun", temperature=20),
        "shift": Shift(load="office", up_share=0.3, down_share=0.3, price=0.01),
        "store": battery(max_kwh=20, initial_kwh=10, max_charge_kw=5, max_discharge_kw=5),
    }
    splits = Splits(train_weeks=9, test_from="2021-05-17")
    return Plant(
        series=pd.DataFrame(series), devices=devices, penalty_price=50, splits=splits, **fields
    )


@pytest.fixture(scope="module")
def plant():
    return site()


def finish(env, action=1.0):
    rewards, is_over = [], False
    while not np.all(is_over):
        _, reward, is_over, _, info = env.step(np.full(env.action_space.shape, action))
        assert not np.any(info["penalty_kwh"])  # so the guard knew the loads that came
        rewards.append(reward)
    return np.array(rewards)


def drawn(plant, count, **options):
    """[env, step] of each series, as drawn and as measured on those dates."""
    envs = MicrogridVectorEnv(plant, count, **options)
    index = envs.reset(seed=0)[1]["episode_index"].astype(int)
    episodes = np.maximum(index, -1 - index)
    both = envs.simulators[0].state.inputs, envs.episodes.values[episodes]
    return (dict(zip(envs.episodes.names, np.moveaxis(v, 2, 0), strict=False)) for v in both)


def test_loads_are_new_and_like_the_measured(plant):
    new, real = drawn(plant, 3000, varied_share=1)
    assert len(np.unique(new["load"].sum(1))) > 2950
    assert (new["price"] == real["price"]).all()
    assert new["heat"] == approx(new["load"] / 2)
    assert not new["pv.available_share"][:, :6].any()
    for name in ("load", "pv.available_share"):
        assert real[name].min() <= new[name].min() <= new[name].max() <= real[name].max() * 1.0001
        assert new[name].mean() == approx(real[name].mean(), rel=0.04)
    works = real["load"].mean(1) > 20
    assert (works == (new["load"].mean(1) > 20)).all()
    assert new["load"][works].std() == approx(real["load"][works].std(), rel=0.25)
    assert np.diff(new["load"]).std() == approx(np.diff(real["load"]).std(), rel=0.25)


def test_only_the_share_of_drawn_training_episodes_varies(plant):
    new, real = drawn(plant, 400, varied_share=0.25)
    assert (new["load"] != real["load"]).any(1).mean() == approx(0.25, abs=0.06)
    for options in ({}, {"varied_share": 1, "split": "test"}):
        new, real = drawn(plant, 20, **options)
        assert (new["load"] == real["load"]).all()
    env = MicrogridEnv(plant, varied_share=1)
    assert not env.reset(seed=0, options={"episode": 3})[1]["sampled"]
    finish(env)
    assert env.episode_table()["series.load"].tolist() == env.episodes[3]["load"].tolist()
    with pytest.raises(InputError, match="varied_share: should be less than or equal to 1"):
        MicrogridEnv(plant, varied_share=2)


def test_a_long_episode_does_not_jump_at_midnight():
    new, real = drawn(site(episode_days=3), 300, varied_share=1)
    works = (real["load"][:, 23:25] > 20).all(1)
    steps = (np.diff(each["load"][works, 23:25]).std() for each in (new, real))
    assert next(steps) < 2 * next(steps)


def test_an_env_of_a_batch_equals_a_single_one(plant):
    options = {"varied_share": 0.8, "reward": "shaped", "initial_stocks": "random"}
    envs = MicrogridVectorEnv([plant, site(name="b")], 6, **options)
    seen, rewards = envs.reset(seed=7)[0], finish(envs, -1.0)
    for index in (1, 5):
        env = MicrogridEnv(plant, **options)
        assert (env.reset(seed=7 + index)[0] == seen[index]).all()
        assert (finish(env, -1.0) == rewards[:, index]).all()


def test_the_table_the_saving_and_the_oracle_see_the_varied_loads(plant):
    env = MicrogridEnv(plant, varied_share=1, reward="saving")
    observation, info = env.reset(seed=1)
    saving, table = finish(env).sum(), env.episode_table()
    assert (table["series.load"] != env.episodes[~int(info["episode_index"])]["load"]).any()
    assert env.task.decode(observation).outlook["load"][0] == approx(table["series.load"].iloc[0])
    idle = (
        table["series.price"] @ (table["series.load"] - 5 * table["series.pv.available_share"])
        + table["series.heat"].sum()
    )
    assert saving == approx(idle - table["cost"].sum())
    solution = Oracle(plant).solve(table)
    assert solution.replayed_cost == approx(solution.cost, rel=1e-5)
    assert solution.cost < min(idle, table["cost"].sum())


def test_a_saved_or_pickled_env_goes_on_with_its_own_loads(plant):
    env, other = (MicrogridEnv(plant, varied_share=1, reward="saving") for _ in range(2))
    env.reset(seed=2)
    env.step(np.ones(2))
    state, copy = env.get_state(), pickle.loads(pickle.dumps(env))
    other.reset(seed=3)
    other.set_state(state)
    runs = [(finish(each), each.reset()[0], finish(each)) for each in (env, other, copy)]
    for run in runs[1:]:
        assert np.concatenate(run).tolist() == np.concatenate(runs[0]).tolist()
    with pytest.raises(InputError, match="another varied_share"):
        MicrogridEnv(plant, reward="saving").set_state(state)


def test_training_takes_the_share_and_resumes_only_with_it(plant, tmp_path):
    options = {"algo": "imitation", "steps": 0, "labels": 1, "resume": True}
    record = {"format": 1, "plant": plant.name, "plant_hash": plant.fingerprint, "seed": 0}
    record |= options | {"expert": "oracle", "varied_share": 0.5, "finished": True}
    record["curve"] = [{"score": 0.0, "seconds": 1.0}]
    (tmp_path / "run.json").write_text(json.dumps(record))
    assert train(plant, tmp_path, varied_share=0.5, **options)["varied_share"] == 0.5
    with pytest.raises(InputError, match=r"that run has varied_share 0\.5"):
        train(plant, tmp_path, varied_share=0, **options)
    learner = Learner([plant], replace(RECIPES["sac"], varied_share=1), 0, "oracle", 1)
    (envs := learner.model.get_env()).reset()
    assert all(info["sampled"] for info in envs.reset_infos)
