"""The perfect-foresight optimum, and the p-efficient schedule."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, overload

import pandas as pd

from memg_baselines.milp.highs import with_options
from memg_baselines.milp.model import Block, build_model
from memg_baselines.milp.plan import Plan
from memg_baselines.oracle.any_solver import find_solver, load_plugins, solve_with_pyomo
from memg_baselines.oracle.episode_choice import episode_or_first
from memg_baselines.oracle.excesses import with_least_excesses
from memg_baselines.oracle.hub_ties import HubTies
from memg_baselines.oracle.playable import PlayablePlanner, Solver, playable_if_allowed
from memg_baselines.oracle.solution import Solution
from memg_env.data.episodes import Episodes, Runs, locate
from memg_env.model.hub_order import in_name_order
from memg_env.model.ledger import series_of, start_of
from memg_env.model.network import Network
from memg_env.plant.file import PlantLike, load_plant
from memg_env.simulator.initial_stocks import given_start
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError, check_at_least

if TYPE_CHECKING:
    from memg_baselines.p_efficient.calibration import Uncertain
    from memg_baselines.p_efficient.day_points import PointKind
    from memg_baselines.p_efficient.schedule import DayAheadScheduler, PEfficientSolution

TIME_LIMIT_S = 60.0


class Oracle:
    """Finds an episode's cheapest schedule, with the whole of it known in advance.

    It can also plan without that knowledge, at a confidence; see `solve`.

    ## Arguments
    - `plant`: a `Plant`, the path of a plant file, or a bundled or downloaded plant's name.
    - `control`: that of the env in which the actions will be played. It changes only which actions
      a solution lists. None lists the default ones.
    - `solver`: the name of any MILP solver that Pyomo can find, such as "gurobi". None is the
      built-in use of HiGHS, which is quicker than going through Pyomo.
    - `solver_options`: go to the solver as they are, and make each solve go through Pyomo. Those
      that HiGHS does not know are refused. None passes none.
    - `time_limit_s`: after this long, a solve returns the best schedule so far, which is never
      dearer than idling. It may be infinite. None is 60 s, and for an unbroken plant's run 60 s
      for each 31 days.
    - `saving_gap`: the search of an episode of over a week ends once this share of the saving over
      idle is all that stays unproven, and at most 0.01% of the cost. 0 proves the optimum.
    """

    def __init__(
        self,
        plant: PlantLike,
        *,
        control: str | Sequence[str] | None = None,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        time_limit_s: float | None = None,
        saving_gap: float = 0.0,
    ) -> None:
        check_at_least(time_limit_s=(time_limit_s, 0), saving_gap=(saving_gap, 0))
        if solver is not None:
            find_solver(solver)
        if solver_options and "highs" in (solver or "highs"):
            with_options(solver_options)
        self._plant = load_plant(plant)
        self._control = control
        has_runs = self._plant.is_unbroken and len(self._plant.partition.starts("test"))
        self._lower(int(self._plant.episodes("test").lengths[0]) if has_runs else None)
        self._other_lengths: dict[int, Oracle] = {}
        self._solver = solver
        self._solver_options = dict(solver_options or {})
        self._given_limit_s, self._saving_gap = time_limit_s, saving_gap
        self._has_lent_model = False

    @property
    def _time_limit_s(self) -> float:
        if self._given_limit_s is not None:
            return self._given_limit_s
        months = self._network.episode_days / 31 if self._plant.is_unbroken else 1
        return TIME_LIMIT_S * max(round(months), 1)

    def _lower(self, steps: int | None) -> None:
        self._network = self._plant.played_task(self._control, steps=steps).network
        # The network in which idling serves the loads.
        self._uncontrolled = in_name_order(self._plant.played_task(steps=steps).network)

    def _lasting(self, steps: int) -> Oracle:
        """The oracle for an unbroken plant's episodes of this length."""
        if steps == self._network.episode_steps or not (self._plant.is_unbroken and steps):
            return self
        if self._has_lent_model:
            raise InputError(
                f"`model` has the {self._network.episode_steps} steps of the first test run, and "
                f"this episode has {steps}; to solve any episode with it, set `episode_days`"
            )
        if steps not in self._other_lengths:
            other = copy(self)  # without the solvers
            other._other_lengths = {}
            other._lower(steps)
            self._other_lengths[steps] = other
        return self._other_lengths[steps]

    @property
    def model(self) -> Block:
        """The Pyomo model. From its first use on, every solve honours it and fills it in."""
        load_plugins()
        self._has_lent_model = True  # Pyomo cannot tell whether it is then changed
        return self._model

    @overload
    def solve(
        self,
        episode: int | pd.DataFrame | None = None,
        split: str | Episodes | Runs | None = None,
        *,
        initial_stocks: Mapping[str, float] | None = None,
    ) -> Solution: ...

    @overload
    def solve(
        self,
        episode: int | pd.DataFrame | None = None,
        split: str | Episodes | Runs | None = None,
        *,
        confidence: float,
        uncertain: Uncertain = None,
        point: PointKind = "calibrated",
        initial_stocks: Mapping[str, float] | None = None,
    ) -> PEfficientSolution: ...

    def solve(
        self,
        episode: int | pd.DataFrame | None = None,
        split: str | Episodes | Runs | None = None,
        *,
        confidence: float | None = None,
        uncertain: Uncertain = None,
        point: PointKind = "calibrated",
        initial_stocks: Mapping[str, float] | None = None,
    ) -> Solution:
        """Solve one episode. Returns a `Solution`, or with a confidence a `PEfficientSolution`.

        ## Arguments
        - `episode`: the episode's number within the split, from 0. Or an env's `episode_table()` of
          a whole episode, whose series are then solved. None is the split's first.
        - `split`: "train", "validation" or "test". A number means another day in each, so with one
          None is refused, unless the plant's splits all hold the same episodes. Without one, None
          is "test".
        - `confidence`: with None, the future is known. With a share above 0 and up to 1, the
          schedule is planned on a p-efficient point, and then played. That point is a pessimistic
          day, which this share of days stay on the safe side of.
        - `uncertain`: what the point bounds: "renewables", "loads", "all", or names of devices or
          series. None is "all".
        - `point`: "calibrated" holds on new days. "in-sample" is the exact point of the season's
          training days, and "cheapest" the point of those days whose schedule costs least.
        - `initial_stocks`: the levels to start from, as an env's `initial_stocks` has them. None
          takes those with which the table's episode began, or else the plant's.
        """
        if confidence is None and (uncertain is not None or point != "calibrated"):
            raise InputError("`uncertain` and `point` need a `confidence`")
        options = confidence, uncertain, point
        if isinstance(episode, pd.DataFrame):
            oracle = self._lasting(len(episode))
            inputs = series_of(oracle._network, episode)
            self._plant.assembly.check_covers(inputs.to_numpy())
            if initial_stocks is None:
                initial_stocks = start_of(oracle._network, episode) or None
            return oracle._solve(inputs, None, initial_stocks, *options)
        number, split = episode_or_first(self._plant, episode, split)
        episodes = self._plant.episodes(split)
        alike, place = locate(episodes, episodes.check(number))
        inputs = alike[place]
        return self._lasting(len(inputs))._solve(inputs, (alike, place), initial_stocks, *options)

    def _solve(
        self,
        inputs: pd.DataFrame,
        episode: tuple[Episodes, int] | None,
        initial_stocks: Mapping[str, float] | None,
        confidence: float | None,
        uncertain: Uncertain,
        point: PointKind,
    ) -> Solution:
        series = self._uncontrolled.series(inputs)
        start = {}
        if initial_stocks is not None:
            start = given_start(self._uncontrolled, series, initial_stocks)
        started = self._uncontrolled.starting_at(start)
        if confidence is None:
            plan, break_ties = self._optimum(started, series)
            network = self._network_of(inputs).starting_at(start)
            return Solution(network, inputs, plan, self._time_limit_s, break_ties)

        from memg_baselines.p_efficient.day_points import check_point_options

        check_point_options(confidence, point)
        episode = episode or (self._as_episodes(inputs), 0)
        plan_on = partial(self._plan, started)
        return self._day_ahead.solve(*episode, plan_on, confidence, uncertain, point, start)

    def _network_of(self, inputs: pd.DataFrame) -> Network:
        """The one on which the env plays these inputs; on training days it is the task's own."""
        task = self._plant.task(self._control, self._network.episode_steps)
        is_training = inputs.index[:1].isin(task.training.days.wall_clock[:, 0]).any()
        return task.network if is_training else self._network

    def _plan(self, network: Network, series: Mapping[str, Floats]) -> Plan:
        plan, break_ties = self._optimum(network, series)
        return plan if break_ties is None else break_ties(plan)

    def _optimum(
        self, network: Network, series: Mapping[str, Floats]
    ) -> tuple[Plan, Callable[[Plan], Plan] | None]:
        """An optimum; and with hubs, what turns it into the one optimum that is shown.

        `network` is the uncontrolled one, from any start.
        """
        if self._has_lent_model:
            return self._users_plan(network, series), None
        deadline = time.monotonic() + self._time_limit_s
        if self._solver is not None or self._solver_options:
            planner = self._new_planner(network, partial(self._through_pyomo, network))
        else:
            planner = self._built_in(network)
        plan = planner.solve(series, self._time_limit_s)
        if not network.hubs:
            return plan, None
        left_s = deadline - time.monotonic()
        return plan, lambda optimum: self._hub_ties.settle(network, series, left_s, optimum)

    def _users_plan(self, network: Network, series: Mapping[str, Floats]) -> Plan:
        """The optimum of the user's model. That bounds no actions, so the plant's own does."""
        deadline = time.monotonic() + self._time_limit_s
        unchanged = self._built_in(network).solve(series, self._time_limit_s / 2)
        plan = self._through_pyomo(network, network, series, max(deadline - time.monotonic(), 0))
        plan = with_least_excesses(network, series, plan)
        plan = playable_if_allowed(self.model, network, series, plan, unchanged)
        return replace(plan, bound=min(unchanged.bound, plan.cost), is_of_own_model=True)

    def _through_pyomo(
        self, started: Network, network: Network, series: Mapping[str, Floats], limit_s: float
    ) -> Plan:
        """`model` serves for `started`, which differs from its network in the start at most."""
        model = self._model if network is started else build_model(network, network.episode_steps)
        solver, options = self._solver or "highs", self._solver_options
        return solve_with_pyomo(
            model, network, series, solver, options, limit_s, self._has_lent_model
        )

    def _built_in(self, network: Network) -> PlayablePlanner:
        return self._planner if network is self._uncontrolled else self._new_planner(network)

    def _new_planner(self, network: Network, solver: Solver | None = None) -> PlayablePlanner:
        modules = (type(device).__module__ for device in self._plant.all_devices.values())
        has_own_devices = not all(module.startswith("memg_env.") for module in modules)
        gap = self._saving_gap if network.episode_days > 7 else 0.0
        return PlayablePlanner(network, solver, always_replay=has_own_devices, saving_gap=gap)

    def _as_episodes(self, inputs: pd.DataFrame) -> Episodes:
        if not isinstance(inputs.index, pd.DatetimeIndex):
            raise InputError("with a confidence, an episode's table must be indexed by its time")
        if self._plant.days.forecasts:
            raise InputError(
                "an episode's table lacks the plant's own forecasts, on which the point rests; "
                "with a confidence, give the episode's number"
            )
        wall_clock = inputs.index.tz_localize(None).to_numpy()
        return Episodes("given", tuple(inputs.columns), inputs.to_numpy()[None], wall_clock[None])

    @cached_property
    def _model(self) -> Block:
        return build_model(in_name_order(self._network), self._network.episode_steps)

    @cached_property
    def _planner(self) -> PlayablePlanner:
        return self._new_planner(self._uncontrolled)

    @cached_property
    def _hub_ties(self) -> HubTies:
        return HubTies(self._uncontrolled)

    @cached_property
    def _day_ahead(self) -> DayAheadScheduler:
        """It steps an env with controllers, on which the optimum must not depend."""
        from memg_baselines.p_efficient.schedule import DayAheadScheduler

        return DayAheadScheduler(self._plant, self._network, self._time_limit_s)

    def __getstate__(self) -> dict[str, Any]:
        solvers = {"_planner", "_hub_ties", "_day_ahead"}
        solvers |= set() if self._has_lent_model else {"_model"}
        return {name: value for name, value in vars(self).items() if name not in solvers}
