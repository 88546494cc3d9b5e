"""The public names keep working, and what a release stored still opens."""

import json
import shutil
from importlib import import_module
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import typer
from pytest import approx  # noqa: PT013

from folders import STORED
from memg_baselines import Oracle, Policy
from memg_baselines.learning import DifferentiableEnv
from memg_env import MicrogridEnv, MicrogridVectorEnv, load_plant
from memg_env.multiagent import MicrogridParallelEnv
from memg_experiments import benchmark, explain, train, verify
from memg_experiments.cli import app
from memg_experiments.competition.rules import Rules, commitment_to, private_sets

PUBLIC = (STORED / "public-names.txt").read_text().splitlines()
NAMES = [tuple(line.split(":")) for line in PUBLIC if ":" in line]
RELEASED = json.loads((STORED / "episodes.json").read_text())
# 50 kW for 12 hours at 1 and 12 at 3, and a store that can move 20 kWh from dear hours to cheap.
PLANT = STORED / "result-1/plant-1.toml"


@pytest.fixture(scope="module")
def upgraded(tmp_path_factory):
    """That plant file, with the two lines that bring its release's numbers back."""
    folder = tmp_path_factory.mktemp("upgraded")
    shutil.copy(PLANT.with_suffix(".csv"), folder)
    text = PLANT.read_text().replace('"storage"', '"storage"\nend = "exact"')
    (folder / PLANT.name).write_text(f"episode_days = 1\n{text}")
    return folder / PLANT.name


@pytest.mark.parametrize("module", sorted(dict(NAMES)))
def test_a_module_exports_its_public_names_and_no_more(module):
    listed = [name for owner, name in NAMES if owner == module and "." not in name]
    assert sorted(import_module(module).__all__) == listed


def test_classes_have_their_public_members():
    env = MicrogridEnv(PLANT)
    instances = {
        "MicrogridEnv": env,
        "MicrogridVectorEnv": MicrogridVectorEnv(PLANT),
        "Plant": env.plant,
        "Task": env.task,
        "Situation": env.task.decode(env.reset()[0]),
        "Solution": Oracle(PLANT).solve(),
        "PEfficientSolution": Oracle(PLANT).solve(confidence=0.9),
        "BenchmarkResult": benchmark(PLANT, []),
        "Explanation": explain(PLANT, "idle"),
        "DifferentiableEnv": DifferentiableEnv(PLANT, 1),
        "MicrogridParallelEnv": MicrogridParallelEnv("hubs"),
    }
    for module, name in NAMES:
        owner, _, member = name.partition(".")
        if member:
            thing = instances.get(owner, getattr(import_module(module), owner))
            assert member in getattr(thing, "__dataclass_fields__", ()) or hasattr(thing, member)


def test_commands_keep_their_flags():
    group = typer.main.get_command(app)
    commands = {"memg": group} | {f"memg {name}": each for name, each in group.commands.items()}
    present = {
        f"{name} {flag}"
        for name, command in commands.items()
        for option in command.params
        for flag in option.opts + option.secondary_opts
    }
    assert {line for line in PUBLIC if ":" not in line} <= present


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


@pytest.mark.parametrize("env_id", RELEASED["envs"])
def test_an_env_version_keeps_its_spaces_and_a_seeded_episode(env_id):
    facts, released = facts_of(env_id), dict(RELEASED["envs"][env_id])
    assert facts.pop("actions") == released.pop("actions")
    assert facts == approx(released, rel=1e-5)


def test_a_plant_file_and_its_series_of_format_1_open(upgraded):
    assert Oracle(upgraded).solve().cost == approx(2400 - 40)
    assert Oracle(PLANT).solve().cost == approx(2400 - 80)  # it ends empty, which costs 20 · 1


def test_a_competition_and_its_result_of_format_1_verify():
    assert verify(STORED / "result-1")["entries"]["half"]["score"] == approx(0.5)


def test_a_secret_keeps_its_private_episodes():
    rules = Rules(format=1, plants=[{"plant": "building", "private_episodes": 3}], secret="ab" * 16)
    assert commitment_to(rules, private_sets(rules, Path())) == RELEASED["commitment"]


@pytest.mark.parametrize("name", ["policy-1.npz", "policy-3.npz"])
def test_a_stored_policy_acts(name, upgraded):
    Policy.load(STORED / name, load_plant(PLANT).task())
    plant = load_plant(upgraded)
    policy = Policy.load(STORED / name, plant.task())  # it always charges
    assert benchmark(plant, {"full": policy}).summary.loc["full", "score"] == approx(1)


def test_a_training_run_of_format_1_opens_and_its_model_acts(upgraded):
    for plant in (PLANT, upgraded):
        record = train(plant, STORED / "run-1", steps=1, resume=True)
        assert record == json.loads((STORED / "run-1/run.json").read_text())
    result = benchmark(upgraded, {"full": STORED / "run-1/model.zip"})  # it always charges
    assert result.summary.loc["full", "score"] == approx(1)


def test_an_unfinished_training_run_goes_on_with_the_plant_that_its_file_meant(tmp_path):
    record = json.loads((STORED / "run-1/run.json").read_text())
    record |= {"finished": False, "steps": 49_152, "equations_hash": "as release 0.2 wrote them"}
    (tmp_path / "run.json").write_text(json.dumps(record))
    (tmp_path / "checkpoint").mkdir()
    shutil.copy(STORED / "run-1/model.zip", tmp_path / "checkpoint/model-1.zip")
    resumed = train(PLANT, tmp_path, steps=49_152, resume=True)
    assert (resumed["plant_hash"], len(resumed["curve"])) == (record["plant_hash"], 3)


def test_an_unfinished_run_of_format_1_resumes(tmp_path, upgraded):
    shutil.copy(STORED / "unfinished-1.sqlite", tmp_path / "unfinished.sqlite")
    summary = benchmark(upgraded, ["rule"], out=tmp_path).summary
    assert summary.loc["idle", "decision_ms"] == approx(1000)  # as stored, so not played again
    assert summary.loc["rule", "score"] == approx(1)


def leaves(content):
    return pd.json_normalize(content).iloc[0].to_dict()


@pytest.mark.parametrize(
    ("stored", "command"),
    [
        ("solution-1.json", ["solve", PLANT]),
        ("summary-1.json", ["benchmark", PLANT, "--controller", "rule"]),
        ("study-1.json", ["flexibility", STORED / "two-carriers-1.toml", "--points", 2]),
    ],
)
def test_reports_of_format_1_keep_their_fields(stored, command, memg, upgraded):
    command = [upgraded if each == PLANT else each for each in command]
    present = leaves(memg(*command, "--json").json)
    for field, value in leaves(json.loads((STORED / stored).read_text())).items():
        if isinstance(value, list):
            assert present[field][0] == approx(value[0], abs=1e-4), field
        elif not field.endswith("decision_ms"):
            assert present[field] == approx(value, abs=1e-4), field
