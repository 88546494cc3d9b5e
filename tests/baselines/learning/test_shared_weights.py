"""Layers whose weights like members share."""

import torch
from pytest import approx  # noqa: PT013

from car_parks import with_cars
from memg_baselines.learning.shared_weights import Members, SharedLayers, like_members
from plants import battery, shop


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
