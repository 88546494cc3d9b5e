"""The envs under Stable-Baselines3."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env

from memg_baselines.learning import DifferentiableEnv, MicrogridVecEnv
from memg_baselines.learning.vec_env import SpikeScaledVecEnv
from memg_env import MicrogridEnv
from plants import battery, frame, shop

SHOP = shop(price={"00:00": 1.0, "12:00": 3.0}, store=battery())


def test_an_episode_counts_less_by_the_spike_that_it_begins_with():
    names = SHOP.task().observation_names
    ordinary = np.full((2, len(names)), np.inf)
    ordinary[0, names.index(next(n for n in names if n.endswith("price[+12]")))] = 0.1
    plain, scaled = MicrogridVecEnv(SHOP, 2), SpikeScaledVecEnv(SHOP, 2, ordinary=ordinary)
    for env in (plain, scaled):
        env.seed(0)
        env.reset()
    for _ in range(30):  # noon's price is 1 on its own scale, five times what counts in full
        charge = np.ones((2, 1))
        assert scaled.step(charge)[1] == pytest.approx(plain.step(charge)[1] / [5, 1])


@pytest.mark.parametrize("options", [{}, {"reward": "shaped", "action_levels": 3}])
def test_its_checker_has_no_complaint(options):
    check_env(MicrogridEnv("building", **options))


def test_the_native_vec_env_equals_make_vec_env():
    options = {"reward": "saving", "dead_band": 0.1}
    theirs = make_vec_env("memg_env:memg/Building-v0", 3, seed=7, env_kwargs=options)
    ours = MicrogridVecEnv("building", 3, **options)
    ours.seed(7)
    assert_array_equal(ours.reset(), theirs.reset())
    for actions in np.random.default_rng(0).uniform(-1, 1, (50, 3, 7)).astype(np.float32):
        (*mine, my_infos), (*other, infos) = ours.step(actions), theirs.step(actions)
        for one, two in zip(mine, other, strict=True):
            assert_array_equal(one, two)
        if other[2].all():
            assert_array_equal(
                my_infos[1]["terminal_observation"], infos[1]["terminal_observation"]
            )
            assert my_infos[1]["episode"]["r"] == pytest.approx(infos[1]["episode"]["r"])


def test_runs_of_unequal_length_are_logged_and_differentiated_each_by_its_own():
    series = frame(4).query("time.dt.day != 4")
    plant = SHOP.replace(series=series, episode_days=None, skip_incomplete_days=True)
    envs, idle = MicrogridVecEnv(plant, 2), np.zeros((2, 1))
    envs.seed(0)
    envs.reset()
    logs = [info["episode"] for _ in range(300) for info in envs.step(idle)[3] if "episode" in info]
    assert {(each["l"], each["r"]) for each in logs} == {(24, -2400), (48, -4800)}

    env = DifferentiableEnv(plant)
    for number, steps in ((0, 24), (1, 48)):
        env.reset(options={"episode": number})
        action = torch.full((1, 1), 0.1, requires_grad=True)
        results = [env.step(action * (step == 0)) for step in range(env.task.episode_steps)]
        assert [is_over for *_, is_over in results] == [False] * (steps - 1) + [True]
        sum(cost for _, cost, _ in results).backward()
        assert action.grad.item() == pytest.approx(10 * (1 - 3))  # the guard sells it at 3
