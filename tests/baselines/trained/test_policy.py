"""The policy file, and the shipped policies."""

import numpy as np
import pytest

from memg_baselines import Policy
from memg_env import InputError, MicrogridEnv
from memg_experiments import benchmark
from plants import battery, frame, shop


def plant(kw=50, **changes):
    return shop(frame(kw=kw), demand_kw="kw", **{"store": battery()} | changes)


@pytest.fixture
def path(tmp_path):
    """Its action is (present demand in kW − 30) / 100."""
    task = plant().task()
    size = len(task.observation_names)
    weights = np.zeros((size, 1), np.float32)
    weights[task.observation_names.index("kw[+0]")] = 0.5
    zeros, bias = np.zeros(size, np.float32), np.float32([-0.3])
    Policy(task.interface, zeros, zeros + 1, 9.0, (weights,), (bias,), ("identity",)).save(
        tmp_path / "p.npz"
    )
    return tmp_path / "p.npz"


@pytest.mark.parametrize(("kw", "action"), [(50, 0.2), (80, 0.5)])
def test_a_policy_keeps_its_physical_meaning_under_other_scales(path, kw, action):
    env = MicrogridEnv(plant(kw))
    assert Policy.load(path, env.task).act(env.reset()[0]) == pytest.approx([action])


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (plant(second=battery()), "other actions: the policy lacks second"),
        (shop(store=battery()), r"other observations: the plant lacks kw\[\+0\]"),
        (
            plant().replace(series=frame(1, 30, kw=50), step_minutes=30),
            "steps of 60 minutes, not 30",
        ),
    ],
)
def test_another_layout_is_refused_with_the_difference(path, other, cause):
    with pytest.raises(InputError, match=f"p.npz: the policy is for {cause}"):
        Policy.load(path, other.task())


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format": 3}, "reads policy formats 1 and 2, not 3"),
        ({"bias_0": np.float32([np.nan])}, "bias_0 holds NaN"),
        ({"bias_0": np.zeros(3)}, "do not match"),
        ({"mean": np.array([print], object)}, "damaged.*Object arrays"),
        ({"activations": ["relu", "relu"]}, "damaged.*weights_1"),
    ],
)
def test_a_wrong_file_is_refused_and_nothing_is_unpickled(path, changes, cause):
    with np.load(path) as file:
        arrays = dict(file)
    np.savez(path, **arrays | changes)
    with pytest.raises(InputError, match=cause):
        Policy.load(path, plant().task())


@pytest.mark.parametrize("length", [0, 3, 700])
def test_a_truncated_file_is_refused(path, length):
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(InputError, match="damaged"):
        Policy.load(path, plant().task())


def test_the_default_benchmark_shows_the_shipped_policies():
    score = benchmark("building", split="validation", episodes=16).summary["score"]
    assert min(score["ppo"], score["imitation"]) > max(score["self-consumption"], 0.7)
    assert score["learned"] > score["ppo"]
    assert "ppo" not in benchmark(plant().replace(name="building")).summary.index
    with pytest.raises(InputError, match="no ppo policy ships for plant"):
        benchmark(plant(), ["ppo"])
