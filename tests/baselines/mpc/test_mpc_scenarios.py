"""MPC's scenarios have the errors of the forecast in use."""

import numpy as np
from pytest import approx  # noqa: PT013

from memg_baselines.mpc.scenarios import Scenarios
from memg_env import DemandCharge, MicrogridEnv, Splits
from memg_experiments import benchmark
from plants import battery, frame, shop
from spiky import SPLITS


def scenario_spread(forecaster, step, load_kw, **fields):
    """[lead]: the standard deviation over all scenarios."""
    fields["splits"] = Splits(validation_weeks=0)  # every day is a training day
    plant = shop(frame(60, kw=load_kw), demand_kw="kw", fields=fields, store=battery())
    env = MicrogridEnv(plant, forecaster=forecaster)
    observation, _ = env.reset(options={"episode": 10})
    for _ in range(step):
        observation, *_ = env.step([0])
    scenarios = Scenarios(env.task)
    situation = env.task.decode(observation)
    outlook = situation.outlook | scenarios.spread(situation, scenarios.most)
    return np.atleast_2d(outlook["kw"]).std(axis=0)


def test_scenarios_have_the_errors_of_the_forecast_in_use():
    level = np.repeat(np.resize([40, 60], 60), 24)  # persistence is right until midnight
    spread = scenario_spread("persistence", 20, level, episode_days=2)
    assert spread == approx([0] * 4 + [20] * 20, abs=0.1)
    noise = np.random.default_rng(1).normal(100, 10, 60 * 24)
    assert scenario_spread("perfect", 0, noise) == approx(np.zeros(24))
    # A skill of 0.75 leaves a quarter of the squared error.
    assert scenario_spread("simulated(skill=0.75)", 0, noise)[1:].mean() == approx(5, rel=0.15)


def test_scenarios_narrow_once_there_is_a_yesterday():
    walk = 200 + np.random.default_rng(2).normal(0, 5, (60, 24)).cumsum(axis=0).ravel()
    first, second = (scenario_spread("yesterday", s, walk, episode_days=2)[1:] for s in (0, 24))
    assert second.mean() < 0.9 * first.mean()  # equal, if the errors ignored yesterday


def test_with_a_perfect_forecast_the_mpcs_do_not_hedge():
    load = np.random.default_rng(3).uniform(30, 60, 34 * 24)
    devices = {"store": battery(), "peak": DemandCharge(supply="grid", price=5)}
    plant = shop(frame(34, kw=load), demand_kw="kw", fields={"splits": SPLITS}, **devices)
    result = benchmark(plant, ["mpc", "stochastic-mpc"], episodes=2, forecaster="perfect")
    assert result.summary["score"].iloc[1:].min() > 0.999


def test_scenarios_have_the_errors_of_a_users_forecaster():
    class Fifty:
        def __init__(self, task):
            pass

        def predict(self, past, start):
            return np.full((len(past), 23, 1), 50.0)

    level = np.repeat(np.resize([40, 60], 60), 24)  # the default would know it from the present
    assert scenario_spread(Fifty, 0, level) == approx([0] + [10] * 23, abs=1e-3)
