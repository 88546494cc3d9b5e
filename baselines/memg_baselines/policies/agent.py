"""One model behind its wrappers, from the env's observations to the env's actions."""

import threading
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete, Space

from memg_baselines.policies.wrappers import (
    REMEDY,
    EpisodeOver,
    StandIn,
    check_traces,
    first_row,
    observation_space_of,
    repeated,
    restack,
    unstack,
)
from memg_env import InputError, Task
from memg_env.agent.hub_views import actions_of_hub, entries_seen_by
from memg_env.agent.policy_spec import PolicySpec
from memg_env.utils.array_types import Floats


def is_function(env: Any) -> bool:
    return callable(env) and not isinstance(env, gymnasium.Env)


def record_of(model: Any, env: Any = None) -> PolicySpec | None:
    """That of the env that it was trained on; None if nothing records that."""
    env = _training_env(model) if env is None else env
    base = None if is_function(env) else unstack(env).base
    spaces = [getattr(model, "action_space", None)]
    spaces += [getattr(base, name, None) for name in ("single_action_space", "action_space")]
    return next(filter(None, map(PolicySpec.of_space, spaces)), None)


class Agent:
    """Wrappers call the env, while a controller is called. So they run in a thread, in turns."""

    def __init__(
        self, model: Any, spec: PolicySpec, env: Any = None, task: Task | None = None
    ) -> None:
        """`env` is as in `AsTrained`. Wrappers may read `task` off the env beneath them."""
        names = spec.agent_observations or spec.observation_names
        self._model, self._task = model, task
        self._spaces = observation_space_of(names), _action_space(spec, task)
        env = _training_env(model) if env is None else env
        self._stack = unstack(env(self._stand_in()) if is_function(env) else env)
        if self._stack.base is not None:  # its scales are those that the wrappers are shown
            self._task = vars(self._stack.base).get("task", task)
        check_traces(model, self._stack.layers, self._stand_in(), names)
        restack(self._stack, self._stand_in())  # to fail now, and not in an episode
        self._decide = _Decider(model)
        self._running: StandIn | None = None
        self._end: Callable[[], Any] | None = None

    def reset(self) -> None:
        if self._end is not None:
            self._end()
        self._decide, self._running, self._end = _Decider(self._model), None, None
        if hasattr(self._model, "reset"):
            self._model.reset()

    def act(self, observation: Any) -> Any:
        if not self._stack.layers:
            return self._decide(observation)
        if self._running is None:
            self._running = self._start(observation)
        else:
            self._running.observations.put(observation)
        action = self._running.actions.get()
        if isinstance(action, BaseException):
            self._running = None
            raise action
        return action

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_running": None, "_end": None}

    def _stand_in(self) -> StandIn:
        return StandIn(*self._spaces, self._task)

    def _start(self, observation: Any) -> StandIn:
        """Each episode gets fresh copies, so that no score depends on the episodes before it."""
        stand_in = self._stand_in()
        stand_in.first = observation
        env = restack(self._stack, stand_in)
        thread = threading.Thread(target=_play, args=(env, stand_in, self._decide), daemon=True)
        thread.start()
        self._end = weakref.finalize(self, stand_in.observations.put, None)
        return stand_in


class _Decider:
    """A model's deterministic action, with the memory of a recurrent one."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._state: Any = None

    def __call__(self, observation: Any) -> Any:
        if not hasattr(self._model, "predict"):
            return getattr(self._model, "act", self._model)(observation)
        memory = {} if self._state is None else {"state": self._state}
        action, self._state = self._model.predict(observation, deterministic=True, **memory)
        return action


def _play(env: Any, stand_in: StandIn, decide: _Decider) -> None:
    is_batch = not isinstance(env, gymnasium.Env)
    try:
        shown = env.reset()
        shown = shown[0] if isinstance(shown, tuple) else shown
        while True:
            observation = first_row(shown) if is_batch else shown
            parts = observation.values() if isinstance(observation, dict) else [observation]
            if any(np.isnan(part).any() for part in parts):
                raise InputError(
                    "its wrappers show it the reward or `info`, which no controller is told; "
                    "train it without that wrapper"
                )
            action = decide(observation)
            shown = env.step(repeated(action, env.num_envs) if is_batch else action)[0]
    except EpisodeOver:
        pass
    except BaseException as error:
        stand_in.actions.put(_explained(error))


def _explained(error: BaseException) -> BaseException:
    if not (isinstance(error, AttributeError) and isinstance(error.obj, StandIn)):
        return error
    return InputError(
        f"a wrapper reads the env's {error.name}, but a controller has only `task` and "
        f"the observations; if it only logs or rewards, {REMEDY} without it"
    )


def _training_env(model: Any) -> Any:
    return model.get_env() if hasattr(model, "get_env") else None


def _action_space(spec: PolicySpec, task: Task | None) -> Space[Any]:
    if spec.action_levels and task is not None:
        return Discrete(task.action_grid(spec.action_levels).size)
    driven = actions_of_hub(spec.action_names, spec.agent) if spec.agent else spec.action_names
    return Box(-1.0, 1.0, (len(driven),), np.float32)


# One policy for each hub, as the agents of `MicrogridParallelEnv` have.


def team_record(policies: Mapping[str, Any], env: Any) -> PolicySpec | None:
    """That of the whole env, with what each agent observed; None if nothing records it."""
    records = {hub: record_of(policy, _env_of(hub, env)) for hub, policy in policies.items()}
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
    def __init__(self, policies: Mapping[str, Any], spec: PolicySpec, env: Any, task: Task) -> None:
        if not (hubs := list(task.network.hubs)):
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
            usual = [
                task.observation_names[i]
                for i in np.flatnonzero(entries_seen_by(task.network, hub))
            ]
            names = (spec.seen_by or {}).get(hub, usual)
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


# From what a user gives as a model to its spec, and to something that acts.


class Trained:
    """`spec` is that of the env it was trained on; or the task's, if nothing records that."""

    def __init__(self, model: Any, env: Any, aids: Mapping[str, Any], task: Task) -> None:
        """The arguments are those of `AsTrained`; `aids` holds the options that were given."""
        self._model, self._env, self._is_team = model, env, isinstance(model, Mapping)
        recorded = (team_record if self._is_team else record_of)(model, env)
        if recorded and recorded.agent:
            raise InputError(
                f"it drives only the hub {recorded.agent}; give one for each hub, as in "
                '{"team": {"north": first, "south": second}}'
            )
        if not 0 <= aids.get("dead_band", 0) < 1:
            raise InputError(f"dead_band: should be from 0 to below 1, not {aids['dead_band']!r}")
        for name, value in aids.items():
            if recorded and getattr(recorded, name) != value:
                trained = getattr(recorded, name)
                raise InputError(f"{name}: it was trained with {trained}, not {value}")
        models = model.values() if self._is_team else [model]
        if not recorded and not aids and any(hasattr(each, "get_env") for each in models):
            raise InputError(
                "a wrapper such as RescaleAction replaced its action space, and with it the record "
                "of its env; give AsTrained(task, model, env=…) the wrapped env, or a function "
                "that wraps one and the env's dead_band, which may be 0"
            )
        self.spec = recorded or PolicySpec.read(task.interface).replace(**aids)

    def on(self, task: Task) -> Agent | Team:
        return (Team if self._is_team else Agent)(self._model, self.spec, self._env, task)
