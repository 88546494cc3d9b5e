"""A user's own generator of training days."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from memg_baselines import Oracle
from memg_env import InputError, MicrogridEnv, MicrogridVectorEnv, Shift, Splits
from outlooks import outlooks
from plants import frame, shop

SPLITS = Splits(test_from="2024-06-08", validation_weeks=0)


def site(max_kw=500, forecasts=None, **devices):
    """A load of 40 kW, and a column that forecasts 45."""
    fields = {"splits": SPLITS, "forecasts": forecasts or {}}
    series = frame(7, kw=np.full(168, 40.0), told=np.full(168, 45.0))
    return shop(series, demand_kw="kw", max_kw=max_kw, fields=fields, **devices)


class Scaled:
    def __init__(self, task):
        pass

    def sample(self, series, start, rng):
        return series * rng.uniform(1.1, 1.5)


def first_loads(count, seed=0, **options):
    envs = MicrogridVectorEnv(site(), count, generator=Scaled, **options)
    return outlooks(envs, 1, seed=seed)[0, :, 0, 0]


def test_it_makes_the_stated_share_of_the_training_episodes_and_no_others():
    loads = first_loads(200)
    assert 44 <= loads.min() < 45 < 59 < loads.max() <= 60
    assert (first_loads(200, varied_share=0.25) > 41).mean() == pytest.approx(0.25, abs=0.1)
    for options in ({"varied_share": 0}, {"split": "test"}):
        assert_allclose(first_loads(5, **options), 40, rtol=1e-6)


def test_an_envs_seed_fixes_its_episode_whatever_the_batch():
    assert_array_equal(first_loads(4)[3:], first_loads(1, seed=3))


def test_the_guard_and_the_oracle_follow_the_new_series():
    shift = Shift(load="load", up_share=0.3, down_share=0.3, price=0.01)
    env = MicrogridEnv(site(shift=shift), generator=Scaled)
    observation, info = env.reset(seed=0)
    load_kw = env.task.decode(observation).outlook["kw"][0]
    assert info["sampled"]
    assert load_kw > 44
    assert not any(env.step([1.0])[4]["penalty_kwh"] for _ in range(24))
    best = Oracle(env.plant).solve(env.episode_table())
    assert best.cost == pytest.approx(24 * load_kw)  # at a price of 1, no shift pays


def test_a_forecast_column_keeps_its_error():
    plant = site(forecasts={"kw": {"column": "told", "issued": "12:00"}})
    shown = outlooks(MicrogridVectorEnv(plant, 3, generator=Scaled), 1, seed=0)[0, ..., 0]
    assert_allclose(shown[:, 5] - shown[:, 0], 5, rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda series: series[:5], r"needs shape \(24, 1\)"),
        (lambda series: series * np.nan, "kw holds NaN"),
        (lambda series: series - 41, "kw falls to -1"),
        (lambda series: "rain", "no array of numbers"),
        (lambda series: series * 1e6, "far beyond the plant's own"),
    ],
)
def test_a_bad_episode_is_refused(change, cause):
    class Bad(Scaled):
        def sample(self, series, start, rng):
            return change(series)

    with pytest.raises(InputError, match=f"generator: class Bad: .*{cause}"):
        MicrogridEnv(site(max_kw=np.inf), generator=Bad).reset(seed=0)


@pytest.mark.parametrize(("given", "cause"), [("mine.py:A", "a class"), (str, "a method")])
def test_what_is_no_generator_is_refused(given, cause):
    with pytest.raises(InputError, match=f"generator: .*{cause}"):
        MicrogridEnv(site(), generator=given)
