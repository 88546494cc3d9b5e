"""Options in a controller's name."""

import csv
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from folders import STORED
from memg_baselines import Random
from memg_env import InputError, load_plant
from memg_experiments import benchmark, compete, verify
from memg_experiments.evaluation.controllers import ControllerSpec
from memg_experiments.evaluation.options import check_options, read_options, split_options

# 50 kW for 12 hours at 1 and 12 at 3, and a store that can move 40 kWh from dear hours to cheap.
PLANT = STORED / "result-1/plant-1.toml"
MINE = """
from typing import Literal

class Controller:
    '''It moves `share` of 20 kWh to the last hours: half of what the optimum does.'''

    def __init__(self, task, share: float = 1.0, mode: Literal["eco", "off"] = "eco", tag=None):
        self.task, self.share, self.tag = task, share * (mode == "eco"), tag

    def act(self, observation):
        hour = self.task.decode(observation).hour
        return [self.share * ((hour < 2) - (hour >= 22))]

def factory(task, **options):
    return Controller(task, **options)

class Built:
    def act(self, observation):
        return [0]

built = Built()
"""


@pytest.fixture(autouse=True)
def _mine(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(MINE)


def player(name, seed=0):
    return ControllerSpec.parse(name).build(load_plant(PLANT).task(), seed)


@pytest.mark.parametrize(
    ("text", "named", "values"),
    [
        ("mpc", "mpc", {}),
        ("mpc()", "mpc", {}),
        ("mpc (a = -1, b=-inf,) ", "mpc", {"a": -1, "b": -math.inf}),
        ("old (2)/a:b/mine (1).py:Mine", "old (2)/a:b/mine (1).py:Mine", {}),
        ("run(x=1)/policy.npz", "run(x=1)/policy.npz", {}),
        ("run(x=1)/mine(1).py(x=[2, None])", "run(x=1)/mine(1).py", {"x": [2, None]}),
        (r"C:\Files (x86)\m.py:M(x='a.py:B(c)')", r"C:\Files (x86)\m.py:M", {"x": "a.py:B(c)"}),
        ("a.b:C(x={'inf': (1, True)})", "a.b:C", {"x": {"inf": (1, True)}}),
    ],
)
def test_a_name_is_told_from_its_options(text, named, values):
    found, options = split_options(text)
    assert (found, read_options(options)) == (named, values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p-efficient(confidense=0.7)", "no option 'confidense'; did you mean 'confidence'"),
        ("p-eficient(confidence=0.7)", "did you mean 'p-efficient'"),
        ("p-efficient(0.7)", "each option is written name=value, and 0.7 is not"),
        ("p-efficient(**{'confidence': 0.7})", "each option is written name=value"),
        ("p-efficient(confidence=0.7", "with the parenthesis closed"),
        ("p-efficient(confidence=0.7, confidence=0.8)", "given twice"),
        ("p-efficient(confidence='0.7')", "confidence: should be a valid number, not '0.7'"),
        ("p-efficient(confidence=3/4)", "should be a literal"),
        ("stochastic-mpc(scenarios=2.5)", "should be a valid integer, not 2.5"),
        ("stochastic-mpc(scenarios=True)", "should be a valid integer, not True"),
        ("idle(task=1)", "no option 'task'; it takes none"),
        ("oracle(gap=1)", "the oracle takes no options"),
        ("mine.py(mode=eco)", 'did you mean mode="eco"'),
        ("mine.py(tag=true)", "did you mean tag=True"),
        ("mine.py(mode='on')", "should be 'eco' or 'off', not 'on'"),
        ("mine.py:built(share=1)", "built already"),
        ("mine.py(tag=open('made', 'w'))", "never run as code"),
    ],
)
def test_wrong_options_are_explained(text, message):
    with pytest.raises(InputError) as error:
        benchmark(PLANT, [text], out="out")
    assert message in str(error.value)
    assert sorted(path.name for path in Path().iterdir()) == ["mine.py"]


def test_a_literal_may_stand_for_a_path_a_tuple_or_an_array():
    def build(task, file: Path, hours: tuple[int, ...], weights: np.ndarray): ...

    check_options(build, {"file": "weights.npy", "hours": [1, 2], "weights": [0.5]})
    with pytest.raises(InputError, match="hours: should be a valid integer"):
        check_options(build, {"hours": [1, "2"]})


def test_a_seed_among_the_options_goes_before_the_runs():
    expected = Random(load_plant(PLANT).task(), 5).act([1.0])
    assert player("random(seed=5)", seed=1).act([1.0]) == expected
    assert player("random()", seed=5).act([1.0]) == expected
    assert player("random", seed=1).act([1.0]) != expected


def test_each_row_is_named_as_typed_and_plays_with_its_own_options():
    Path("old (2)").mkdir()
    shutil.copy("mine.py", "old (2)")
    scores = {
        "mine.py": 0.5,
        'mine.py:Controller(share=0.5, mode="eco")': 0.25,
        "old (2)/mine.py(mode='off')": 0,
        "mine:factory(share=0.2)": 0.1,
    }
    summary = benchmark(PLANT, list(scores)).summary
    assert summary["score"].iloc[1:-1].to_dict() == approx(scores, abs=1e-6)


def test_a_name_with_options_stays_text_in_the_files(memg):
    name = 'mine.py(tag="<b>, $x^$")'
    run = memg("benchmark", PLANT, "--controller", name, "--out", "out", "--json")
    assert list(run.json["controllers"]) == ["idle", name, "oracle"]
    with Path("out/episodes.csv").open() as table:
        assert [row["controller"] for row in csv.DictReader(table)] == ["idle", name, "oracle"]
    assert "<b>, $x" not in Path("out/report.html").read_text("utf-8")


def test_options_reach_local_workers():
    summary = benchmark(PLANT, {"half": "mine.py(share=0.5)"}, jobs=2).summary
    assert summary.loc["half", "score"] == approx(0.25)


@pytest.mark.parametrize("name", ["mine.py(tag='x.py')", "mine:factory(tag='x.py')"])
def test_options_travel_with_the_code_to_another_machine(name, tmp_path):
    packed = ControllerSpec.parse(name).packed()
    Path("mine.py").unlink()
    assert player(packed.unpacked(tmp_path)).tag == "x.py"


@pytest.mark.parametrize("name", ["random(seed={})", "mine.py(tag={})", "mine:factory(tag={})"])
def test_a_run_resumes_only_with_the_same_options(name):
    first, again, other = (ControllerSpec.parse(name.format(k)).digest for k in (1, 1, 2))
    assert first == again != other


def test_a_competition_takes_named_controllers_as_entries():
    Path("entries").mkdir()
    shutil.copy("mine.py", "entries/plain(share=0).py")  # a file's name holds no options
    with pytest.raises(InputError, match="did you mean 'share'"):
        compete(PLANT, "entries", "out", controllers=["mine.py(shares=0.5)"])
    compete(PLANT, "entries", "out", controllers=["mine.py(share=0.5)"])
    scores = {name: row["score"] for name, row in verify("out")["entries"].items()}
    assert scores == approx({"plain(share=0)": 0.5, "mine.py(share=0.5)": 0.25})


def test_a_dataset_is_played_with_the_options_and_named_after_them(memg, monkeypatch):
    minari = pytest.importorskip("minari")
    options = "--controller", "mine.py(share=0.5, tag='a/b')", "--episodes", 1, "--out", "sets"
    assert memg("dataset", PLANT, *options).code == 0
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(Path("sets").absolute()))
    (episode,) = minari.load_dataset("memg/plant-1/mine-py-share-0-5-tag-a-b-v0")
    assert -episode.rewards.sum() == approx(2400 - 20)
