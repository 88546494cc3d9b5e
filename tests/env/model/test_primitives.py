"""Primitives that devices of our own use in part: idle requests and events, on toy devices."""

import numpy as np
import pandas as pd
import pytest

from memg_baselines import Oracle
from memg_env import MicrogridEnv, Plant
from memg_env.devices import Device, Supply
from memg_env.model.primitives import IdleRequest
from memg_env.model.site import Site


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
