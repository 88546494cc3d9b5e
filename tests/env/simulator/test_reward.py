"""The saving, and its potential-based shaping."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from car_parks import car_park, log_of
from houses import COOLED, ONLY_COOLED, house
from memg_env import MicrogridEnv, MicrogridVectorEnv, Rebound
from memg_env.simulator.prices import typical_stock_prices
from plants import battery, shop

CUT = Rebound(load="load", down_share=0.2, returns=[0.6, 0.4], price=0.5)


def first_step(action, **options):
    env = MicrogridEnv(shop(price=2, store=battery(), cut=CUT), **options)
    env.reset()
    _, reward, _, _, info = env.step(action)
    return reward, info["cost"]


def test_the_saving_is_idles_cost_less_ones_own():
    assert first_step([1, 0], reward="saving") == pytest.approx((-20, 120))


def test_the_shaped_reward_credits_stored_energy_and_debits_a_coming_rebound():
    assert first_step([1, 0], reward="shaped") == pytest.approx((0, 120))
    assert first_step([0, 1], reward="shaped") == pytest.approx((-5, 85))


@pytest.mark.parametrize("reward", ["saving", "shaped"])
def test_rewards_add_up_to_the_saving_and_leave_costs_alone(reward):
    aided, plain, idle = (
        MicrogridVectorEnv("building", 6, reward=r) for r in (reward, "cost", "cost")
    )
    actions = np.random.default_rng(0).uniform(-1, 1, (49, 6, 7))
    results = []
    for envs, scale in ((aided, 1), (plain, 1), (idle, 0)):
        envs.reset(seed=0)
        steps = [envs.step(scale * action) for action in actions][25:]
        results.append((sum(step[1] for step in steps), [step[4]["cost"] for step in steps]))
    assert_array_equal(results[0][1], results[1][1])
    assert_allclose(results[0][0], results[1][0] - results[2][0])


@pytest.mark.parametrize(
    ("changes", "sign"),
    [
        ({}, 1),
        (COOLED, 1),
        ({"outside_c": 44, **COOLED}, -1),
        ({"outside_c": 44, **ONLY_COOLED}, -1),
    ],
)
def test_a_kelvin_is_worth_its_heat_in_winter_and_costs_its_cooling_in_summer(changes, sign):
    kwh_per_k = 1 / (1 - np.exp(-0.1))  # within an hour, in which some of it is lost again
    assert typical_stock_prices(house(price=3.0, **changes).task()) == pytest.approx(
        [sign * 3 * kwh_per_k]
    )


def test_the_shaped_reward_gives_nothing_for_a_charge_that_is_only_put_off():
    plant = car_park(log_of(("A", "00:00", "09:00", 20)), price=3.0)
    for reward, expected in (("saving", 10 * 3), ("shaped", 0)):
        env = MicrogridEnv(plant, reward=reward)
        env.reset(options={"episode": 0})
        assert env.step(np.array([-1.0]))[1] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", ["building", "power-to-gas"])
def test_under_control_the_saving_is_still_over_the_envs_own_dispatch(name):
    idle = MicrogridEnv(name, varied_share=1)
    env = MicrogridEnv(name, varied_share=1, control="all", reward="saving")
    for each in idle, env:
        each.reset(seed=0)
    for _ in range(24):
        _, reward, _, _, info = env.step(env.action_space.sample())
        idle_cost = idle.step(np.zeros(idle.action_space.shape))[4]["cost"]
        assert reward + info["cost"] == pytest.approx(idle_cost)
