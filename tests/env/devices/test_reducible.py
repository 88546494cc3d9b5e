"""Load that is cut for good, against arithmetic done by hand."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_env import InputError, Reducible
from plants import frame, optimum, play, shop

LOAD = {"load": "load", "down_share": 0.2}


def test_a_reducible_load_runs_out_of_calls_and_gets_new_ones_each_day():
    dimmer = Reducible(**LOAD, max_calls=2, price=0.5)
    plant = shop(frame(2, p=np.arange(24)), "p", fields={"episode_days": 2}, dimmer=dimmer)
    cuts = play(plant, [0.1, 0] + [1] * 46)["dimmer.cut_kw"]
    assert {step: kw for step, kw in enumerate(cuts) if kw} == approx({0: 1, 2: 10, 24: 10, 25: 10})
    assert optimum(plant) == approx(2 * (50 * 276 - 10 * (22.5 + 21.5)))


def test_a_request_below_the_smallest_cut_cuts_nothing_and_keeps_its_call():
    plant = shop(dimmer=Reducible(**LOAD, min_share=0.1, max_calls=2, price=0.5))
    table = play(plant, [0.49, 0.5, 0.2, 0.8, 1])
    assert table["dimmer.cut_kw"].tolist()[:5] == approx([0, 5, 0, 8, 0])


def test_the_oracle_cuts_the_minimum_where_less_would_do():
    """The grid lacks 1 kW at noon. A cut costs 3 a kWh and saves 1, so it is as small as may be."""
    series = frame(grid=[99] * 12 + [49] + [99] * 11)
    dimmer = Reducible(**LOAD, min_share=0.07, max_calls=2, price=3)
    assert optimum(shop(series, max_kw="grid", dimmer=dimmer)) == approx(1200 + 3.5 * 2)


def test_a_minimum_above_the_maximum_is_refused():
    with pytest.raises(InputError, match=r"min_share \(0.3\) is above down_share"):
        Reducible(**LOAD, min_share=0.3, max_calls=2, price=3)
