"""Run TorchRL and d3rlpy on the envs and on a dataset. Neither is a dependency; install them first.

python scripts/check_rl_libraries.py
"""

import argparse
import os
import tempfile

import d3rlpy
import gymnasium as gym
import minari
import numpy as np
import torch
import torchrl
from numpy.testing import assert_allclose
from torchrl.envs import GymEnv, GymWrapper, check_env_specs

from memg_experiments import write_dataset

ID, STEPS = "memg/Building-v0", 24
OPTIONS = {"info_columns": ["grid.import_kw"], "observe": {"outlook_hours": [1, 1, 2, 3, 5, 12]}}


def check_torchrl(label: str, env: torchrl.envs.EnvBase, has_infos: bool) -> None:
    """Two episodes and a bit, so that the ends and the resets are crossed."""
    check_env_specs(env)
    steps = env.rollout(2 * STEPS + 2, break_when_any_done=False)["next"]
    ends = steps["terminated"].reshape(-1, 2 * STEPS + 2)
    assert all(row.nonzero().ravel().tolist() == [STEPS - 1, 2 * STEPS - 1] for row in ends)
    assert not steps["truncated"].any()
    progress = steps["observation"][..., 0].reshape(ends.shape)
    assert_allclose(progress[0], (np.arange(2 * STEPS + 2) % STEPS + 1) / STEPS, rtol=1e-6)
    if has_infos:
        assert_allclose(steps["cost"].ravel(), -steps["reward"].ravel(), rtol=1e-5)
    print(f"TorchRL {torchrl.__version__}, {label}: ok")


def check_d3rlpy() -> None:
    name = "memg/building/rule-v0"
    write_dataset("building", "rule", name, episodes=4)
    buffer, env = d3rlpy.datasets.get_minari(name)
    env.reset(seed=0)
    flags = [env.step(np.zeros(7))[2:4] for _ in range(STEPS)]
    assert flags == [(False, False)] * (STEPS - 1) + [(True, False)]
    learner = d3rlpy.algos.BCConfig().create()
    silent = d3rlpy.logging.NoopAdapterFactory()
    learner.fit(buffer, n_steps=5, n_steps_per_epoch=5, logger_adapter=silent, show_progress=False)
    assert np.isfinite(d3rlpy.metrics.evaluate_qlearning_with_environment(learner, env, n_trials=1))
    print(f"d3rlpy {d3rlpy.__version__}, get_minari: ok")

    stored = list(minari.load_dataset(name))
    by_hand = d3rlpy.dataset.create_infinite_replay_buffer(
        [
            d3rlpy.dataset.Episode(
                each.observations[:-1], each.actions, each.rewards[:, None], True
            )
            for each in stored
        ]
    )
    for label, loaded in ("get_minari", buffer), ("the manual's recipe", by_hand):
        pairs = zip(loaded.episodes, stored, strict=True)
        right = sum(np.array_equal(own.observations, s.observations[:-1]) for own, s in pairs)
        print(f"  {label} pairs observations and actions rightly in {right} of 4 episodes")
    assert right == len(stored)


def main() -> None:
    torch.manual_seed(0)
    for options in {}, OPTIONS:
        label = "with options" if options else "plain"
        check_torchrl(f"GymEnv, {label}", GymEnv(ID, **options), has_infos=False)
        single = GymWrapper(gym.make(ID, **options))
        check_torchrl(f"GymWrapper, {label}", single, has_infos=False)
        for mode in "SameStep", "Disabled":
            batch = GymWrapper(gym.make_vec(ID, 3, autoreset_mode=mode, **options))
            check_torchrl(f"{mode} batch, {label}", batch, has_infos=mode == "SameStep")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["MINARI_DATASETS_PATH"] = folder
        check_d3rlpy()


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
