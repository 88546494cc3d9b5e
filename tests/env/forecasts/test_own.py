"""A user's own forecaster."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from memg_baselines.p_efficient.calibration import Calibration
from memg_env import InputError, MicrogridEnv, MicrogridVectorEnv, Splits, load_plant
from memg_env.forecasts.errors import ForecastErrors
from memg_env.plant.file import plant_files
from memg_env.utils.files import write_files
from outlooks import assert_foreseen, outlooks, outlooks_on
from plants import frame, held_out_plant, shop


class Persistence:
    def __init__(self, task):
        self.leads = round(24 / task.step_hours) - 1

    def predict(self, past, start):
        return np.repeat(past[:, -1:], self.leads, axis=1)


def test_a_users_forecaster_replaces_the_forecasts():
    env = MicrogridEnv("building", forecaster=Persistence)
    env.reset(seed=0)
    for _ in range(10):
        observation, *_ = env.step(np.zeros(7))
    outlook = env.task.decode(observation).outlook
    assert_allclose(outlook["heat_kw"], [outlook["heat_kw"][0]] * 14, rtol=1e-6)
    assert outlook["grid.price"][[0, 2]] == pytest.approx([0.925, 0.614])


@pytest.mark.parametrize(
    ("forecast", "cause"), [(np.ones((1, 3)), "shape"), (np.full((1, 23, 4), np.nan), "NaN")]
)
def test_a_bad_forecast_is_refused(forecast, cause):
    class Bad(Persistence):
        def predict(self, past, start):
            return forecast

    with pytest.raises(InputError, match=cause):
        MicrogridEnv("building", forecaster=Bad).reset()


def observed(envs, steps):
    envs.action_space.seed(0)
    first, _ = envs.reset(seed=0)
    return [first, *(envs.step(envs.action_space.sample())[0] for _ in range(steps))]


@pytest.mark.parametrize("plant", ["building", *map(held_out_plant, range(6))])
def test_the_kernels_forecast_is_the_seasonal_forecasters(plant):
    in_kernel = MicrogridVectorEnv(plant, 4)
    in_numpy = MicrogridVectorEnv(plant, 4, forecaster=lambda task: task.training.default)
    assert_allclose(*(observed(envs, 100) for envs in (in_kernel, in_numpy)), atol=1e-5)


LEVELS = np.random.default_rng(0).uniform(20, 80, 44)


def levels(**fields):
    """Each day's load is constant. The first 40 days are for training."""
    fields = {"splits": Splits(test_from="2024-07-13", validation_weeks=0)} | fields
    return shop(frame(44, kw=LEVELS.repeat(24)), demand_kw="kw", fields=fields)


def test_a_class_is_a_plants_choice_like_a_built_in_one():
    plant = levels(forecaster=Persistence, episode_days=2)
    assert pickle.loads(pickle.dumps(plant.task())).forecaster == "class Persistence"
    assert plant.fingerprint != levels(episode_days=2).fingerprint
    assert_array_equal(outlooks_on(plant), outlooks_on(plant, forecaster="persistence"))
    assert_foreseen(plant)


def test_a_plant_file_names_no_code(tmp_path):
    write_files(tmp_path, plant_files(levels(forecaster=Persistence)))
    path, flag = tmp_path / "plant.toml", tmp_path / "ran"
    assert load_plant(path).forecaster == "default"
    Path(tmp_path / "mine.py").write_text(f"open({str(flag)!r}, 'w')")
    path.write_text(f"forecaster = '{tmp_path / 'mine.py'}:Mine'\n" + path.read_text())
    with pytest.raises(InputError, match=r"forecaster: .* names code"):
        load_plant(path)
    assert not flag.exists()


def test_a_forecaster_gets_a_copy_of_the_past_and_no_view_of_more():
    class Scribbler(Persistence):
        def predict(self, past, start):
            assert past.base is None
            past[:] = 0
            return super().predict(past, start)

    plant = levels(forecaster=Scribbler)
    assert_allclose(outlooks_on(plant)[5, :, 0, 0], LEVELS[40:], rtol=1e-6)
    assert_foreseen(plant)


def test_each_env_keeps_its_own_forecaster_also_when_pickled():
    class_env = MicrogridVectorEnv(levels(), forecaster=Counter)
    other = MicrogridVectorEnv(class_env.plant)
    assert outlooks(class_env, 3, seed=0)[:, 0, 1, 0] == pytest.approx([1, 2, 3])
    assert outlooks(other, 1, seed=0)[0, 0, 1, 0] == pytest.approx(1)
    copy = pickle.loads(pickle.dumps(class_env))
    assert outlooks(copy, 1, seed=0)[0, 0, 1, 0] == pytest.approx(4)


class Counter(Persistence):
    calls = 0

    def predict(self, past, start):
        self.calls += 1
        return np.full((len(past), self.leads, 1), self.calls)


class Half(Persistence):
    def predict(self, past, start):
        return super().predict(past, start) / 2


def test_the_errors_that_controllers_learn_are_the_forecasters_own():
    errors = ForecastErrors.on(levels(forecaster=Half).task().training, 170)
    assert_allclose(np.sort(errors.rest_of_day(6)[:, 1, 0]), np.sort(LEVELS[:40]) / 2)


def test_without_splits_they_come_from_the_earlier_days_alone():
    training = levels(forecaster=Half, splits=None).task().training
    errors = ForecastErrors.on(training, 160)  # the sixth day
    assert_allclose(np.sort(errors.rest_of_day(6)[:, 1, 0]), np.sort(LEVELS[:5]) / 2)


def test_a_point_is_calibrated_on_days_that_the_forecaster_was_not_fitted_on():
    class ByHeart:
        """It is exact on the days that it knows, and says 50 kW on all others."""

        def __init__(self, task):
            self.known = task.training_series["kw"]

        def predict(self, past, start):
            level = self.known.reindex(start, fill_value=50.0).to_numpy()
            return np.tile(level[:, None, None], (1, 23, 1))

    def point_kw(forecaster):
        calibration = Calibration(
            levels(forecaster=forecaster).task().training, ("kw",), -np.ones(1)
        )
        return calibration.point(np.full((24, 1), 50.0), 195, 0.9)[12, 0]

    assert point_kw(Persistence) == pytest.approx(50, abs=0.01)  # it never errs here
    assert point_kw(ByHeart) == pytest.approx(np.sort(LEVELS[:40])[36], abs=0.5)
