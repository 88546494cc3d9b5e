"""Reading what a batch of envs is shown."""

import numpy as np

from memg_env import MicrogridVectorEnv
from memg_env.agent.observation import _decompress


def outlooks(envs, steps=None, **reset):
    """[step, env, lead, measured series] in physical units, under idle actions."""
    task, seen = envs.task, [envs.reset(**reset)[0]]
    for _ in range((steps or task.episode_steps) - 1):
        seen.append(envs.step(np.zeros(envs.action_space.shape))[0])
    names, leads = task.observation_names, range(task.network.day_steps)
    entries = [[names.index(f"{name}[+{k}]") for name in task.forecast_names] for k in leads]
    return _decompress(np.array(seen)[..., entries].astype(float)) * task.layout.scales[entries]


def outlooks_on(plant, split="test", steps=None, **options):
    """On each measured episode of the split."""
    count = len(plant.episodes(split))
    envs = MicrogridVectorEnv(plant, count, split=split, **options)
    return outlooks(envs, steps, options={"episode": range(count)})


def assert_foreseen(plant, split="test"):
    """The kernel shows what `Training.outlook` computes in NumPy, and 0 past the episode's end."""
    task, episodes = plant.task(), plant.episodes(split)
    size = np.abs(episodes.select(task.forecast_names)).max((0, 1))
    for step, shown in enumerate(outlooks_on(plant, split)):
        expected = task.training.outlook(episodes, step)
        leads = expected.shape[1]
        np.testing.assert_allclose(shown[:, :leads] / size, expected / size, atol=2e-5)
        assert not shown[:, leads:].any()
