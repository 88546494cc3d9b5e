"""Load that is cut for good, against arithmetic done by hand."""

import numpy as np
from pytest import approx  # noqa: PT013

from memg_env import Reducible
from plants import frame, optimum, play, shop

LOAD = {"load": "load", "down_share": 0.2}


def test_a_reducible_load_runs_out_of_calls_and_gets_new_ones_each_day():
    dimmer = Reducible(**LOAD, max_calls=2, price=0.5)
    plant = shop(frame(2, p=np.arange(24)), "p", fields={"episode_days": 2}, dimmer=dimmer)
    cuts = play(plant, [0.1, 0] + [1] * 46)["dimmer.cut_kw"]
    assert {step: kw for step, kw in enumerate(cuts) if kw} == approx({0: 1, 2: 10, 24: 10, 25: 10})
    assert optimum(plant) == approx(2 * (50 * 276 - 10 * (22.5 + 21.5)))
