"""Layers whose weights like members share."""

from dataclasses import replace

import pandas as pd
import pytest
import torch
from pytest import approx  # noqa: PT013

from memg_baselines.learning import (
    gradient,
    learner,
    normaliser,
)
from memg_baselines.learning.gradient import GRADIENT
from memg_baselines.learning.shared_weights import Members, SharedLayers, like_members
from memg_env import Stations
from memg_experiments import training
from plants import battery, frame, shop


@pytest.fixture(autouse=True)
def _small(monkeypatch):
    network = {"net_arch": {"pi": [32], "vf": []}}
    small = replace(GRADIENT, envs=16, learning_rate=0.02, network=network)
    monkeypatch.setattr(training, "GRADIENT", small)
    monkeypatch.setattr(learner, "REINFORCEMENT_ROUNDS", 3)
    monkeypatch.setattr(gradient, "UNUSUAL_STEPS", 2400)
    monkeypatch.setattr("memg_experiments.training.run_folder.as_png", lambda _: b"")
    monkeypatch.setattr(normaliser, "STEPS", 200)


def with_cars(**devices):
    day = frame()["time"].iloc[0]
    times = {"arrival": day + pd.Timedelta("9h"), "departure": day + pd.Timedelta("18h")}
    log = pd.DataFrame({"station": ["A", "B"], "energy_kwh": [10, 20]} | times)
    cars = Stations(carrier="power", sessions=log, max_kw=10, missing_price=5)
    return shop(price={"00:00": 3.0, "12:00": 1.0}, cars=cars, **devices)


def test_only_the_actions_of_one_device_are_like_members():
    assert like_members(shop(one=battery(), other=battery()).task()) is None
    task = with_cars(store=battery()).task()
    actions, entries = like_members(task)
    assert [task.action_names[each] for each in actions] == ["cars.A", "cars.B"]
    shown = [task.observation_names[each] for each in entries[1]]
    assert shown[:3] == ["cars.B_lag_kwh", "cars.B_need_kwh", "cars.B_hours_left"]


def test_members_can_swap_places_and_plain_layers_compute_the_same():
    torch.manual_seed(0)
    shared = SharedLayers(Members([2, 0], [[1, 4], [3, 0]]), 5, [4], 3).double()
    inputs = torch.randn(9, 5).double()
    outputs = shared(inputs).detach().numpy()
    assert shared(inputs[:, [4, 3, 2, 1, 0]]).detach().numpy() == approx(outputs[:, ::-1])
    assert outputs[:, 0] != approx(outputs[:, 2])
    first, last = torch.nn.Linear(5, 36).double(), torch.nn.Linear(36, 3).double()
    shared.write_to([first, last])
    assert last(first(inputs).relu()).detach().numpy() == approx(outputs)
