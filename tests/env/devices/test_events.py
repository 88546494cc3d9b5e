"""Event inputs, on a toy device: a guest who comes unannounced, and is expected to stay."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from memg_baselines.policies.retiming import Retiming
from memg_env import MicrogridEnv, Plant
from memg_env.devices import Device, Load, Supply
from memg_env.multiagent import MicrogridParallelEnv
from memg_env.scenarios.synthetic import synthesize_episodes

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
    return Plant(series=series, penalty_price=10, **fields)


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
        assert Retiming(24, task)(observation)[-1] == observation[-1]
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
