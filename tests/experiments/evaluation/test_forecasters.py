"""The choice of forecast in benchmarks, training, datasets and competitions."""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import Policy
from memg_baselines.learning import MicrogridVecEnv
from memg_env import InputError, MicrogridEnv
from memg_env.plant.file import plant_files
from memg_env.utils.files import write_files
from memg_experiments import benchmark, compete, train
from memg_experiments.competition.rules import Rules, commitment_to, private_sets
from memg_experiments.evaluation.forecasters import read_forecaster, with_packed_forecaster
from spiky import ALMANAC_FILE, DEAR_HOURS, PLANT, SIMULATED, Almanac, Seer, foretold, spiky


def charging_policy(task):
    size = len(task.observation_names)
    zeros = np.zeros(size, np.float32)
    return Policy(
        task.interface, zeros, zeros + 1, 9.0, (zeros[:, None],), (zeros[:1] + 1,), ("identity",)
    )


@pytest.fixture
def plant_file(tmp_path):
    write_files(tmp_path, plant_files(PLANT))
    return tmp_path / "plant.toml"


@pytest.mark.parametrize(("forecaster", "score"), [("perfect", 1), ("persistence", 0)])
def test_the_choice_reaches_the_controller(forecaster, score):
    result = benchmark(PLANT, [Seer], forecaster=forecaster)
    assert result.summary.loc["Seer", "cost"] == approx(1300 - 20 * score)
    assert result.to_dict()["forecaster"] == forecaster


def test_every_file_of_a_benchmark_labels_the_forecast(memg, plant_file):
    options = "--controller", "idle", "--episodes", 1, "--forecaster", "simulated( skill=.6 )"
    run, label = memg("benchmark", plant_file, *options, "--out", "run"), "not a real one"
    for text in (
        run.out,
        Path("run/summary.json").read_text(),
        Path("run/report.html").read_text(),
    ):
        assert SIMULATED in text
        assert label in text
    assert set(pd.read_csv("run/episodes.csv")["forecaster"]) == {SIMULATED}
    assert "the truth" in benchmark(PLANT, [], forecaster="perfect").plot().get_suptitle()


def test_the_default_is_not_named_and_replaces_a_plant_s_own():
    own = spiky(forecaster="none")
    assert benchmark(own, []).to_dict()["forecaster"] == "none"
    result = benchmark(own, [], forecaster="default")
    assert "forecaster" not in [*result.to_dict(), *result.episodes]


@pytest.mark.parametrize(
    ("forecaster", "cause"), [(Seer, "needs a method `predict"), ("perfet", "perfect")]
)
def test_a_wrong_choice_is_refused(forecaster, cause):
    with pytest.raises(InputError, match=cause):
        benchmark(PLANT, [], forecaster=forecaster)


def test_a_run_does_not_resume_under_another_forecast(tmp_path):
    class Stops(Seer):
        def act(self, observation):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        benchmark(PLANT, [Stops], forecaster="perfect", out=tmp_path)
    with pytest.raises(InputError, match="forecaster"):
        benchmark(PLANT, [Stops], out=tmp_path)


def test_a_policy_warns_of_another_forecast_but_not_of_another_seed(tmp_path):
    path = tmp_path / "p.npz"
    charging_policy(spiky(forecaster=SIMULATED).task()).save(path)
    Policy.load(path, spiky(forecaster="simulated(skill=0.6, seed=2)").task())
    with pytest.warns(UserWarning, match="trained on the forecast simulated.* played on default"):
        policy = Policy.load(path, PLANT.task())

    class Wrapper:
        def __init__(self, task):
            self.act = Policy.load(path, task).act

    players = {"file": path, "object": policy, "class": Wrapper}
    for player in players.values():
        with pytest.raises(InputError, match=r'--forecaster "simulated.* to play it as trained'):
            benchmark(PLANT, [player])
    result = benchmark(PLANT, players, episodes=2, forecaster="default")
    assert [line.partition(":")[0] for line in result.warnings] == ["file", "object", "class"]


def test_training_records_its_forecast(tmp_path):
    plant = spiky(DEAR_HOURS[:3], splits=None)
    record = train(plant, tmp_path, steps=1, forecaster="perfect")
    assert "the truth" in record["forecast_note"]
    with pytest.raises(InputError, match="forecaster 'perfect', not 'default'"):
        train(plant, tmp_path, steps=1, resume=True)
    files = [tmp_path / "policy.npz", tmp_path / "model.zip"]
    assert len(benchmark(plant, files, forecaster="default").warnings) == 2
    assert benchmark(plant, files, forecaster="perfect").warnings == []
    envs = MicrogridVecEnv(plant, 1, forecaster="persistence")
    assert envs.batch.task.decode(envs.reset()[0]).outlook["price"] == approx(np.ones(24))


def test_a_dataset_names_its_forecast_and_recovers_it(memg, plant_file):
    minari = pytest.importorskip("minari")
    charging_policy(PLANT.task()).save("p.npz")
    options = "--controller", "p.npz", "--episodes", 1, "--forecaster", "perfect", "--out", "sets"
    assert "trained on the forecast default" in memg("dataset", plant_file, *options).out
    dataset = minari.MinariDataset(Path("sets/memg/plant/p-npz-perfect-v0/data"))
    assert "the truth" in dataset.storage.metadata["description"]
    first, _ = dataset.recover_environment().reset(seed=0)
    assert dataset[0].observations[0] == approx(first)


@pytest.mark.skipif(sys.platform == "win32", reason="entries need POSIX processes")
def test_a_competition_binds_and_verifies_its_forecast(memg, plant_file):
    memg("compete", plant_file, "--new", "cup.toml", "--forecaster", "perfect")
    rules = Path("cup.toml").read_text().replace("= 200\n", "= 2\n").replace("= 30\n", "= 2\n")
    Path("cup.toml").write_text(rules)
    Path("other.toml").write_text(rules.replace('"perfect"', '"none"'))
    commitments = {
        memg("compete", f"{n}.toml", "--kit", n).out.split()[-1] for n in ("cup", "other")
    }
    assert len(commitments) == 2
    assert "forecast is perfect" in Path("cup/README.md").read_text()
    assert memg("compete", "cup.toml", "--entries", "cup/entries", "--forecaster", "none").code == 2

    Path("entries/old").mkdir(parents=True)
    charging_policy(PLANT.task()).save("entries/old/p.npz")
    Path("entries/old/controller.py").write_text(
        "from memg_baselines import Policy\n"
        "def Controller(task): return Policy.load('entry/p.npz', task)"
    )
    result = memg("compete", "cup.toml", "--entries", "entries", "--out", "final", "--json").json
    assert result["warnings"][:1] == [
        "old: the policy was trained on the forecast default, but is played on perfect."
    ]
    assert "forecast is perfect" in memg("compete", "--verify", "final").out
    del result["forecaster"]
    Path("final/result.json").write_text(json.dumps(result))
    assert "forecaster is 'default'" in memg("compete", "--verify", "final").err


def test_the_task_of_an_entry_holds_nothing_of_the_scored_days():
    sent = []
    for hours in (DEAR_HOURS, np.r_[DEAR_HOURS[:30], DEAR_HOURS[30:] + 1]):
        env = MicrogridEnv(spiky(hours), split="test", forecaster=SIMULATED)
        env.reset(seed=0)
        sent.append(pickle.dumps(env.task))
    assert sent[0] == sent[1]


def test_a_commitment_covers_the_private_series_own_forecasts(tmp_path):
    write_files(tmp_path, plant_files(foretold()))
    rules = Rules(plants=[{"plant": "plant.toml", "private_series": "p.csv"}], secret="ab" * 16)
    commitments = set()
    for error in (0.1, 0.2):
        foretold(error).series.to_csv(tmp_path / "p.csv", index=False)
        commitments.add(commitment_to(rules, private_sets(rules, tmp_path)))
    assert len(commitments) == 2


@pytest.mark.parametrize(
    ("given", "name", "score"),
    [
        (Almanac, "Almanac", 1),
        ("mine.py:Almanac", "Almanac", 1),
        ("mine:Almanac( late=2 )", "Almanac(late=2)", 0),
    ],
)
def test_a_users_class_reaches_the_controller_and_is_named(memg, given, name, score):
    Path("mine.py").write_text(ALMANAC_FILE)
    result = benchmark(PLANT, [Seer], forecaster=given)
    assert result.summary.loc["Seer", "score"] == approx(score)
    assert result.to_dict()["forecaster"] == f"class {name}"
    assert set(result.episodes["forecaster"]) == {f"class {name}"}
    assert "no splits" not in result.to_dict()["forecast_note"]


def test_a_users_class_on_a_plant_without_splits_is_said_to_have_seen_the_days():
    result = benchmark(spiky(splits=None, forecaster=Almanac), ["stochastic-mpc"], episodes=2)
    assert "very days that are scored" in result.to_dict()["forecast_note"]
    assert result.summary.loc["stochastic-mpc", "score"] == approx(1)


def test_the_command_sends_a_users_class_to_fresh_workers(memg, plant_file, monkeypatch):
    monkeypatch.setattr("memg_experiments.evaluation.workers._may_fork", lambda: False)
    Path("mine.py").write_text(ALMANAC_FILE)
    options = "--controller", "mpc", "--forecaster", "mine.py:Almanac", "--jobs", 2, "--episodes", 1
    run = memg("benchmark", plant_file, *options, "--out", "run")
    assert "user's own class Almanac" in run.out
    assert "user's own class Almanac" in Path("run/report.html").read_text().replace("&#39;", "'")
    assert pd.read_csv("run/episodes.csv", index_col="controller").cost["mpc"] == approx(1280)


def test_a_users_files_travel_to_a_machine_that_lacks_them(memg):
    Path("code").mkdir()
    Path("code/almanac.py").write_text(ALMANAC_FILE)
    Path("code/late.txt").write_text("2")
    Path("code/mine.py").write_text(
        "from pathlib import Path\nimport almanac\n"
        "def Late(task):\n"
        "    return almanac.Almanac(task, int(Path(__file__).with_name('late.txt').read_text()))"
    )
    plant = PLANT.with_forecaster(read_forecaster("code/mine.py:Late"))
    sent = pickle.dumps(with_packed_forecaster(plant))
    Path("code").rename("gone")
    env = MicrogridEnv(pickle.loads(sent), split="test")
    outlook = env.task.decode(env.reset(options={"episode": 0})[0]).outlook["price"]
    assert outlook.argmax() == DEAR_HOURS[30] + 2
    assert env.plant.fingerprint == plant.fingerprint


@pytest.mark.parametrize("changed", ["mine.py", "weights.txt"])
def test_a_run_resumes_with_the_same_forecaster_only(memg, changed):
    files = {"mine.py": ALMANAC_FILE + "WEIGHTS = 'weights.txt'\n", "weights.txt": "1\n"}
    write_files(Path(), {name: text.encode() for name, text in files.items()})
    begun = []

    class Stops(Seer):
        def reset(self):
            begun.append(1)
            if len(begun) == 3:
                raise KeyboardInterrupt

    options = {"forecaster": "mine.py:Almanac", "out": "run"}
    with pytest.raises(KeyboardInterrupt):
        benchmark(PLANT, [Stops], **options)
    Path(changed).write_text(files[changed] + "2\n")
    with pytest.raises(InputError, match="forecaster's code"):
        benchmark(PLANT, [Stops], **options)
    Path(changed).write_text(files[changed])
    assert benchmark(PLANT, [Stops], **options).summary.loc["Stops", "score"] == approx(1)
    assert len(begun) == 5  # two of the four episodes were kept


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("other.py:Almanac", "there is no file other.py"),
        ("mine.py", "file.py:Name"),
        ("mine.py:Almanak", "did you mean 'Almanac'"),
        ("mine.py:Almanac(lat=1)", "did you mean 'late'"),
        ("mine.py:DEAR_HOURS", "should be a class"),
        ("mine.py:Broken", "ZeroDivisionError: division by zero ("),
    ],
)
def test_a_fault_of_a_users_class_names_it(memg, plant_file, given, cause):
    broken = "class Broken(Almanac):\n    def predict(self, past, start): 1 / 0\n"
    Path("mine.py").write_text(ALMANAC_FILE + broken)
    run = memg("benchmark", plant_file, "--controller", "idle", "--forecaster", given)
    assert run.code == 2
    assert "forecaster '" in run.err
    assert cause in run.err


def test_a_policy_is_trained_and_scored_with_a_users_classes(memg):
    write_files(Path(), plant_files(spiky(DEAR_HOURS[:3], splits=None)))
    generator = (
        "class Dearer:\n"
        "    def __init__(self, task): pass\n"
        "    def sample(self, series, start, rng):\n"
        "        open('sampled' + '.flag', 'w').close()\n"
        "        return series * rng.uniform(1, 1.1)\n"
    )
    Path("mine.py").write_text(ALMANAC_FILE + generator)
    own = "--forecaster", "mine.py:Almanac"
    command = "train", "plant.toml", "--steps", 1, *own, "--out", "run"
    record = memg(*command, "--generator", "mine.py:Dearer", "--json").json
    assert [record["forecaster"], record["generator"]] == ["class Almanac", "class Dearer"]
    assert record["varied_share"] == 1
    assert Path("sampled.flag").exists()
    again = memg(*command, "--resume", "--varied-share", 1)
    assert "generator 'class Dearer', not None" in again.err
    with pytest.raises(InputError, match=r"FILE\.py:Almanac.* to play it as trained"):
        benchmark("plant.toml", ["run/policy.npz"])
    assert benchmark("plant.toml", ["run/policy.npz"], forecaster=Almanac).warnings == []


def test_a_dataset_names_a_users_class(memg, plant_file):
    minari = pytest.importorskip("minari")
    Path("mine.py").write_text(ALMANAC_FILE)
    options = "--controller", "idle", "--episodes", 1, "--forecaster", "mine.py:Almanac"
    assert memg("dataset", plant_file, *options, "--out", "sets").code == 0
    dataset = minari.MinariDataset(Path("sets/memg/plant/idle-Almanac-v0/data"))
    assert dataset.storage.metadata["forecaster"] == "class Almanac"
    assert dataset.env_spec is None
    with pytest.raises(InputError, match="give that class itself"):
        MicrogridEnv(PLANT, forecaster="class Almanac")
    first, _ = MicrogridEnv(PLANT, forecaster=Almanac).reset(seed=0)
    assert dataset[0].observations[0] == approx(first)


def test_a_competition_refuses_a_users_class_before_it_plays(tmp_path):
    for plant, forecaster in ((PLANT, Almanac), (spiky(forecaster=Almanac), None)):
        with pytest.raises(InputError, match="a competition takes no class"):
            compete(plant, tmp_path, tmp_path / "out", forecaster=forecaster)
