"""Comparing an exported policy with the model that it was made from."""

from dataclasses import replace
from typing import Any

import numpy as np

from memg_baselines.trained.policy import Policy
from memg_baselines.wrapped.agent import Agent
from memg_baselines.wrapped.traces import last_seen
from memg_env import InputError
from memg_env.agent.observation import BOUND
from memg_env.agent.policy_spec import PolicySpec
from memg_env.utils.array_types import Singles

ROWS = 16  # of each kind
TOLERANCE = 2e-3  # of the largest action; float32 rounds an entry that hardly varies that much
REMEDY = "benchmark or enter the model itself, through AsTrained if it has wrappers"


def check_export(policy: Policy, model: Any, spec: PolicySpec) -> None:
    """The observations are played as one episode, so that any memory shows."""
    agent, size = Agent(model, spec), len(spec.observation_names)
    if (inputs := len(policy.weights[0])) != size:
        raise InputError(
            f"cannot export it: its layers read {inputs} numbers, but the env shows {size}, as "
            f"with stacked frames or an LSTM; {REMEDY}"
        )
    observations = _observations(policy, model)
    expected = np.array([agent.act(observation) for observation in observations])
    exported = replace(policy, dead_band=0.0).act(observations)
    gap = np.abs(exported - expected).max(initial=0) if expected.shape == exported.shape else np.inf
    if not gap <= TOLERANCE * np.abs(expected).max(initial=1e-4):
        raise InputError(
            f"cannot export it: the policy's actions would differ from the model's by {gap:.2g}. "
            f"A policy file holds no memory, no code of yours and no wrapper but VecNormalize; "
            f"{REMEDY}"
        )


def _observations(policy: Policy, model: Any) -> Singles:
    """The last of its training, some around their mean, and some from all over the usual range."""
    rng, shape = np.random.default_rng(0), (ROWS, len(policy.mean))
    real = [batch[:ROWS] for batch in last_seen(model)[-1:] if batch.shape[1:] == shape[1:]]
    near = policy.mean + policy.deviation * rng.normal(size=shape)
    rows = np.concatenate([*real, near, rng.uniform(-1, 1, shape)])
    return np.asarray(rows.clip(-BOUND, BOUND), np.float32)
