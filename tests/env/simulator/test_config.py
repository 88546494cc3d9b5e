"""An env's options: their checks, and their dump."""

import json

import numpy as np
import pytest

from memg_env import InputError, MicrogridEnv, MicrogridVectorEnv
from memg_env.simulator.config import EnvConfig, first_difference
from plants import battery, shop


def test_a_dump_is_json_and_holds_only_what_differs_from_the_defaults():
    config = EnvConfig(
        split="train",
        varied_share=0,
        dead_band=np.float32(0.25),
        observe={"outlook_hours": np.array([1, 2])},
        initial_stocks={"store.energy_kwh": np.arange(2.0)},
        marginal_prices=np.True_,
    )
    assert json.loads(json.dumps(config.dump())) == {
        "dead_band": 0.25,
        "observe": {"outlook_hours": [1, 2]},
        "initial_stocks": {"store.energy_kwh": [0, 1]},
        "marginal_prices": True,
    }
    assert EnvConfig(**config.dump()) == config


def test_equal_choices_have_equal_dumps():
    one = EnvConfig(control=["chp", "boiler"], forecaster="simulated( skill=.5, seed=0)").dump()
    other = EnvConfig(control=("boiler", "chp"), forecaster="simulated(skill=0.5)")
    assert first_difference(one, other.dump()) is None
    assert first_difference(one, other.replace(reward="saving").dump()) == "reward"
    assert first_difference(one, other.replace(control=[]).dump()) == "control"


def test_an_env_is_made_again_from_its_config():
    plant = shop(store=battery())
    env = MicrogridEnv(plant, reward="saving", observe={"without": "weekend"}, action_levels=3)
    envs = MicrogridVectorEnv(plant, 2, **env.config.fields)
    assert envs.config == env.config
    assert envs.single_action_space.n == 3
    assert "weekend" not in envs.task.observation_names


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"split": "tset"}, "split: .*did you mean 'test'"),
        ({"control": True}, "control: should be a name"),
        ({"dead_band": "0.1"}, "dead_band: should be a finite number"),
        ({"dead_band": 0.1, "action_levels": 3}, "dead_band: discrete actions"),
        ({"action_levels": 3.0}, "action_levels"),
        ({"marginal_prices": "no"}, "marginal_prices"),
        ({"rewards": "cost"}, "did you mean 'reward'"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(InputError, match=message):
        EnvConfig(**options)
