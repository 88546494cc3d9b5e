"""The perfect-foresight optimum."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from memg_baselines.optimize.any_solver import find_solver, solve_with_pyomo
from memg_baselines.optimize.model import Block, build_model
from memg_baselines.optimize.plan import confirmed
from memg_baselines.optimize.planner import Planner
from memg_baselines.solution import Solution
from memg_env.errors import check_at_least
from memg_env.ledger import series_of
from memg_env.plant.file import PlantLike, load_plant
from memg_env.series.episodes import Episodes


class Oracle:
    """Solves a plant's episodes with the whole of each one known in advance.

    `solver` names any MILP solver that Pyomo can find, and `solver_options` go to it as they are.
    `control` only changes which actions a solution lists. After `time_limit_s`, which may be
    infinite, a solve returns the best schedule so far; that is never dearer than idling.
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
        check_at_least(time_limit_s=(time_limit_s, 0))
        if solver is not None:
            find_solver(solver)
        self._plant = load_plant(plant)
        self._network = self._plant.task(control).network
        self._uncontrolled = self._plant.task().network  # in which idling serves the loads
        self._solver = solver
        self._solver_options = dict(solver_options or {})
        self._time_limit_s = time_limit_s

    @cached_property
    def model(self) -> Block:
        """The Pyomo model. From its first use on, every solve honours it and fills it in."""
        return build_model(self._network, self._network.episode_steps)

    def solve(self, episode: int | pd.DataFrame = 0, split: str | Episodes = "test") -> Solution:
        """Solve a split's episode, or the series of an env's `episode_table()`."""
        network = self._uncontrolled
        inputs = self._inputs(episode, split)
        series = network.series(inputs.to_numpy())
        if self._solver is None and not self._solver_options and "model" not in vars(self):
            plan = self._planner.solve(series)
            plan = confirmed(network, series, plan, plan.cost - plan.bound)
        else:
            solver, options = self._solver or "highs", self._solver_options
            plan = solve_with_pyomo(
                self.model, network, series, solver, options, self._time_limit_s
            )
        return Solution(self._network, inputs, plan)

    def _inputs(self, episode: int | pd.DataFrame, split: str | Episodes) -> pd.DataFrame:
        if isinstance(episode, pd.DataFrame):
            inputs = series_of(self._network, episode)
            self._plant.assembly.check_covers(inputs.to_numpy())
            return inputs
        episodes = self._plant.episodes(split)
        return episodes[episodes.check(episode)]

    @cached_property
    def _planner(self) -> Planner:
        return Planner(self._uncontrolled, self._network.episode_steps, self._time_limit_s)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_planner"}
