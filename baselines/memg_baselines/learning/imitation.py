"""Imitation by DAgger (Ross, Gordon and Bagnell 2011).

An expert labels the states that the learner itself visits, and the actor is fitted to all labels.
"""

from typing import Any, Literal

import numpy as np
import torch
from torch.nn.functional import smooth_l1_loss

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
BATCH = 512
LEARNING_RATE = 3e-3
WEIGHT_DECAY = 0.1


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
    horizon = RollingHorizon(_with_safe_penalty(plant).task(config.control))
    labels = []
    for episode in observations:
        situations = [task.decode(observation) for observation in episode]
        names = task.network.inputs if expert == "oracle" else ()
        truth = {name: np.array([s.outlook[name][0] for s in situations]) for name in names}
        for step in steps:
            ahead = {name: true[step:] for name, true in truth.items()}
            labels.append(horizon.decide(situations[step], ahead))
    return shown(np.concatenate(observations[:, steps])), np.array(labels, np.float32)


def fit_actor(
    policy: Any, observations: Singles, actions: Singles, dead_band: float, updates: int
) -> None:
    """A Huber loss aims near the median label: the mean of "charge" and "wait" is neither."""
    inputs, labels = torch.from_numpy(observations), torch.from_numpy(actions)
    targets = labels * (1 - dead_band) + dead_band * labels.round(decimals=4).sign()
    actor = torch.nn.Sequential(policy.mlp_extractor.policy_net, policy.action_net)
    optimiser = torch.optim.AdamW(actor.parameters(), weight_decay=WEIGHT_DECAY, fused=True)
    for update in range(updates):
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - update / updates)
        chosen = torch.randint(len(inputs), (BATCH,))
        output, target = actor(policy.pi_features_extractor(inputs[chosen])), targets[chosen]
        # The action is clipped, so overshooting a full request is no error.
        is_clipped = (target.abs() > 0.999) & (output * target > 1)
        loss = smooth_l1_loss(torch.where(is_clipped, target, output), target, beta=0.1)
        optimiser.zero_grad()
        torch.autograd.backward(loss)
        optimiser.step()


def _with_safe_penalty(plant: Plant) -> Plant:
    """So that the expert does not count on shedding load, which no action does."""
    task = plant.task()
    days = task.training.days
    safe = safe_penalty_price(task.network, {name: days.select((name,)) for name in days.names})
    return plant.replace(penalty_price=safe) if safe > 2 * task.penalty_price else plant
