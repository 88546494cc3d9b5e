"""Idle requests and event inputs, on toy devices that are nothing more."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from memg_baselines import Oracle
from memg_baselines.policies.retiming import Retiming
from memg_env import MicrogridEnv, Plant
from memg_env.agent.observation import EpisodeClock
from memg_env.devices import Device, Load, Supply
from memg_env.model.primitives import IdleRequest
from memg_env.model.site import Site
from memg_env.multiagent import MicrogridParallelEnv
from memg_env.scenarios.synthetic import synthesize_episodes


class Following(Device):
    """Draws up to 10 kW, or gives up to 4. Left idle, it stays within `low` and `low` + 3."""

    gives: bool

    def lower(self, site: Site) -> None:
        low = site.price("low")
        draw = site.flow("draw", {"power": -1}, max_kw=10, price=site.price("bonus"))
        give = site.flow("give", {"power": 1}, max_kw=4) if self.gives else None
        site.flow("base", {"power": -1}, max_kw=5, fixed=True, demand=True)
        if give:
            site.switch(draw, give)
        site.action(draw, give, idle=IdleRequest(low, low + 3))


def env_of(gives):
    time = pd.date_range("2024-01-01", periods=24 * 30, freq="h")
    columns = {"low": [2, -1, -5, -20, 15, 6], "bonus": [0, -2, 0, -2, 0]}
    series = pd.DataFrame(
        {k: np.resize(v, len(time)) for k, v in columns.items()}, time, dtype=float
    )
    devices = {
        "grid": Supply(carrier="power", max_kw=50, price=1),
        "it": Following(gives=gives),
    }
    return MicrogridEnv(
        Plant(name="idle", series=series, devices=devices, penalty_price=100), split="test"
    )


def net_kw(env, actions):
    env.reset(options={"episode": 0})
    for action in np.resize(actions, 24):
        env.step([action])
    table = env.episode_table()
    return (table["it.draw_kw"] - table.get("it.give_kw", 0)).to_numpy()[:6]


@pytest.mark.parametrize(
    ("gives", "action", "expected_kw"),
    [
        (True, 0, [2, 0, -2, -4, 10, 6]),
        (True, 0.5, [6, 5, 4, 3, 10, 8]),
        (True, -0.5, [-1, -2, -3, -4, 3, 1]),
        (True, -1, [-4] * 6),
        (False, 0, [2, 0, 0, 0, 10, 6]),
        (False, -0.5, [1, 0, 0, 0, 5, 3]),
        (False, 1, [10] * 6),
    ],
)
def test_the_request_is_linear_from_idle_to_either_limit(gives, action, expected_kw):
    assert net_kw(env_of(gives), [action]) == pytest.approx(expected_kw)


@pytest.mark.parametrize("gives", [True, False])
def test_request_and_oracle_invert_it(gives):
    env = env_of(gives)
    observation, _ = env.reset(options={"episode": 0})
    for _ in range(24):
        situation = env.task.decode(observation)
        assert env.task.request(situation, {}) == 0
        observation, *_ = env.step(env.task.request(situation, {"it.draw": 3.0}))
    table = env.episode_table()
    assert table["it.draw_kw"].to_numpy() == pytest.approx(3, rel=1e-5)

    best_kw = np.where(table["series.bonus"] < 0, 10, -4 * gives)[:6]
    assert net_kw(env, Oracle(env.plant).solve(table).actions[:, 0]) == pytest.approx(best_kw)
    assert env.task.action_grid(3).size == 3


DAYS = 40


@dataclass(frozen=True)
class Stays:
    def fit(self, days, wall_clock):
        return self

    def expected(self, present, now, steps):
        return np.tile(present, (steps, 1))

    def drawn(self, present, now, steps, count, rng):
        return np.hstack([np.tile(present, (count, 1, 1)), rng.random((count, steps - 1, 1))])


class Guest(Device):
    def lower(self, site):
        hours = site.sources.wall_clock.hour.to_numpy()
        (kw,) = site.events(Stays(), {"kw": np.where(hours >= 5, hours, 0)})
        site.flow("demand", {"electricity": -1}, max_kw=kw, fixed=True, demand=True)


def guest_plant(in_hubs=False, **fields):
    time = pd.date_range("2025-01-01", periods=24 * DAYS, freq="h")
    series = pd.DataFrame({"load": np.random.default_rng(0).uniform(1, 2, len(time))}, time)
    others = {
        "load": Load(carrier="electricity", demand_kw="load"),
        "grid": Supply(carrier="electricity", max_kw=50, price=1.0),
    }
    devices = {"guest": Guest(), **others}
    hubs = {"a": {"devices": devices}, "b": {"devices": others}}
    fields |= {"hubs": hubs} if in_hubs else {"devices": devices}
    return Plant(series=series, penalty_price=10, **{"episode_days": 1} | fields)


@pytest.mark.parametrize("forecaster", ["default", "perfect", "yesterday", "simulated(skill=0.5)"])
def test_only_the_present_value_is_observed_and_the_outlook_is_the_expected_course(forecaster):
    env = MicrogridEnv(guest_plant(forecaster=forecaster, episode_days=2))
    task = pickle.loads(pickle.dumps(env.task))
    assert task.observation_names[-2:] == ("load[+23]", "guest.kw")
    assert task.forecast_names == ("load",)
    observation, _ = env.reset(seed=0)
    for step in range(48):
        kw = step % 24 * (step % 24 >= 5)
        assert observation[-1] == pytest.approx(kw / task.layout.scales[-1])
        outlook = task.decode(observation).outlook["guest.kw"]
        assert outlook == pytest.approx([kw] * min(24, 48 - step))
        assert Retiming(EpisodeClock(24, 24, False), task)(observation)[-1] == observation[-1]
        observation, *_ = env.step(np.zeros(0))
    assert not len(task.decode(observation).outlook["guest.kw"])


def test_a_hub_sees_only_its_own_events():
    names = MicrogridParallelEnv(guest_plant(in_hubs=True)).observation_names
    assert names["a"][-1] == "a.guest.kw"
    assert names["b"] == names["a"][:-1]


def test_private_episodes_draw_their_events_anew():
    plant = guest_plant()
    like = plant.episodes("train").subset([0, 1])
    private = synthesize_episodes(plant.task().training, like, np.random.default_rng(0))
    assert like[0]["guest.kw"].max() == 23
    assert 0 < private[0]["guest.kw"].max() < 1
