"""An expert's decisions in the states that a learner visits."""

from typing import Literal

import numpy as np

from memg_baselines.episode import Feedback, run_batch
from memg_baselines.mpc.horizon import RollingHorizon
from memg_baselines.policies.policy import Policy
from memg_env import MicrogridVectorEnv, Plant
from memg_env.model.penalties import safe_penalty_price
from memg_env.simulator.config import EnvConfig
from memg_env.simulator.observation_choice import chosen_task
from memg_env.utils.array_types import Floats, Singles

Expert = Literal["oracle", "mpc"]

NOISE = 0.15  # on the learner's actions, so that the labels also cover states beside its path


def label_episodes(
    plant: Plant,
    expert: Expert,
    learner: Policy | None,
    episodes: int,
    seed: int,
    most: int | None = None,
    config: EnvConfig | None = None,
) -> tuple[Singles, Singles]:
    """Observations from training episodes, and the expert's action for each, both [step, entry].

    Without a learner the plant idles, with noise. The oracle re-plans from each visited state,
    with the true rest of the episode in place of the forecast; unannounced outages stay a risk. Of
    an episode with more than `most` steps, that many are labelled, at random. The learner sees
    what `config` observes, and that is returned; the expert sees everything.
    """
    config = config or EnvConfig()
    envs = MicrogridVectorEnv(plant, episodes, **config.replace(observe=None).fields)
    task = plant.task(config.control)
    chosen = chosen_task(task, config.observe)
    shown = chosen.choose if chosen else np.asarray
    rng = np.random.default_rng(seed)

    def explore(observations: Singles) -> Floats:
        noise = rng.normal(0, NOISE, (episodes, len(task.action_names)))
        return noise + learner.act(shown(observations)) if learner else noise

    visited = run_batch(
        envs, Feedback(explore), seed=seed, steps=task.episode_steps - 1, keep_observations=True
    )
    observations = np.stack(visited.observations, axis=1)
    steps = np.arange(task.episode_steps)
    if most is not None and most < len(steps):
        steps = np.sort(rng.choice(steps, most, replace=False))
    horizon, labels = RollingHorizon(_with_safe_penalty(plant).task(config.control)), []
    for episode in observations:
        situations = [task.decode(observation) for observation in episode]
        names = task.network.inputs if expert == "oracle" else ()
        truth = {name: np.array([s.outlook[name][0] for s in situations]) for name in names}
        for step in steps:
            ahead = {name: true[step:] for name, true in truth.items()}
            labels.append(horizon.decide(situations[step], ahead))
    return shown(np.concatenate(observations[:, steps])), np.array(labels, np.float32)


def _with_safe_penalty(plant: Plant) -> Plant:
    """So that the expert does not count on shedding load, which no action does."""
    task = plant.task()
    days = task.training.days
    safe = safe_penalty_price(task.network, {name: days.select((name,)) for name in days.names})
    return plant.replace(penalty_price=safe) if safe > 2 * task.penalty_price else plant
