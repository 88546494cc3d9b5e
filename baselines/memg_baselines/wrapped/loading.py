"""From what a user gives as a model to its spec, and to something that acts."""

from collections.abc import Mapping
from typing import Any

from memg_baselines.wrapped.agent import Agent, record_of
from memg_baselines.wrapped.team import Team, team_record
from memg_env import InputError, Task
from memg_env.agent.policy_spec import PolicySpec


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
