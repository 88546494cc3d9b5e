"""Policies on episodes of another length than they were trained on."""

import numpy as np
import pytest

from long_runs import site, starts_of
from memg_baselines import Policy
from memg_baselines.policies.predictor import Predictor
from memg_env import (
    DemandCharge,
    Emissions,
    EnergyCharge,
    InputError,
    MicrogridEnv,
    MicrogridVectorEnv,
    Splits,
    load_plant,
)
from plants import battery, frame, shop


class Echo:
    """A model that returns what it is shown."""

    def __init__(self, plant):
        self.action_space = MicrogridEnv(plant).action_space

    def predict(self, observation, deterministic):
        return observation, None


def idle_observations(plant, episode=0):
    env = MicrogridEnv(plant)
    seen, idle = [env.reset(options={"episode": episode})[0]], np.zeros(env.action_space.shape)
    return np.array(seen + [env.step(idle)[0] for _ in range(env.task.episode_steps - 1)])


@pytest.mark.parametrize(("trained", "played"), [(1, 6), (2, 6), (3, 6)])
def test_a_model_sees_a_row_of_the_episodes_that_it_was_trained_on(trained, played):
    carbon = Emissions(price=0.1, kg_per_kwh={"grid": 0.5}, quota_kg=100, step_kg=200)
    daily = shop(frame(6, p=range(1, 30)), "p", store=battery(), carbon=carbon)
    short, long = (daily.replace(episode_days=days) for days in (trained, played))
    shown = list(map(Predictor(Echo(short), long.task()).act, idle_observations(long)))
    expected = np.concatenate([idle_observations(short, k) for k in range(played // trained)])
    assert np.array(shown) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("period", ["day", "month"])
@pytest.mark.parametrize("trained", [1, 3])
def test_a_model_sees_bills_cut_to_the_episodes_that_it_was_trained_on(trained, period):
    tiers = [{"above_kwh": 40_000, "price": 0.2}]
    energy = EnergyCharge(supply="grid", price=0.1, tiers=tiers, period=period)
    daily = shop(frame(6, start="2023-01-27"), store=battery(), energy=energy)
    short, long = (daily.replace(episode_days=days) for days in (trained, 6))
    shown = list(map(Predictor(Echo(short), long.task()).act, idle_observations(long)))
    expected = np.concatenate([idle_observations(short, k) for k in range(6 // trained)])
    assert np.array(shown) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("trained", "played"), [(2, 3), (3, 1)])
def test_a_part_of_a_trained_episode_is_shown_as_its_end(trained, played):
    one, other = (site(6, days, None) for days in (trained, played))
    shown = list(map(Predictor(Echo(one), other.task()).act, idle_observations(other)))
    assert shown[-24][0] == pytest.approx(1 - 1 / trained)


@pytest.mark.parametrize("levels", [None, 3])
def test_a_model_of_days_plays_a_peak_that_is_billed_by_the_month(levels):
    """It is not shown the calendar, and its reserve gives way to an idle floor."""
    daily = shop(frame(3, kw=range(24)), 1, "kw", peak=DemandCharge(supply="grid", price=9))
    daily = daily.replace(devices=daily.devices | {"store": battery()})
    unbroken, shown = daily.replace(episode_days=None), []

    class Model:
        action_space = MicrogridEnv(daily, action_levels=levels).action_space

        def predict(self, observation, deterministic):
            shown.append(observation)
            return 5 if levels else np.array([1.0, -1.0]), None

    controller = Predictor(Model(), unbroken.task())
    actions = list(map(controller.act, idle_observations(unbroken)))
    assert dict(zip(unbroken.task().action_names, actions[0], strict=True)) == {
        "grid.floor": 0,
        "store": -1,
    }
    assert np.array(shown[:24]) == pytest.approx(idle_observations(daily), abs=1e-5)


def test_another_step_length_is_refused_even_without_series():
    hourly = shop(store=battery(), fields={"episode_days": 2})
    with pytest.raises(InputError, match="steps of 60 minutes, not 30"):
        Predictor(Echo(hourly), shop(store=battery(), fields={"step_minutes": 30}).task())


def test_a_shipped_policy_saves_as_much_in_a_month_as_on_its_days(tmp_path):
    daily = load_plant("building").replace(splits=Splits(test_from="2012-11-01"))
    monthly = daily.replace(episode_days=30)

    def saving(plant, episodes):
        Policy.load("ppo", plant.task()).save(path := tmp_path / f"{episodes}.npz")
        policy = Policy.load(path, plant.task()).fitted_to(plant.task())
        envs, total = MicrogridVectorEnv(plant, episodes, split="test", reward="saving"), 0.0
        observations, _ = envs.reset(options={"episode": range(episodes)})
        for _ in range(envs.task.episode_steps):
            observations, rewards, *_ = envs.step(policy.act(observations))
            total += rewards.sum()
        return total

    assert starts_of(monthly, "test")[0] == starts_of(daily, "test")[0]
    assert saving(monthly, 1) > 0.95 * saving(daily, 30) > 0
