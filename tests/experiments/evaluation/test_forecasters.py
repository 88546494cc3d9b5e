"""The choice of forecast in benchmarks, training, datasets, competitions and the baselines."""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle, Policy
from memg_baselines.learning import MicrogridVecEnv
from memg_baselines.mpc.scenarios import Scenarios
from memg_env import DemandCharge, InputError, MicrogridEnv, Splits
from memg_env.plant.file import plant_files
from memg_env.utils.files import write_files
from memg_experiments import benchmark, foresight, train
from memg_experiments.competition.rules import Rules, commitment_to, private_sets
from plants import battery, frame, shop

SIMULATED = "simulated(skill=0.6)"
SPLITS = Splits(test_from="2024-07-03", validation_weeks=0)
# Each day has one dear hour, which only a forecast of the day can tell.
DEAR_HOURS = np.random.default_rng(0).integers(4, 20, 34)


def spiky(dear_hours=DEAR_HOURS, **fields):
    """Whoever foresees the hour at 3 sells 10 kWh in it that cost 1, and so saves 20."""
    price = 1 + 2 * (np.arange(24) == dear_hours[:, None])
    fields = {"splits": SPLITS, "published": (), **fields}
    return shop(
        frame(len(dear_hours), price=price.ravel()), "price", fields=fields, store=battery()
    )


PLANT = spiky()


class Seer:
    """Drains the store in the hour that looked dearest at midnight, and fills it an hour before."""

    def __init__(self, task):
        self.task = task

    def act(self, observation):
        now = self.task.decode(observation)
        if now.step == 0:
            self.dearest = now.outlook["price"].argmax()
        return [float(now.step == self.dearest - 1) - (now.step == self.dearest > 0)]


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


def test_the_study_plays_the_same_episodes_and_solves_each_once(monkeypatch):
    solved, solve = [], Oracle.solve
    monkeypatch.setattr(Oracle, "solve", lambda *given: solved.append(1) or solve(*given))
    monkeypatch.setattr("memg_experiments.evaluation.store.OracleCache.keep", lambda *_: None)
    study = foresight(PLANT, [Seer], skills=[0.6], episodes=3)
    assert len(solved) == 3
    scores = study.tables["scores"].set_index("forecaster")["score"]
    assert list(scores.index) == ["default", SIMULATED, "perfect"]
    for forecaster, score in scores.items():
        alone = benchmark(PLANT, [Seer], episodes=3, forecaster=forecaster)
        assert score == approx(alone.summary.loc["Seer", "score"])
    assert study.tables["gaps"].loc["Seer", "share"] == approx(1)  # it lacks nothing else
    assert "simulated" in study.to_dict()["forecast_note"]


def test_the_study_takes_named_rows_of_several_runs_as_a_benchmark_does():
    dice = ["dice=random(seed=1)", "dice=random(seed=2)"]
    scores = foresight(PLANT, dice, skills=[], episodes=2).tables["scores"]
    alone = [benchmark(PLANT, dice, episodes=2, forecaster=f) for f in ("default", "perfect")]
    assert scores.loc["dice", "score"].tolist() == approx([a.summary["score"].dice for a in alone])


def test_the_study_s_command_writes_its_files(memg, plant_file):
    options = "--controller", "rule", "--skill", 1, "--episodes", 2
    study = memg("foresight", plant_file, *options, "--out", "study", "--json").json
    assert study["scores"][-1]["cost"] == approx(1300 - 20)
    assert Path("study/study.png").exists()


def foretold(error=0.0):
    """`PLANT`, with a column that forecasts its price."""
    series = PLANT.series.assign(told=PLANT.series["price"] + error)
    return PLANT.replace(series=series, forecasts={"price": {"column": "told", "issued": "12:00"}})


def test_a_plant_s_own_forecast_has_no_place_on_the_axis_of_skill():
    study = foresight(foretold(), [Seer, "stochastic-mpc"], skills=[], episodes=1)
    scores = study.tables["scores"]
    assert scores.loc["Seer", "skill"].tolist() == approx([np.nan, 0, 1], nan_ok=True)
    assert scores.loc[scores["forecaster"] == "default", "score"].tolist() == approx([1, 1])


def test_a_commitment_covers_the_private_series_own_forecasts(tmp_path):
    write_files(tmp_path, plant_files(foretold()))
    rules = Rules(plants=[{"plant": "plant.toml", "private_series": "p.csv"}], secret="ab" * 16)
    commitments = set()
    for error in (0.1, 0.2):
        foretold(error).series.to_csv(tmp_path / "p.csv", index=False)
        commitments.add(commitment_to(rules, private_sets(rules, tmp_path)))
    assert len(commitments) == 2


@pytest.mark.parametrize(
    ("plant", "options", "cause"),
    [
        (PLANT, {"skills": [60]}, "from 0 to 1"),
        (PLANT, {"controllers": ["idle"]}, "besides idle"),
        (shop(store=battery()), {}, "none is forecast"),
    ],
)
def test_a_study_without_sense_is_refused(plant, options, cause):
    with pytest.raises(InputError, match=cause):
        foresight(plant, **options)
