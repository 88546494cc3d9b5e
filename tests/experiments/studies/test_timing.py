"""The timing harness, on a clock that the tests move themselves."""

from itertools import count

import pytest

from memg_env import MicrogridVectorEnv
from memg_experiments.studies.timing import batch_steps, take_turns, timed
from plants import battery, shop


def test_trials_alternate_and_the_first_round_is_dropped():
    calls = count()
    times = take_turns({"a": lambda: next(calls), "b": lambda: next(calls)}, rounds=2)
    assert times.to_dict("list") == {"a": [2, 4], "b": [3, 5]}


def test_a_trial_gives_the_time_of_one_unit():
    assert timed(lambda: 4, iter([10.0, 12.0]).__next__)() == 0.5


@pytest.mark.parametrize(("mode", "steps"), [("NextStep", 48), ("SameStep", 50)])
def test_a_call_that_only_resets_a_batch_is_no_step(mode, steps):
    envs = MicrogridVectorEnv(shop(store=battery()), 3, autoreset_mode=mode)
    assert batch_steps(envs, 50)() == 3 * steps
