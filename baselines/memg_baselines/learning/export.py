"""From a Stable-Baselines3 model to a `Policy`."""

from dataclasses import replace
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy
from torch import nn

from memg_baselines.learning.gradient_prices import Compressor
from memg_baselines.learning.normaliser import Normaliser
from memg_baselines.learning.pooler import Pooler
from memg_baselines.policies.agent import Agent, recorded_spec
from memg_baselines.policies.policy import Policy
from memg_baselines.policies.wrappers import last_observations
from memg_env import InputError
from memg_env.agent.observation import BOUND
from memg_env.agent.policy_spec import PolicySpec
from memg_env.utils.array_types import Singles

ACTIVATIONS = {nn.ReLU: "relu", nn.Tanh: "tanh"}
NO_CLIP = 1e30
ROWS = 16  # of each kind of observation on which the export is checked
TOLERANCE = 2e-3  # of the largest action; float32 rounds an entry that hardly varies that much
REMEDY = "benchmark or enter the model itself, through AsTrained if it has wrappers"


def export_policy(model: BaseAlgorithm) -> Policy:
    """Turn a Stable-Baselines3 model into a `Policy`, which needs no torch.

    The policy is the deterministic actor, with the statistics of any `VecNormalize`. It is compared
    with `model.predict` behind the model's wrappers, and refused if it differs.

    ## Arguments
    - `model`: a PPO, A2C, SAC, TD3 or DDPG model with continuous actions, trained on one of our
      envs. Its layers must use ReLU or Tanh.
    """
    if (spec := recorded_spec(model)) is None:
        raise InputError(f"cannot export a model that records no memg env; {REMEDY}")
    if spec.agent:
        raise InputError("cannot export one hub's model, since a policy file drives a whole plant")
    if spec.action_levels:
        raise InputError("only a model with continuous actions can be exported")
    extractor, modules = _actor(model.policy)
    weights, biases, activations = [], [], []
    for module in modules:
        if isinstance(module, nn.Linear):
            weights.append(module.weight.detach().cpu().numpy().T.copy())
            biases.append(module.bias.detach().cpu().numpy().copy())
            activations.append("identity")
        elif type(module) in ACTIVATIONS:
            activations[-1] = ACTIVATIONS[type(module)]
        else:
            raise InputError(f"cannot export a {type(module).__name__} layer; use ReLU or Tanh")
    if isinstance(extractor, Pooler):  # two linear maps make one
        weights[0] = extractor.weights.cpu().numpy() @ weights[0]
    mean, deviation, clip = _normalisation(model, extractor, len(weights[0]))
    if isinstance(extractor, Compressor):  # it becomes a layer of its own
        bends, clip = extractor.bends.cpu().numpy(), NO_CLIP
        weights[:1] = np.diag(bends), weights[0] / bends[:, None]
        biases, activations = [0 * bends, *biases], ["asinh", *activations]
    policy = Policy(
        spec.replace(dead_band=None).interface,
        mean.astype(np.float32),
        deviation.astype(np.float32),
        clip,
        tuple(weights),
        tuple(biases),
        tuple(activations),
        spec.dead_band or 0.0,
    )
    _check_export(policy, model, spec)
    return policy


def _actor(policy: Any) -> tuple[nn.Module, list[nn.Module]]:
    if isinstance(policy, ActorCriticPolicy):
        modules = [*policy.mlp_extractor.policy_net, policy.action_net]
        return policy.pi_features_extractor, modules + [nn.Tanh()] * policy.squash_output
    if isinstance(policy, SACPolicy):
        modules = [*policy.actor.latent_pi, policy.actor.mu, nn.Tanh()]
        return policy.actor.features_extractor, modules
    if isinstance(policy, TD3Policy):
        return policy.actor.features_extractor, list(policy.actor.mu)
    raise InputError(f"cannot export a {type(policy).__name__}")


def _normalisation(
    model: BaseAlgorithm, extractor: nn.Module, size: int
) -> tuple[np.ndarray, np.ndarray, float]:
    wrapper: Any = model.get_vec_normalize_env()
    is_wrapped = wrapper is not None and wrapper.norm_obs
    if isinstance(extractor, Normaliser) and not is_wrapped:
        return extractor.mean.cpu().numpy(), extractor.deviation.cpu().numpy(), extractor.clip
    if not isinstance(extractor, FlattenExtractor):
        raise InputError(f"cannot export the features extractor {type(extractor).__name__}")
    if is_wrapped:
        deviation = np.sqrt(wrapper.obs_rms.var + wrapper.epsilon)
        return wrapper.obs_rms.mean, deviation, float(wrapper.clip_obs)
    return np.zeros(size), np.ones(size), NO_CLIP


def _check_export(policy: Policy, model: Any, spec: PolicySpec) -> None:
    """Compare it with the model. The observations are played as one episode, so memory shows."""
    agent = Agent(model, spec)
    size = len(spec.observation_names)
    if (inputs := len(policy.weights[0])) != size:
        raise InputError(
            f"cannot export it: its layers read {inputs} numbers, but the env shows {size}, as "
            f"with stacked frames or an LSTM; {REMEDY}"
        )
    observations = _sample_observations(policy, model)
    expected = np.array([agent.act(observation) for observation in observations])
    exported = replace(policy, dead_band=0.0).act(observations)
    gap = np.abs(exported - expected).max(initial=0) if expected.shape == exported.shape else np.inf
    if not gap <= TOLERANCE * np.abs(expected).max(initial=1e-4):
        raise InputError(
            f"cannot export it: the policy's actions would differ from the model's by {gap:.2g}. "
            f"A policy file holds no memory, no code of yours and no wrapper but VecNormalize; "
            f"{REMEDY}"
        )


def _sample_observations(policy: Policy, model: Any) -> Singles:
    """The last of its training, some around their mean, and some from the whole range."""
    rng, shape = np.random.default_rng(0), (ROWS, len(policy.mean))
    real = [batch[:ROWS] for batch in last_observations(model)[-1:] if batch.shape[1:] == shape[1:]]
    near = policy.mean + policy.deviation * rng.normal(size=shape)
    rows = np.concatenate([*real, near, rng.uniform(-1, 1, shape)])
    return np.asarray(rows.clip(-BOUND, BOUND), np.float32)
