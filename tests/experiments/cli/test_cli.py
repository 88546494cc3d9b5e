import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from folders import CASES
from memg_env.plant.file import plant_files
from memg_env.utils.files import write_files
from memg_experiments.cli import main
from plants import battery, frame, shop

TARIFF = CASES / "tariff.toml"
CONTROLLERS = """
class Chatty:
    def __init__(self, task):
        self.size = len(task.action_names)
    def act(self, observation):
        print("thinking")
        return [0.0] * self.size

class Broken(Chatty):
    def act(self, observation):
        return 1 / 0

class Short(Chatty):
    def act(self, observation):
        return [0.0]
"""


@pytest.mark.draws
def test_benchmark_prints_a_table_and_writes_its_files(memg):
    run = memg("benchmark", TARIFF)
    assert run.code == 0
    assert "oracle 319.41 0.00% 1.000" in " ".join(run.out.split())
    assert "declares no splits" in run.out
    assert "Episodes" in run.err
    (folder,) = Path("results").iterdir()
    assert (folder / "dispatch.png").read_bytes().startswith(b"\x89PNG")
    assert pd.read_csv(folder / "episodes.csv")["cost"].iloc[-1] == pytest.approx(319.414852)


@pytest.mark.parametrize(("reference", "jobs"), [("mine.py:Chatty", 2), ("mine:Chatty", 1)])
def test_benchmark_takes_a_users_controller_and_prints_json_alone(memg, reference, jobs):
    Path("mine.py").write_text(CONTROLLERS)
    arguments = "--controller", reference, "--episodes", 2, "--jobs", jobs, "--json"
    report = memg("benchmark", *arguments).json
    assert report["episodes"] == 2
    assert list(report["controllers"]) == ["idle", reference, "oracle"]
    assert report["controllers"][reference]["score"] == 0
    assert {"cost", "gap", "penalty_kwh"} < set(report["controllers"][reference])


def test_solve_reports_the_optimum_and_its_replay(memg):
    report = memg("solve", TARIFF, "--json", "--out", "best").json
    costs = [report[name] for name in ("cost", "bound", "replayed_cost")]
    assert [*costs, sum(report["costs"].values())] == pytest.approx([319.414852] * 4)
    assert pd.read_csv("best/schedule.csv")["cost"].sum() == pytest.approx(319.414852)
    assert "proven bound 319.41" in " ".join(memg("solve", TARIFF).out.split())


def test_p_efficient_reads_whole_days_and_their_weights(memg):
    history = frame(5, pv=np.repeat([9, 1, 2, 3, 4], 24), weight=np.repeat([1, 7, 1, 1, 1], 24))
    history[5:].to_csv("pv.csv", index=False)
    command = "p-efficient", "pv.csv", "--column", "pv", "--confidence", 0.7
    report = memg(*command, "--json").json
    assert (report["profile"], report["coverage"], report["incomplete_days"]) == ([2] * 24, 0.75, 1)
    assert memg(*command, "--json", "--side", "upper").json["profile"] == [3] * 24
    assert (
        memg(*command, "--json", "--side", "upper", "--weights", "weight").json["profile"]
        == [1] * 24
    )
    assert "23:00 2.00" in " ".join(memg(*command).out.split())


def test_speed_reports_ratios_of_its_own_rates(memg):
    report = memg("speed", "--effort", 0.002, "--json").json
    rate = report["per_second"]
    assert report["ratios"]["env_to_pendulum"] == pytest.approx(rate["env"] / rate["pendulum"])
    assert set(report["memory_mb"]) == {"batch", "batch_growth", "env_growth"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["solve", "absent.toml"], "absent.toml: no such plant file"),
        (["solve", TARIFF, "--episode", 1], "episodes 0 to 0"),
        (["solve", TARIFF, "--solver", "abacus"], "cannot find 'abacus'"),
        (["solve", TARIFF, "--out", "mine.py/below"], "not a writable folder"),
        (["benchmark", "--episodes", 0], "episodes: should be at least 1"),
        (["benchmark", "--split", "tests"], "did you mean 'test'"),
        (["benchmark", "--controller", "mcp"], "controller 'mcp': it is unknown"),
        (["benchmark", "--controller", "other.py:A"], "no file other.py"),
        (["benchmark", "--controller", "nowhere:A"], "No module named 'nowhere'"),
        (["benchmark", "--controller", "mine.py:Chaty"], "did you mean 'Chatty'"),
        (["benchmark", "--controller", "mine.py:Broken"], "mine.py, line 11"),
        (["benchmark", "--controller", "mine.py:Short"], "episode 0: the action has shape (1,)"),
        (
            ["p-efficient", CASES / "tariff.csv", "--column", "sun", "--confidence", 0.9],
            "no column 'sun'",
        ),
        (["p-efficient", CASES / "tariff.csv", "--column", "pv", "--confidence", 9], "confidence"),
    ],
)
def test_bad_input_exits_2_with_its_cause_and_leaves_only_finished_episodes(memg, arguments, cause):
    Path("mine.py").write_text(CONTROLLERS)
    run = memg(*arguments)
    assert (run.code, run.out) == (2, "")
    assert cause in run.err
    assert "Traceback" not in run.err
    kept = [path.name for path in Path().glob("results/*/*")]  # if idle has played already
    assert kept == ["unfinished.sqlite"] * ("with --out results" in run.err)
    assert Path("results").exists() == bool(kept)


def test_help_loads_no_heavy_library():
    code = "import sys, memg_experiments.cli; print({'numpy', 'pyomo'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize("command", [["check"], ["solve"], ["solve", "--json"]])
def test_a_name_that_the_stream_cannot_encode_is_escaped(command, tmp_path, monkeypatch):
    write_files(tmp_path, plant_files(shop(fields={"name": "工厂é"}, 电池=battery()), "plant"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    with pytest.raises(SystemExit) as ending:
        main([*command, "plant.toml"])
    sys.stdout.flush()
    printed = sys.stdout.buffer.getvalue().decode("cp1252")
    assert ending.value.code == 0
    if "--json" in command:
        assert json.loads(printed)["plant"] == "工厂é"
    else:
        assert r"\u5de5\u5382é" in printed
