"""Fitting an actor to an expert's decisions."""

from typing import Any

import torch
from torch.nn.functional import smooth_l1_loss

from memg_env.utils.array_types import Singles

BATCH = 512
LEARNING_RATE = 3e-3
WEIGHT_DECAY = 0.1


def fit_actor(
    policy: Any, observations: Singles, actions: Singles, dead_band: float, updates: int
) -> None:
    """Aim near the median decision: the mean of "charge" and "wait" would be neither."""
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
