"""The cheapest schedule that the env can play.

The MILP may pay a penalty on purpose: it sheds load to lower a peak, if that saves more than the
value of lost load. But the env avoids every penalty that it can in each step. The MILP's optimum is
then only a bound. A schedule comes from the MILP with dearer penalties, whose actions are played in
the env.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from memg_baselines.milp.highs import SolverError
from memg_baselines.milp.model import Block, minimises_cost
from memg_baselines.milp.plan import (
    WITHIN_GAP,
    Plan,
    cost_tolerance,
    pays_penalty,
    verified,
    with_rounding_allowed,
)
from memg_baselines.oracle.any_solver import adopt
from memg_baselines.oracle.excesses import with_least_excesses
from memg_baselines.oracle.load_priority import load_priority_violations, with_loads_first
from memg_baselines.oracle.planner import Planner
from memg_baselines.oracle.warm_start import Replay, Series
from memg_env.model.network import Network
from memg_env.model.penalties import penalty_range, shedding_gains, with_dearer_penalties

Solver = Callable[[Network, Series, float], Plan]  # the last argument is the time limit

REPLAY_TOLERANCES = 10  # what a replay may cost above its plan, in `cost_tolerance`s
DEARER_STILL = 100  # for a second try, where the penalty was worth paying for another reason


class PlayablePlanner:
    """Solves whole episodes. A plan's cost is what its actions cost in the env."""

    def __init__(
        self,
        network: Network,
        solver: Solver | None = None,
        *,
        always_replay: bool = False,
        saving_gap: float = 0.0,
    ) -> None:
        """`solver` replaces `Planner`.

        With the built-in devices, a plan that pays no penalty is known to replay. With others,
        only `always_replay` finds that out.
        """
        self._network, self._solver, self._always_replay = network, solver, always_replay
        self._saving_gap = saving_gap
        self._planners: dict[float, Planner] = {}  # by the factor on the penalties

    def solve(self, series: Series, time_limit_s: float) -> Plan:
        return with_rounding_allowed(self._network, series, self._playable(series, time_limit_s))

    def _playable(self, series: Series, time_limit_s: float) -> Plan:
        network, began = self._network, time.monotonic()
        # Where shedding may pay, a long search for the bound must leave time for a schedule.
        is_shared = network.episode_days > 1 and self._worth_in_penalties(series) >= 1
        optimum = self._optimum(1, series, began + time_limit_s / (2 if is_shared else 1))
        goes_on = is_shared and optimum.status == "time_limit"
        if not goes_on and self._is_known_to_replay(series, optimum):
            return optimum
        tolerance = cost_tolerance(network, series, optimum)
        played = self._replay.follow(series, network.initial_levels, optimum)
        is_reached = played.cost <= optimum.cost + REPLAY_TOLERANCES * tolerance
        if is_reached and not goes_on:
            if optimum.status != "optimal" and played.cost < optimum.cost - tolerance:
                # An incumbent need not dispatch the other devices as cheaply as the env does.
                bound = min(optimum.bound, played.cost)
                return replace(played, bound=bound, status=optimum.status, reason=optimum.reason)
            return optimum

        best = self._cheapest_played(series, played, began + time_limit_s)
        best = replace(best, bound=min(optimum.bound, best.cost))
        if best.cost - best.bound <= tolerance:
            return replace(best, status="optimal")
        status = "time_limit" if optimum.status == "time_limit" else "unproven"
        return replace(best, status=status, out_of_reach=None if is_reached else optimum)

    def _is_known_to_replay(self, series: Series, plan: Plan) -> bool:
        if plan.played_actions is not None:
            return True
        if plan.status not in ("optimal", WITHIN_GAP):
            return False
        return not (self._always_replay or pays_penalty(self._network, series, plan))

    def _worth_in_penalties(self, series: Series) -> float:
        """The most that shedding or dumping a kWh can gain, over the lowest penalty."""
        gains = shedding_gains(self._network, series)
        return max(gains.values()) / min(penalty_range(self._network))

    def _cheapest_played(self, series: Series, played: Plan, deadline: float) -> Plan:
        """Among that one, idling, and the actions of the optima with dearer penalties."""
        network, levels = self._network, self._network.initial_levels
        found = [played, self._replay.idle(series, levels)]
        first = 10.0 ** math.ceil(math.log10(max(2 * self._worth_in_penalties(series), 10)))
        for factor in (first, DEARER_STILL * first):
            if time.monotonic() >= deadline and network.episode_days > 1:
                break
            with suppress(SolverError):
                plan = self._optimum(factor, series, deadline)
                found.append(self._replay.follow(series, levels, plan))
                if not pays_penalty(network, series, plan):
                    break
        return min(found, key=lambda each: each.cost)

    def _optimum(self, factor: float, series: Series, deadline: float) -> Plan:
        """With the penalties `factor` times as dear, and load priority as a lazy constraint."""
        network = self._network if factor == 1 else with_dearer_penalties(self._network, factor)
        planner = self._planners.setdefault(factor, Planner(network, network.episode_steps))
        plan = self._solved(network, planner, series, deadline)
        held: set[str] = set()
        while violated := load_priority_violations(network, plan) - held:
            held |= violated
            bound = plan.bound
            ruled = with_loads_first(network, held, series)
            plan = self._solved(ruled, Planner(ruled, ruled.episode_steps), series, deadline)
            plan = replace(
                plan,
                flows={name: plan.flows[name] for name in network.flows},
                bound=min(max(plan.bound, bound), plan.cost),
                loads_first=frozenset(held),
                auxiliary_flows={n: kw for n, kw in plan.flows.items() if n not in network.flows},
            )
        return plan

    def _solved(self, network: Network, planner: Planner, series: Series, deadline: float) -> Plan:
        def anew(exact: Network) -> Plan:
            return self._solved(exact, Planner(exact, exact.episode_steps), series, deadline)

        left_s = max(deadline - time.monotonic(), 0.0)
        if self._solver is not None:
            return with_least_excesses(network, series, self._solver(network, series, left_s), anew)
        plan = planner.solve(series, time_limit_s=left_s, saving_gap=self._saving_gap)
        plan = with_least_excesses(network, series, plan, anew)
        return verified(network, series, plan, plan.cost - plan.bound)

    @cached_property
    def _replay(self) -> Replay:
        return Replay(self._network, self._network.episode_steps)


def playable_if_allowed(
    model: Block, network: Network, series: Series, plan: Plan, unchanged: Plan
) -> Plan:
    """If the plan of a user's model pays a penalty on purpose, a played one that the model allows.

    `unchanged` is the plan of the model as built. Below its bound, the user has loosened the plant.
    """
    tolerance = cost_tolerance(network, series, plan)
    if not pays_penalty(network, series, plan) or plan.cost < unchanged.bound - tolerance:
        return plan
    played = Replay(network, network.episode_steps).follow(series, network.initial_levels, plan)
    if abs(played.cost - plan.cost) <= REPLAY_TOLERANCES * tolerance:
        return plan
    if minimises_cost(model) and adopt(model, network, unchanged):
        return unchanged
    if adopt(model, network, played):
        return replace(played, status="unproven", out_of_reach=plan)
    return plan
