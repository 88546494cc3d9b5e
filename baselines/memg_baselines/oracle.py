"""The perfect-foresight optimum."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from memg_baselines.optimize.any_solver import find_solver, solve_with_pyomo
from memg_baselines.optimize.model import Block, build_model
from memg_baselines.optimize.planner import Plan, Planner
from memg_env.array_types import Floats
from memg_env.ledger import episode_table, itemised_costs, series_of, step_values
from memg_env.model.network import Network
from memg_env.plant.file import PlantLike, load_plant
from memg_env.series.episodes import Episodes


class Solution:
    """An optimal schedule. No sequence of actions costs less than `bound`."""

    def __init__(self, network: Network, inputs: pd.DataFrame, plan: Plan) -> None:
        self.cost = plan.cost
        self.bound = plan.bound
        self.status = plan.status
        self._network = network
        self._inputs = inputs
        self._record = plan.flows | plan.stocks

    @cached_property
    def table(self) -> pd.DataFrame:
        """The schedule, laid out like the env's `episode_table()`."""
        return episode_table(self._network, self._inputs, self._record)

    @cached_property
    def actions(self) -> Floats:
        """[step, action]: what makes the env follow the schedule."""
        network = self._network
        values = step_values(network, self._inputs, self._record)
        steps = [{name: at[t] for name, at in values.items()} for t in range(len(self._inputs))]
        return np.array([network.action_following(now) for now in steps])

    @property
    def costs(self) -> dict[str, float]:
        return itemised_costs(self.table)

    @property
    def penalty_kwh(self) -> float:
        return float(self.table["penalty_kwh"].sum())


class Oracle:
    """Solves a plant's episodes with the whole of each one known in advance.

    `solver` names any MILP solver that Pyomo can find, and `solver_options` go to it as they are.
    `control` only changes which actions a solution lists.
    """

    def __init__(
        self,
        plant: PlantLike,
        *,
        control: str | Sequence[str] | None = None,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        time_limit_s: float = 60.0,
    ) -> None:
        if solver is not None:
            find_solver(solver)
        self._plant = load_plant(plant)
        self._network = self._plant.task(control).network
        self._solver = solver
        self._solver_options = dict(solver_options or {})
        self._time_limit_s = time_limit_s

    @cached_property
    def model(self) -> Block:
        """The Pyomo model. From its first use on, every solve honours it and fills it in."""
        return build_model(self._network, self._network.episode_steps)

    def solve(self, episode: int | pd.DataFrame = 0, split: str | Episodes = "test") -> Solution:
        """Solve a split's episode, or the series of an env's `episode_table()`."""
        network = self._network
        inputs = self._inputs(episode, split)
        series = network.series(inputs.to_numpy())
        if self._solver is None and not self._solver_options and "model" not in vars(self):
            plan = self._planner.solve(series)
        else:
            solver, options = self._solver or "highs", self._solver_options
            plan = solve_with_pyomo(
                self.model, network, series, solver, options, self._time_limit_s
            )
        return Solution(network, inputs, plan)

    def _inputs(self, episode: int | pd.DataFrame, split: str | Episodes) -> pd.DataFrame:
        if isinstance(episode, pd.DataFrame):
            return series_of(self._network, episode)
        episodes = self._plant.episodes(split)
        return episodes[episodes.check(episode)]

    @cached_property
    def _planner(self) -> Planner:
        return Planner(self._network, self._network.episode_steps, self._time_limit_s)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_planner"}
