"""One policy for each hub, as the agents of `MicrogridParallelEnv` have."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from memg_baselines.policies.agent import Agent, is_function, recorded_spec
from memg_env import InputError, Task
from memg_env.agent.hub_views import actions_of_hub, entries_seen_by
from memg_env.agent.policy_spec import PolicySpec
from memg_env.utils.array_types import Floats


def recorded_team_spec(policies: Mapping[str, Any], env: Any) -> PolicySpec | None:
    """The spec of the whole env, with what each agent observed; None if nothing records it."""
    records = {hub: recorded_spec(policy, _env_of(hub, env)) for hub, policy in policies.items()}
    if _is_parallel(env):
        records = {hub: PolicySpec.of_space(space) for hub, space in env.action_spaces.items()}
    found = {hub: record for hub, record in records.items() if record}
    for hub, record in found.items():
        if record.agent != hub:
            trained = record.agent or "the whole plant"
            raise InputError(f"the policy for {hub} was trained for {trained}")
    wholes = [each.replace(agent=None, agent_observations=None) for each in found.values()]
    if any(whole != wholes[0] for whole in wholes):
        raise InputError("its policies were trained on envs with different options")
    seen = {hub: record.agent_observations for hub, record in found.items()}
    return wholes[0].replace(seen_by=seen) if wholes else None


class Team:
    """Shows each hub's model its own entries of the observation, and joins their actions."""

    def __init__(self, policies: Mapping[str, Any], spec: PolicySpec, env: Any, task: Task) -> None:
        hubs = list(task.network.hubs)
        if not hubs:
            raise InputError(f"a dictionary gives each hub a policy, but {task.name} has no hubs")
        driven = {hub: actions_of_hub(spec.action_names, hub) for hub in hubs}
        if not {hub for hub in hubs if len(driven[hub])} <= policies.keys() <= set(hubs):
            raise InputError(f"give a policy for each of {hubs}, not for {list(policies)}")
        self._size = len(spec.action_names)
        self._members = {}
        places = {name: place for place, name in enumerate(spec.observation_names)}
        for hub, policy in policies.items():
            if not (callable(policy) or hasattr(policy, "act") or hasattr(policy, "predict")):
                raise InputError(f"{hub}: its policy needs `predict` or `act`, or to be a function")
            own_entries = np.flatnonzero(entries_seen_by(task.network, hub))
            default = [task.observation_names[entry] for entry in own_entries]
            names = (spec.seen_by or {}).get(hub, default)
            if not places.keys() >= set(names):
                raise InputError(f"{hub}: nothing records what it observed; give the parallel env")
            own = spec.replace(agent=hub, agent_observations=names)
            try:
                agent = Agent(policy, own, _env_of(hub, env), task)
            except InputError as error:
                raise InputError(f"{hub}: {error}") from None
            self._members[hub] = agent, np.array([places[name] for name in names]), driven[hub]

    def reset(self) -> None:
        for agent, _, _ in self._members.values():
            agent.reset()

    def act(self, observation: Any) -> Floats:
        joint = np.zeros(self._size)
        for hub, (agent, seen, driven) in self._members.items():
            action = agent.act(observation[seen])
            if np.shape(action) != driven.shape:
                raise InputError(
                    f"{hub}'s action has shape {np.shape(action)}, but needs {driven.shape}"
                )
            joint[driven] = action
        return joint


def _is_parallel(env: Any) -> bool:
    return type(env).__name__ == "MicrogridParallelEnv"


def _env_of(hub: str, env: Any) -> Any:
    if isinstance(env, Mapping):
        return env.get(hub)
    if env is None or _is_parallel(env):
        return None
    if not is_function(env):
        raise InputError(
            "env: PettingZoo's wrappers cannot be played; give the bare MicrogridParallelEnv, or "
            "a function that puts Gymnasium's wrappers around one agent's env"
        )
    return env
