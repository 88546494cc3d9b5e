"""`control` in benchmarks, training, datasets and competitions."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import Idle, Policy, Rule
from memg_env import Converter, InputError, Load, MicrogridEnv, Supply
from memg_env.plant.file import plant_files
from memg_env.utils.files import write_files
from memg_experiments import benchmark, train, write_dataset
from plants import battery, frame, shop

# Idle pays 50 kW for 12 hours at 1 and 12 at 3, and 10 kW of gas at 0.5. The store saves 2 · 20.
IDLE = 2400 + 120
PLANT = shop(
    frame(price=np.repeat([1, 3], 12)),
    "price",
    store=battery(),
    gas=Supply(carrier="gas", price=0.5, max_kw=100),
    boiler=Converter(input="gas", outputs={"heat": 1}, max_kw={"heat": 20}),
    heating=Load(carrier="heat", demand_kw=10),
)


def constant(task, *action):
    zeros = np.zeros(len(task.observation_names), np.float32)
    weights = np.zeros((len(zeros), len(action)), np.float32)
    return Policy(
        task.interface, zeros, zeros + 1, 9.0, (weights,), (np.float32(action),), ("identity",)
    )


class Cold:
    def __init__(self, task):
        self.size = len(task.action_names)

    def act(self, observation):
        return np.zeros(self.size)


def test_each_controller_plays_with_its_own_control_between_the_same_references():
    players = {
        "warm": constant(PLANT.task("boiler"), 1, 0.5),
        "usual": constant(PLANT.task(), 1),
        "cold": Cold,
        "rule": "rule",
        "class": Idle,
        "built": Rule(PLANT.task()),
    }
    result = benchmark(PLANT, players, control="boiler")
    costs = dict.fromkeys(["warm", "usual", "rule", "built", "oracle"], IDLE - 40)
    costs |= {"idle": IDLE, "class": IDLE, "cold": 2400 + 240 * 100}
    assert result.summary["cost"].to_dict() == approx(costs)
    assert result.to_dict()["control"] == ["boiler"]
    assert "warm, cold also drove boiler" in result.to_markdown()


def test_a_controller_that_drives_only_in_later_episodes_is_named():
    class Later(Cold):
        episodes = 0

        def reset(self):
            self.episodes += 1

        def act(self, observation):
            return np.zeros(min(self.episodes, self.size))

    two_days = PLANT.replace(series=frame(2, price=np.tile(np.repeat([1, 3], 12), 2)))
    result = benchmark(two_days, [Later], control="boiler")
    assert "Later also drove boiler" in result.to_dict()["control_note"]


@pytest.mark.parametrize("given", [None, "all"])
def test_a_policy_for_another_control_is_refused_with_the_flag(given, tmp_path):
    constant(PLANT.task("boiler"), 1, 0.5).save(tmp_path / "p.npz")
    assert np.load(tmp_path / "p.npz")["control"].tolist() == ["boiler"]
    with pytest.raises(InputError, match="give --control boiler"):
        benchmark(PLANT, [tmp_path / "p.npz"], control=given)


@pytest.mark.parametrize(("control", "cause"), [("boilr", "boiler"), (True, "control: should be")])
def test_a_wrong_control_is_refused(control, cause):
    with pytest.raises(InputError, match=cause):
        benchmark(PLANT, [], control=control)


def test_a_run_does_not_resume_under_another_control(tmp_path):
    class Stops(Cold):
        def act(self, observation):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        benchmark(PLANT, [Stops], control="all", out=tmp_path)
    with pytest.raises(InputError, match="other control"):
        benchmark(PLANT, [Stops], out=tmp_path)


def test_training_validates_against_idle_without_control(tmp_path):
    record = train(PLANT, tmp_path, steps=1, control="all")
    result = benchmark(PLANT, {"it": tmp_path / "model.zip"}, control="all")
    assert result.summary.loc["it", "score"] == approx(record["validation_score"], rel=1e-4)
    with pytest.raises(InputError, match="control 'all', not None"):
        train(PLANT, tmp_path, steps=1, resume=True)


@pytest.mark.parametrize(("controller", "cost"), [("idle", IDLE), ("oracle", IDLE - 40)])
def test_a_dataset_holds_the_dispatch_as_actions(controller, cost, tmp_path):
    minari = pytest.importorskip("minari")
    write_files(tmp_path, plant_files(PLANT))
    options = {"root": tmp_path, "episodes": 1, "control": ["boiler"]}
    folder = write_dataset(tmp_path / "plant.toml", controller, "memg/shop/it-v0", **options)
    dataset = minari.MinariDataset(folder / "data")
    assert dataset[0].actions[:, 1] == approx(np.full(24, 0.5))
    assert dataset[0].rewards.sum() == approx(-cost)
    assert dataset.recover_environment().action_space.shape == (2,)


@pytest.mark.skipif(sys.platform == "win32", reason="entries need POSIX processes")
def test_a_competition_binds_and_verifies_its_control(memg):
    write_files(Path(), plant_files(PLANT))
    memg("compete", "plant.toml", "--new", "cup.toml", "--control", "boiler")
    rules = Path("cup.toml").read_text().replace("= 200\n", "= 1\n").replace("= 30\n", "= 1\n")
    Path("cup.toml").write_text(rules)
    Path("other.toml").write_text(rules.replace('"boiler"', '"gas"'))
    kits = {memg("compete", f"{n}.toml", "--kit", n).out.split()[-1] for n in ("cup", "other")}
    assert len(kits) == 2
    Path("cup/entries/tired.py").write_text(
        "class Controller:\n"
        "    def __init__(self, task): self.plan = [[0, 0.5], [0, 0]]\n"
        "    def act(self, observation): return self.plan.pop()"
    )
    options = "--entries", "cup/entries", "--public", "--out", "out", "--json"
    result = memg("compete", "cup.toml", *options).json
    assert (
        result["entries"]["starter"]["penalty_kwh"] == result["entries"]["starter"]["faults"] == 0
    )
    # One cold hour; after its fault in the third, the env dispatches the boiler again.
    assert result["entries"]["tired"]["penalty_kwh"] == approx(10)
    assert "may also drive boiler" in memg("compete", "--verify", "out").out
    assert "tired also drove boiler" in Path("out/report.html").read_text()
    del result["control"]
    Path("out/result.json").write_text(json.dumps(result))
    assert "control is None" in memg("compete", "--verify", "out").err


class Flat:
    def __init__(self, task):
        pass

    def predict(self, past, start):
        return np.ones((len(past), 23, 1))


def test_a_forecaster_class_and_a_plant_s_own_columns_are_recorded(tmp_path):
    series = frame(3, kw=np.arange(72), told=np.arange(72) + 5)
    plain = shop(series, demand_kw="kw", store=battery())
    told = plain.replace(forecasts={"kw": {"column": "told", "issued": "12:00"}})
    constant(told.task(), 1).save(tmp_path / "p.npz")
    with pytest.raises(InputError, match="own columns for kw, but is played on default"):
        benchmark(plain, [tmp_path / "p.npz"])
    env = MicrogridEnv(plain.replace(forecaster="none"), forecaster=Flat)
    replace(
        constant(env.task, 1), interface=env.action_space.memg_interface | {"action_levels": 0}
    ).save(tmp_path / "q.npz")
    with pytest.raises(InputError, match=r"forecast class Flat.*FILE.py:Flat"):
        benchmark(plain, [tmp_path / "q.npz"])
    assert benchmark(plain, [tmp_path / "q.npz"], forecaster=Flat).warnings == []
