"""One model behind its wrappers, from the env's observations to the env's actions."""

import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete, Space

from memg_baselines.policies.proxy_env import EpisodeOver, ProxyEnv, first_row, repeated
from memg_baselines.policies.wrappers import (
    REMEDY,
    check_wrappers,
    rewrap,
    unwrap,
)
from memg_env import InputError, Task
from memg_env.agent.hub_views import actions_of_hub
from memg_env.agent.observation import BOUND, CLOCK
from memg_env.agent.policy_spec import PolicySpec


def is_function(env: Any) -> bool:
    return callable(env) and not isinstance(env, gymnasium.Env)


def recorded_spec(model: Any, env: Any = None) -> PolicySpec | None:
    """The spec of the env that the model was trained on; None if nothing records that."""
    env = _training_env(model) if env is None else env
    base = None if is_function(env) else unwrap(env).base
    spaces = [getattr(model, "action_space", None)]
    spaces += [getattr(base, name, None) for name in ("single_action_space", "action_space")]
    return next(filter(None, map(PolicySpec.of_space, spaces)), None)


class Agent:
    """A model that acts behind copies of its wrappers, which run on a `ProxyEnv`."""

    def __init__(
        self, model: Any, spec: PolicySpec, env: Any = None, task: Task | None = None
    ) -> None:
        """`env` is as in `AsTrained`. Wrappers may read `task` off the env beneath them."""
        names = spec.agent_observations or spec.observation_names
        self._model, self._task = model, task
        self._spaces = _observation_space(names), _action_space(spec, task)
        env = _training_env(model) if env is None else env
        self._stack = unwrap(env(self._proxy()) if is_function(env) else env)
        if self._stack.base is not None:  # its scales are those that the wrappers are shown
            self._task = vars(self._stack.base).get("task", task)
        check_wrappers(model, self._stack.layers, self._proxy(), names)
        rewrap(self._stack, self._proxy())  # to fail now, and not in an episode
        self._decide = _DeterministicActor(model)
        self._running: ProxyEnv | None = None
        self._end: Callable[[], Any] | None = None

    def reset(self) -> None:
        if self._end is not None:
            self._end()
        self._decide = _DeterministicActor(self._model)
        self._running = self._end = None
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

    def _proxy(self) -> ProxyEnv:
        return ProxyEnv(*self._spaces, self._task)

    def _start(self, observation: Any) -> ProxyEnv:
        """Each episode gets fresh copies, so that no score depends on the episodes before it."""
        proxy = self._proxy()
        proxy.first = observation
        env = rewrap(self._stack, proxy)
        thread = threading.Thread(target=_run_wrapped, args=(env, proxy, self._decide), daemon=True)
        thread.start()
        self._end = weakref.finalize(self, proxy.observations.put, None)
        return proxy


class _DeterministicActor:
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


def _run_wrapped(env: Any, proxy: ProxyEnv, decide: _DeterministicActor) -> None:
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
        proxy.actions.put(_explained(error))


def _explained(error: BaseException) -> BaseException:
    if not (isinstance(error, AttributeError) and isinstance(error.obj, ProxyEnv)):
        return error
    return InputError(
        f"a wrapper reads the env's {error.name}, but a controller has only `task` and "
        f"the observations; if it only logs or rewards, {REMEDY} without it"
    )


def _training_env(model: Any) -> Any:
    return model.get_env() if hasattr(model, "get_env") else None


def _action_space(spec: PolicySpec, task: Task | None) -> Space[Any]:
    if task is not None and (grid := spec.action_grid(task.network)):
        return Discrete(grid.size)
    driven = actions_of_hub(spec.action_names, spec.agent) if spec.agent else spec.action_names
    return Box(-1.0, 1.0, (len(driven),), np.float32)


def _observation_space(names: Sequence[str]) -> "Box[Any]":
    high = np.array([1 if name in CLOCK else BOUND for name in names], np.float32)
    return Box(-high, high)
