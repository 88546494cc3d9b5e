"""The policy file, and the shipped policies."""

from dataclasses import replace

import numpy as np
import pytest
from stable_baselines3 import A2C

from memg_baselines import AsTrained, Policy
from memg_baselines.learning import MicrogridVecEnv, export_policy
from memg_baselines.policies.policy import SHIPPED
from memg_env import InputError, MicrogridEnv, MicrogridVectorEnv
from memg_env.devices import Renewable
from memg_experiments import benchmark
from memg_experiments.evaluation.controllers import ControllerSpec
from plants import battery, frame, shop

SPLITS = {"splits": {"train_weeks": 1, "validation_weeks": 1}}


def plant(kw=50, fields=SPLITS, **changes):
    return shop(frame(14, kw=kw), demand_kw="kw", fields=fields, **{"store": battery()} | changes)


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


def first_action(path, plant):
    env = MicrogridEnv(plant)
    return Policy.load(path, env.task).act(env.reset()[0])


def test_a_policy_is_shown_how_the_proportions_have_changed(path):
    assert first_action(path, plant(50)) == pytest.approx([0.2])
    # The load grew by 1.44 and the store not at all, which is a growth of 1.2 of the whole.
    assert first_action(path, plant(72)) == pytest.approx([(72 / 1.2 - 30) / 100])
    with pytest.warns(UserWarning, match="is (3|0.333) times as large"):
        assert first_action(path, plant(450)) == pytest.approx([(2 * 50 - 30) / 100])


def test_scales_that_were_set_without_training_days_are_converted_as_they_are(path):
    trained = Policy.load(path, plant().task())
    nominal = replace(trained, interface=trained.interface | {"nominal_scales": True})
    env = MicrogridEnv(plant(125))  # with the same store
    assert nominal.fitted_to(env.task).act(env.reset()[0]) == pytest.approx([(125 - 30) / 100])


def test_a_policy_of_0_2_keeps_its_meaning_on_a_plant_without_splits(path):
    """That release scaled such a plant by its days, which here rise from 10 to 50 kW."""
    arrays = dict(np.load(path))
    np.savez(path, **{k: arrays[k] for k in arrays.keys() - {"sizes", "penalty_price"}})
    env = MicrogridEnv(plant([10] + [50] * 23, fields={}))
    policy = Policy.load(path, env.task)
    assert policy.act(env.reset()[0]) == pytest.approx([-0.2])
    assert policy.act(env.step([0])[0]) == pytest.approx([0.2])


def sunny(fields, size=1.0, money=1.0, column=1.0, scale=1.0):
    hours = np.arange(14 * 24) % 24
    sun_kw = 30 * np.sin(np.pi * hours / 24) * size * column
    series = frame(14, kw=(40 + hours) * size, sun=sun_kw, price=(1 + hours % 5) * money)
    kw = 10 * size
    store = battery(max_kwh=4 * kw, initial_kwh=2 * kw, max_charge_kw=kw, max_discharge_kw=kw)
    pv = Renewable(carrier="power", available_kw="sun", scale=scale)
    fields = fields | {"penalty_price": 100 * money}
    return shop(series, "price", "kw", 100 * kw, fields, store=store, pv=pv)


@pytest.mark.parametrize(
    ("form", "fields"),
    [*((form, SPLITS) for form in ("policy", "zip", "as trained", "zip of 0.2")), ("policy", {})],
)
def test_size_currency_and_the_way_of_writing_a_plant_change_no_action(form, fields, tmp_path):
    model = A2C("MlpPolicy", MicrogridVecEnv(sunny(fields, column=0.1, scale=10), 1), seed=0)
    model.policy.action_net.weight.data *= 100  # so that each entry moves the action
    if form == "zip of 0.2":
        del model.action_space.memg_interface["sizes"]
    export_policy(model).save(tmp_path / "p.npz")
    model.save(tmp_path / "m.zip")
    controller = {
        "policy": tmp_path / "p.npz",
        "as trained": lambda task: AsTrained(task, model),
    }.get(form, tmp_path / "m.zip")

    def actions(**changes):
        env = MicrogridEnv(sunny(fields, **changes))
        player = ControllerSpec.parse(controller).build(env.task, 0)
        played = [player.act(env.reset(options={"episode": 0})[0])]
        for _ in range(12):
            played.append(player.act(env.step(played[-1])[0]))
        return np.ravel(played)

    usual, sunnier = actions(), actions(scale=1.4)
    assert usual.std() > 0.05
    assert actions(size=41, money=160) == pytest.approx(usual, abs=1e-4)
    assert actions(column=1.4) == pytest.approx(sunnier, abs=1e-4)
    assert actions(column=1400, scale=1e-3, size=0.01) == pytest.approx(sunnier, abs=1e-4)
    assert (np.abs(sunnier - usual).max() > 1e-3) == (form != "zip of 0.2")


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (plant(second=battery()), "other actions: the policy lacks second"),
        (shop(store=battery()), r"other observations: the plant lacks kw\[\+0\]"),
        (
            plant().replace(series=frame(14, 30, kw=50), step_minutes=30),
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
        ({"format": 4}, "reads policy formats 1 to 3, not 4"),
        ({"episode_steps": 0}, "damaged"),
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
    assert "ppo" not in benchmark(plant(fields={}).replace(name="building")).summary.index
    with pytest.raises(InputError, match="no ppo policy ships for plant"):
        benchmark(plant(fields={}), ["ppo"])


PRICE = {"00:00": 1.0, "12:00": 3.0}


def site(size=1.0, money=1.0, days=1):
    kw = 10 * size
    store = battery(max_kwh=4 * kw, initial_kwh=2 * kw, max_charge_kw=kw, max_discharge_kw=kw)
    price = {time: money * each for time, each in PRICE.items()}
    fields = {"name": f"size {size}", "episode_days": days, "penalty_price": 100 * money}
    return shop(frame(days), price, 5 * kw, 100 * kw, fields, store=store)


def test_learned_is_refused_where_none_ships():
    with pytest.raises(InputError, match=r"no learned policy ships for size 1\.0; `memg train`"):
        Policy.load("learned", site().task())


@pytest.mark.parametrize("path", sorted(SHIPPED.glob("*/learned.npz")), ids=lambda p: p.parent.name)
def test_a_shipped_policy_is_small_and_saves_money(path):
    envs = MicrogridVectorEnv(path.parent.name, 16, split="validation")
    assert path.stat().st_size < 120_000
    policy, totals = Policy.load("learned", envs.task), [0, 0]
    for share in (0, 1):
        observations, _ = envs.reset(seed=0)
        for _ in range(envs.task.episode_steps):
            observations, rewards, *_ = envs.step(share * policy.act(observations))
            totals[share] += rewards
    assert (totals[1] > totals[0]).mean() > 0.8
