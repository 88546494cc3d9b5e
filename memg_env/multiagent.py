"""The hubs of a plant as PettingZoo agents. It needs the `multiagent` extra."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from memg_env.agent.hub_views import actions_of_hub, entries_seen_by
from memg_env.envs.single import MicrogridEnv, Observation
from memg_env.plant.file import PlantLike
from memg_env.simulator.hub_costs import HubCosts
from memg_env.simulator.simulator import RESET_OPTIONS
from memg_env.utils.errors import InputError
from memg_env.utils.extras import require

require("multiagent")

from pettingzoo import ParallelEnv  # noqa: E402

__all__ = ["MicrogridParallelEnv"]

Infos = dict[str, dict[str, Any]]


class MicrogridParallelEnv(ParallelEnv):  # type: ignore[misc]
    """A plant with hubs as a PettingZoo `ParallelEnv`, with one agent for each hub.

    An agent drives its hub's actions. It observes the clock, its own stocks and the series that its
    own devices read; `state()` is the whole observation. Its `info` holds its own `cost` and the
    `plant_cost`.

    ## Arguments
    - `plant`: a `Plant` with hubs, the path of its file, or its name.
    - `reward`: "own" gives each agent minus its own cost, trade included. "shared" gives each minus
      the plant's cost.
    - `options`: any others of `MicrogridEnv`, but for `action_levels`. Every agent's `info` gets
      all of `info_columns`, and each sees its own part of `observe`.

    ## Attributes
    - `observation_names`: for each agent, the names of the entries that it observes.
    - `action_names`: for each agent, the names of the actions that it drives.
    """

    metadata: ClassVar[dict[str, Any]] = {"name": "memg_hubs_v0", **MicrogridEnv.metadata}

    def __init__(
        self, plant: PlantLike = "hubs", *, reward: Literal["own", "shared"] = "own", **options: Any
    ) -> None:
        if reward not in ("own", "shared"):
            raise InputError(f"reward: should be 'own' or 'shared', not {reward!r}")
        self._env = MicrogridEnv(plant, **options, action_levels=None)
        task = self._env.task
        if not task.network.hubs:
            raise InputError(f"{task.name} has no hubs, so it has no agents")
        self.possible_agents = list(task.network.hubs)
        self.agents: list[str] = []
        self.render_mode = self._env.render_mode
        self.state_space = task.observation_space
        self._is_shared = reward == "shared"
        self._costs = HubCosts(task.network)
        self._observed = {hub: self._entries_seen_by(hub) for hub in self.possible_agents}
        self._driven = {h: actions_of_hub(task.action_names, h) for h in self.possible_agents}
        self.observation_names = {
            h: [task.observation_names[i] for i in seen] for h, seen in self._observed.items()
        }
        self.action_names = {
            h: [task.action_names[i] for i in own] for h, own in self._driven.items()
        }
        high = self.state_space.high
        self.observation_spaces = {
            h: Box(-high[seen], high[seen]) for h, seen in self._observed.items()
        }
        self.action_spaces = {
            h: Box(-1.0, 1.0, own.shape, np.float32) for h, own in self._driven.items()
        }
        record = vars(self._env.action_space)["memg_interface"]
        for hub, space in self.action_spaces.items():  # so that a saved policy is played as trained
            own = {"agent": hub, "agent_observations": self.observation_names[hub]}
            vars(space)["memg_interface"] = record | own
        self._state = np.zeros(len(high), np.float32)

    def observation_space(self, agent: str) -> Box[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box[Any]:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: Mapping[str, Any] | None = None
    ) -> tuple[dict[str, Observation], Infos]:
        """Begin an episode. Returns the observations and the infos, each by agent.

        `seed` and `options` are those of `MicrogridEnv.reset`, but unknown options are ignored.
        """
        # PettingZoo expects options that an env does not know to be ignored.
        known = {name: value for name, value in (options or {}).items() if name in RESET_OPTIONS}
        task = self._env.task
        self._state, info = self._env.reset(seed=seed, options=known)
        if self._env.task is not task:  # a run of another length
            self._costs = HubCosts(self._env.task.network)
        self.agents = list(self.possible_agents)
        return self._observations(), self._infos(info, dict.fromkeys(self.agents, 0.0))

    def step(
        self, actions: Mapping[str, ArrayLike]
    ) -> tuple[dict[str, Observation], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        """Take one step with `actions`, a dict that holds an action for every agent.

        Returns the observations, rewards, terminations, truncations and infos, each by agent. All
        agents end together.
        """
        if set(actions) != set(self.agents):
            raise InputError(f"give an action for each of {self.agents}, not for {list(actions)}")
        joint = np.zeros(len(self._env.task.action_names))
        for agent, action in actions.items():
            if np.shape(action) != (shape := self._driven[agent].shape):
                raise InputError(
                    f"{agent}'s action has shape {np.shape(action)}, but needs {shape}"
                )
            joint[self._driven[agent]] = action
        self._state, reward, terminated, _, info = self._env.step(joint)
        agents, self.agents = self.agents, [] if terminated else self.agents
        costs = dict(zip(agents, self._costs.of_last_step(self._env.simulator), strict=True))
        return (
            self._observations(),
            {agent: reward if self._is_shared else -cost for agent, cost in costs.items()},
            dict.fromkeys(agents, terminated),
            dict.fromkeys(agents, False),
            self._infos(info, costs),
        )

    def state(self) -> Observation:
        return self._state.copy()

    def render(self) -> NDArray[np.uint8] | None:
        return self._env.render()

    def _infos(self, info: dict[str, Any], costs: Mapping[str, float]) -> Infos:
        return {hub: info | {"cost": own, "plant_cost": info["cost"]} for hub, own in costs.items()}

    def _observations(self) -> dict[str, Observation]:
        return {hub: self._state[seen] for hub, seen in self._observed.items()}

    def _entries_seen_by(self, hub: str) -> NDArray[np.intp]:
        is_seen = entries_seen_by(self._env.task.network, hub)
        return np.flatnonzero(is_seen[self._env.simulator.observer.shown_entries])
