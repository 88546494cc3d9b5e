"""Dead bands and discrete actions."""

import numpy as np
import pytest
from gymnasium.spaces import Discrete

from memg_baselines.policies.predictor import Predictor
from memg_env import Converter, InputError, MicrogridEnv, MicrogridVectorEnv, Rebound, Supply
from plants import battery, shop

CUT = Rebound(load="load", down_share=0.2, returns=[0.6, 0.4], price=0.5)


def first_step(action, **options):
    env = MicrogridEnv(shop(price=2, store=battery(), cut=CUT), **options)
    env.reset()
    _, reward, _, _, info = env.step(action)
    return reward, info["cost"]


@pytest.mark.parametrize(("action", "cost"), [(0.2, 100), (-0.15, 100), (0.6, 110), (-1, 80)])
def test_a_dead_band_idles_near_zero_and_still_reaches_full_power(action, cost):
    assert first_step([action, 0], dead_band=0.2)[1] == pytest.approx(cost)


def test_discrete_actions_number_every_combination_from_idle():
    plant = shop(price=2, store=battery(), cut=CUT)
    envs = MicrogridVectorEnv(plant, 6, action_levels=3)
    envs.reset()
    assert envs.single_action_space.n == 6
    assert -envs.step(np.arange(6))[1] == pytest.approx([100, 85, 120, 105, 80, 65])
    assert first_step(np.int64(3), action_levels=5)[1] == pytest.approx(110)


def with_unit():
    """Its 100 kW cost 1 a kWh, where the grid asks 2."""
    gas = Supply(carrier="gas", price=0.5, max_kw=200)
    rules = {"max_kw": {"power": 100}, "min_load_share": 0.2, "start_cost": 1}
    unit = Converter(input="gas", outputs={"power": 0.5}, **rules)
    return shop(price=2, gas=gas, unit=unit, store=battery())


def test_a_discrete_action_can_stop_a_unit():
    envs = MicrogridVectorEnv(with_unit(), 2, action_levels=3)
    envs.reset()
    assert -envs.step(np.array([0, 6]))[1] == pytest.approx([50 + 1, 2 * 50])


@pytest.mark.parametrize(("is_of_0_2", "choices", "last"), [(False, 9, -1), (True, 6, 1)])
def test_a_model_keeps_the_choices_that_it_was_trained_with(is_of_0_2, choices, last):
    env = MicrogridEnv(with_unit(), action_levels=3)

    class Model:
        action_space = Discrete(choices)

        def predict(self, observation, deterministic):
            return choices - 1, None

    record = Model.action_space.memg_interface = dict(env.action_space.memg_interface)
    if is_of_0_2:
        del record["has_off_levels"]
    assert Predictor(Model(), env.task).act(env.reset()[0]).tolist() == [last, -1]


@pytest.mark.parametrize(
    ("action", "options", "cause"),
    [
        (6, {"action_levels": 3}, "integer from 0 to 5"),
        (0.5, {"action_levels": 3}, "integer from 0 to 5"),
        (0, {"action_levels": 4}, "3, 5, 7"),
        (0, {"action_levels": 1001}, "501,501 choices"),
        ([np.nan, 0], {"dead_band": 0.1}, "is NaN"),
        ([0, 0], {"dead_band": 1}, "dead_band"),
        ([0, 0], {"reward": "profit"}, "reward"),
    ],
)
def test_bad_use_is_named(action, options, cause):
    with pytest.raises(InputError, match=cause):
        first_step(action, **options)
