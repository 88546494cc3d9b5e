"""Naming rows, and the runs that share one."""

from pathlib import Path
from shutil import copy

import pytest

from folders import STORED
from memg_env import InputError
from memg_experiments import benchmark
from plants import battery, frame, shop


def store(days=4, start="2024-05-31", **fields):
    series = frame(days, start=start, price=([1] * 12 + [3] * 12) * days)
    return shop(series, "price", fields={"penalty_price": 100, **fields}, b=battery(max_kwh=40))


def test_the_command_takes_a_pattern_and_a_name_and_still_a_path_with_an_equals_sign(memg):
    for seed in (1, 2):
        Path(f"seed={seed}").mkdir()
        copy(STORED / "policy-1.npz", f"seed={seed}/policy.npz")
    given = ["PPO=seed=*/policy.npz", "seed=1/policy.npz", "dice=random", "dice=random(seed=4)"]
    plant = STORED / "result-1/plant-1.toml"
    rows = memg("benchmark", plant, *(f"--controller={c}" for c in given), "--json", "--out=out")
    runs = {name: row.get("runs") for name, row in rows.json["controllers"].items()}
    assert runs == {"idle": None, "PPO": 2, "seed=1/policy.npz": None, "dice": 2, "oracle": None}
    assert "seed=2/policy.npz" in Path("out/report.html").read_text()
    assert "PPO is the mean of 2 runs" in Path("out/table.tex").read_text()


@pytest.mark.parametrize(
    ("controllers", "cause"),
    [
        ({"mine": []}, "is empty"),
        ({"mine": ["rule", "rule"]}, "given twice"),
        ({"mine": ["rule", "oracle"]}, "the oracle cannot"),
        ({"mine": ["rule", "mpc"], "mine #2": "random"}, "two controllers"),
        ([["rule", "mpc"]], "need its name"),
        (["nowhere/*.npz"], "no file matches"),
        (["rule", "rule=mpc"], "two controllers"),
    ],
)
def test_runs_that_would_mislead_are_refused(controllers, cause):
    with pytest.raises(InputError, match=cause):
        benchmark(store(), controllers)
