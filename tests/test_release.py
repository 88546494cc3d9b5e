"""What a release promises never to break. These values record it: add to them, never edit them."""

import json
from importlib import import_module
from inspect import signature
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import typer
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle, Policy
from memg_env import load_plant
from memg_experiments import benchmark, verify
from memg_experiments.cli import app

STORED = Path(__file__).with_name("stored")
RELEASED = json.loads((STORED / "released.json").read_text())


def arguments_of(thing):
    if hasattr(thing, "model_fields"):
        return list(thing.model_fields)
    is_plain = getattr(thing, "__module__", "").startswith("memg_")
    is_error = isinstance(thing, type) and issubclass(thing, Exception)
    return list(signature(thing).parameters) if is_plain and not is_error else []


def flags_of(command):
    found = typer.main.get_command(app).commands[command]
    return [flag for parameter in found.params for flag in parameter.opts if flag[0] == "-"]


def facts_of(env_id):
    env = gym.make(env_id)
    first, _ = env.reset(seed=7)
    actions = np.random.default_rng(7).uniform(-1, 1, (24, *env.action_space.shape))
    return {
        "actions": " ".join(env.unwrapped.task.action_names),
        "observations": env.observation_space.shape[0],
        "highest_observation": float(env.observation_space.high.max()),
        "first_observation": float(first.astype(float) @ np.sqrt(1 + np.arange(len(first)))),
        "cost": -sum(env.step(action)[1] for action in actions),
    }


@pytest.mark.parametrize("module", RELEASED["names"])
def test_public_names_keep_their_arguments(module):
    for name, released in RELEASED["names"][module].items():
        present = arguments_of(getattr(import_module(module), name))
        assert [each for each in present if each in released.split()] == released.split(), name


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_commands_keep_their_flags(command):
    assert set(RELEASED["flags"][command].split()) <= set(flags_of(command))


@pytest.mark.parametrize("env_id", RELEASED["envs"])
def test_an_env_version_keeps_its_spaces_and_a_seeded_episode(env_id):
    facts, released = facts_of(env_id), dict(RELEASED["envs"][env_id])
    assert facts.pop("actions") == released.pop("actions")
    assert facts == approx(released, rel=1e-5)


def test_a_plant_file_and_its_series_of_format_1_open():
    # 50 kW for 12 hours at 1 and 12 at 3, less 20 kWh moved from the dear hours to the cheap.
    assert Oracle(STORED / "result-1/plant-1.toml").solve().cost == approx(2400 - 40)


def test_a_competition_and_its_result_of_format_1_verify():
    assert verify(STORED / "result-1")["entries"]["half"]["score"] == approx(0.5)


def test_a_policy_of_format_1_acts():
    plant = load_plant(STORED / "result-1/plant-1.toml")
    policy = Policy.load(STORED / "policy-1.npz", plant.task())  # it always charges
    assert benchmark(plant, {"full": policy}).summary.loc["full", "score"] == approx(1)
