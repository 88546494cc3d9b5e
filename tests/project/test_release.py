"""What a release promises never to break. `stored/` records it: add to that, never edit it."""

import json
import pickle
import shutil
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from folders import STORED
from memg_baselines import Oracle, Policy
from memg_env import load_plant
from memg_env.utils.moved import MOVED
from memg_experiments import benchmark, train, verify
from memg_experiments.contest.rules import Rules, commitment_to, private_arenas
from released import arguments_of, facts_of, find, flags_of, surface

RELEASED = surface([STORED / "released.json", *sorted(STORED.glob("released-*.json"))])
# 50 kW for 12 hours at 1 and 12 at 3, and a store that can move 20 kWh from dear hours to cheap.
PLANT = STORED / "result-1/plant-1.toml"


@pytest.mark.parametrize("module", RELEASED["names"])
def test_a_module_exports_what_is_released_and_no_more(module):
    assert sorted(import_module(module).__all__) == sorted(RELEASED["names"][module].split())


def test_released_calls_still_fit():
    for name, released in RELEASED["calls"]:
        present, by_position = arguments_of(find(name)), released[: [*released, "*"].index("*")]
        assert present[: len(by_position)] == by_position, name
        assert set(released) <= set(present), name
        assert all("=" in new or "*" in new for new in set(present) - set(released)), name


def test_the_manual_names_all_that_is_released():
    manual = "".join(page.read_text() for page in (STORED.parents[1] / "docs").glob("*.md"))
    members = [n.rpartition(".")[2] for n, _ in RELEASED["calls"] if "." in n.split(":")[1]]
    names = " ".join([*RELEASED["names"].values(), *RELEASED["attributes"].values(), *members])
    assert [name for name in names.split() if f"`{name}" not in manual] == []


@pytest.mark.parametrize(
    ("earlier", "name"),
    [
        ("memg_env.errors", "memg_env:InputError"),
        ("memg_env.task", "memg_env:Task"),
        ("memg_baselines.policy", "memg_baselines:Policy"),
        ("memg_baselines.oracle", "memg_baselines:Oracle"),
        ("memg_experiments.training", "memg_experiments:train"),
    ],
)
def test_a_pickle_finds_a_class_at_its_earlier_path(earlier, name):
    assert pickle.loads(f"c{earlier}\n{name.partition(':')[2]}\n.".encode()) is find(name)


def test_every_earlier_path_leads_to_a_module():
    assert [import_module(earlier).__name__ for earlier in MOVED] == list(MOVED.values())


def test_results_keep_their_attributes():
    env = find("memg_env:MicrogridEnv")(PLANT)
    objects = {
        "MicrogridEnv": env,
        "MicrogridVectorEnv": find("memg_env:MicrogridVectorEnv")(PLANT),
        "Plant": env.plant,
        "Task": env.task,
        "Situation": env.task.decode(env.reset()[0]),
        "Solution": Oracle(PLANT).solve(),
        "PEfficientSolution": Oracle(PLANT).solve(confidence=0.9),
        "BenchmarkResult": benchmark(PLANT, []),
    }
    for kind, names in RELEASED["attributes"].items():
        assert [name for name in names.split() if not hasattr(objects[kind], name)] == []


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_commands_keep_their_flags(command):
    assert set(RELEASED["flags"][command].split()) <= set(flags_of(command))


@pytest.mark.parametrize("env_id", RELEASED["envs"])
def test_an_env_version_keeps_its_spaces_and_a_seeded_episode(env_id):
    facts, released = facts_of(env_id), dict(RELEASED["envs"][env_id])
    assert facts.pop("actions") == released.pop("actions")
    assert facts == approx(released, rel=1e-5)


def test_a_plant_file_and_its_series_of_format_1_open():
    assert Oracle(PLANT).solve().cost == approx(2400 - 40)


def test_a_competition_and_its_result_of_format_1_verify():
    assert verify(STORED / "result-1")["entries"]["half"]["score"] == approx(0.5)


def test_a_secret_keeps_its_private_episodes():
    rules = Rules(plants=[{"plant": "building", "private_episodes": 3}], secret="ab" * 16)
    assert commitment_to(rules, private_arenas(rules, Path())) == RELEASED["commitment"]


def test_a_policy_of_format_1_acts():
    plant = load_plant(PLANT)
    policy = Policy.load(STORED / "policy-1.npz", plant.task())  # it always charges
    assert benchmark(plant, {"full": policy}).summary.loc["full", "score"] == approx(1)


def test_a_training_run_of_format_1_opens_and_its_model_acts():
    record = train(PLANT, STORED / "run-1", steps=1, resume=True)
    assert record == json.loads((STORED / "run-1/run.json").read_text())
    result = benchmark(PLANT, {"full": STORED / "run-1/model.zip"})  # it always charges
    assert result.summary.loc["full", "score"] == approx(1)


def test_an_unfinished_run_of_format_1_resumes(tmp_path):
    shutil.copy(STORED / "unfinished-1.sqlite", tmp_path / "unfinished.sqlite")
    summary = benchmark(PLANT, ["rule"], out=tmp_path).summary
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
def test_reports_of_format_1_keep_their_fields(stored, command, memg):
    present = leaves(memg(*command, "--json").json)
    for field, value in leaves(json.loads((STORED / stored).read_text())).items():
        if isinstance(value, list):
            assert present[field][0] == approx(value[0], abs=1e-4), field
        elif not field.endswith("decision_ms"):
            assert present[field] == approx(value, abs=1e-4), field
