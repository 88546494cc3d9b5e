"""The cheapest schedule that the env can play.

The MILP may pay a penalty on purpose, such as shedding load to lower a peak, while the env avoids
every penalty that it can in each step. The MILP's optimum is then only a bound. A schedule comes
from the MILP with dearer penalties, whose actions are played in the env.
"""

import math
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from memg_baselines.milp.highs import SolverError
from memg_baselines.milp.model import Block, minimises_cost
from memg_baselines.milp.plan import NEGLIGIBLE, Plan, confirmed, rounding_of, with_least_excesses
from memg_baselines.oracle.any_solver import adopt
from memg_baselines.oracle.planner import Planner
from memg_baselines.oracle.warm_start import played_start, replayed
from memg_env.model.bounds import BoundPropagation
from memg_env.model.expr import ZERO, Expr
from memg_env.model.intervals import Interval
from memg_env.model.ledger import penalised_kwh
from memg_env.model.network import Network
from memg_env.model.penalties import (
    covered_flows,
    penalty_range,
    shedding_gains,
    with_dearer_penalties,
)
from memg_env.model.primitives import Excess, Flow, Limit, Switch
from memg_env.simulator.rollout_model import RolloutModel
from memg_env.simulator.viable_bounds import find_reservoir
from memg_env.utils.array_types import Floats

# Holding the oracle to the env's rule that loads come before requests.
#
# Left alone, an optimum may leave a cheap load unserved to charge a store for a dear one. No action
# does that: while a carrier has unserved load, the env runs nothing on it that could wait. Every
# episode of the env obeys this either/or, so adding it keeps the bound, and makes it one to reach.


def jumped_queues(network: Network, plan: Plan) -> set[str]:
    """The carriers on which the plan runs something that could wait, while load goes unserved."""

    def runs(flows: Iterable[Flow]) -> NDArray[np.bool_]:
        each = (plan.flows[f.name] > 1e3 * NEGLIGIBLE * network.magnitudes[f.name] for f in flows)
        return np.sum(list(each), axis=0) > 0

    if not runs(network.unserved).any():
        return set()
    waiting = _could_wait(network)
    return {c for c, flows in waiting.items() if np.any(runs(flows) & runs(_unserved(network, c)))}


def with_loads_first(
    network: Network, carriers: Iterable[str], series: Mapping[str, Floats], room: float = 1.0
) -> Network:
    """The network with that either/or on these carriers, for these series alone.

    At most `room` times their highest demand can go unserved.
    """
    extents = BoundPropagation(
        network, {name: Interval.around(values) for name, values in series.items()}
    )
    flows, limits, sizes = dict(network.flows), dict(network.limits), dict(network.magnitudes)
    switches, waiting, top_ups = list(network.switches), _could_wait(network), _top_ups(network)

    def account(name: str, most: float, equal_to: Expr | None = None) -> Expr:
        flows[name], sizes[name] = Flow(name, {}, Expr.of(most)), most or 1.0
        if equal_to is not None:
            limits[f"{name}_at_least"] = Limit(Expr.symbol(name) - equal_to, ZERO)
            limits[f"{name}_at_most"] = Limit(equal_to - Expr.symbol(name), ZERO)
        return Expr.symbol(name)

    for carrier in sorted(carriers):
        taken = Expr.sum(Expr.symbol(flow.name) for flow in waiting[carrier])
        most_kw = extents.of(taken).high
        # A store at its minimum is topped up against its loss, even before loads.
        for name in sorted(taken.symbols & top_ups.keys()):
            top_up_kw, above_minimum, room_kwh = top_ups[name]
            top_up = account(f"{name}_top_up", top_up_kw)
            limits[f"{name}_top_up"] = Limit(Expr.symbol(name) - top_up, ZERO)
            above = account(f"{name}_above_minimum", room_kwh, above_minimum)
            switches.append(Switch(above.name, top_up.name))
            taken -= top_up
        unserved = _unserved(network, carrier)
        demands = (flow for each in unserved for flow in covered_flows(network, each))
        demand_kw = sum(extents.of(f.carriers[carrier]).size * extents[f.name] for f in demands)
        short = account(
            f"{carrier}.short", room * demand_kw, Expr.sum(Expr.symbol(f.name) for f in unserved)
        )
        switches.append(Switch(account(f"{carrier}.could_wait", most_kw, taken).name, short.name))
    return replace(network, flows=flows, limits=limits, magnitudes=sizes, switches=tuple(switches))


def _unserved(network: Network, carrier: str) -> list[Flow]:
    return [flow for flow in network.unserved if carrier in flow.carriers]


def _could_wait(network: Network) -> dict[str, list[Flow]]:
    """For each carrier, the flows that take from it and may always be turned down.

    No rule holds them up, and whatever they make goes only to others of their kind. A request may
    always be 0, unless it has an overrun.
    """
    held = {
        name
        for limit in network.limits.values()
        if not isinstance(limit, Excess)
        for name, share in limit.margin.split(network.flows)[0].items()
        if max(share.terms.values()) > 0
    }
    held -= {name for action in network.actions if not action.overrun for name in action.flows}
    held |= {
        name for each in network.corridors for name in network.stocks[each.stock].update.symbols
    }
    takes = {
        name: [c for c, share in flow.carriers.items() if min(share.terms.values(), default=0) < 0]
        for name, flow in network.flows.items()
        if not flow.is_penalty
    }
    flows = (network.flows[name] for name, carriers in takes.items() if len(carriers) == 1)
    free = [flow for flow in flows if not (flow.fixed or flow.binary or flow.name in held)]
    found: set[str] = set()
    for _ in network.carriers:
        needed = {c for name, carriers in takes.items() if name not in found for c in carriers}
        needed |= {c for name in found & _top_ups(network).keys() for c in takes[name]}
        found |= {f.name for f in free if needed.isdisjoint(f.carriers.keys() - takes[f.name])}
    return {
        carrier: [f for f in free if f.name in found and takes[f.name] == [carrier]]
        for carrier in network.carriers
    }


def _top_ups(network: Network) -> dict[str, tuple[float, Expr, float]]:
    """By flow: the most kW that are forced, the level above the minimum, and the most of that."""
    found = {}
    for action in network.actions:
        if reservoir := find_reservoir(network, action):
            stock = reservoir.stock
            if stock.minimum > 0 and stock.retention < 1:
                kw = stock.minimum * (1 - stock.retention) / reservoir.fill_gain
                above = stock.update - stock.minimum
                found[action.positive] = kw, above, stock.maximum - stock.minimum
    return found


Series = Mapping[str, Floats]
Solver = Callable[[Network, Series, float], Plan]  # the last argument is the time limit

REPLAY_ROUNDINGS = 10  # what a replay may cost above its plan, in the solver's own roundings
DEARER_STILL = 100  # for a second try, where the penalty was worth paying for another reason


class PlayablePlanner:
    """Solves whole episodes. A plan's cost is what its actions cost in the env."""

    def __init__(
        self, network: Network, solver: Solver | None = None, *, always_replay: bool = False
    ) -> None:
        """`solver` replaces `Planner`.

        With the built-in devices, a plan that pays no penalty is known to replay. With others,
        only `always_replay` finds that out.
        """
        self._network, self._solver, self._always_replay = network, solver, always_replay
        self._planners: dict[float, Planner] = {}  # by the factor on the penalties

    def solve(self, series: Series, time_limit_s: float) -> Plan:
        network, began = self._network, time.monotonic()
        # Where shedding may pay, a long search for the bound must leave time for a schedule.
        is_shared = network.episode_days > 1 and self._worth_in_penalties(series) >= 1
        optimum = self._optimum(1, series, began + time_limit_s / (2 if is_shared else 1))
        goes_on = is_shared and optimum.status == "time_limit"
        if not goes_on and self._is_known_to_replay(series, optimum):
            return optimum
        rounding = rounding_of(network, series, optimum)
        played = replayed(network, self._playback, series, network.initial_levels, optimum)
        is_reached = played.cost <= optimum.cost + REPLAY_ROUNDINGS * rounding
        if is_reached and not goes_on:
            return optimum

        best = self._cheapest_played(series, played, began + time_limit_s)
        best = replace(best, bound=min(optimum.bound, best.cost))
        if best.cost - best.bound <= rounding:
            return replace(best, status="optimal")
        status = "time_limit" if optimum.status == "time_limit" else "unproven"
        return replace(best, status=status, out_of_reach=None if is_reached else optimum)

    def _is_known_to_replay(self, series: Series, plan: Plan) -> bool:
        if plan.played_actions is not None:
            return True
        return not (self._always_replay or penalised_kwh(self._network, series, plan.record).any())

    def _worth_in_penalties(self, series: Series) -> float:
        """The most that shedding or dumping a kWh can gain, over the lowest penalty."""
        gains = shedding_gains(self._network, series)
        return max(gains.values()) / min(penalty_range(self._network))

    def _cheapest_played(self, series: Series, played: Plan, deadline: float) -> Plan:
        """Among that one, idling, and the actions of the optima with dearer penalties."""
        network, levels = self._network, self._network.initial_levels
        found = [played, played_start(network, self._playback, series, levels)]
        first = 10.0 ** math.ceil(math.log10(max(2 * self._worth_in_penalties(series), 10)))
        for factor in (first, DEARER_STILL * first):
            if time.monotonic() >= deadline and network.episode_days > 1:
                break
            with suppress(SolverError):
                plan = self._optimum(factor, series, deadline)
                found.append(replayed(network, self._playback, series, levels, plan))
                if not penalised_kwh(network, series, plan.record).any():
                    break
        return min(found, key=lambda each: each.cost)

    def _optimum(self, factor: float, series: Series, deadline: float) -> Plan:
        """With the penalties `factor` times as dear, and the env's rule that loads come first."""
        network = self._network if factor == 1 else with_dearer_penalties(self._network, factor)
        planner = self._planners.setdefault(factor, Planner(network, network.episode_steps))
        plan = self._solved(network, planner, series, deadline)
        held: set[str] = set()
        while jumped := jumped_queues(network, plan) - held:
            held |= jumped
            ruled, bound = with_loads_first(network, held, series), plan.bound
            plan = self._solved(ruled, Planner(ruled, ruled.episode_steps), series, deadline)
            plan = replace(
                plan,
                flows={name: plan.flows[name] for name in network.flows},
                bound=min(max(plan.bound, bound), plan.cost),
                loads_first=frozenset(held),
                accounts={n: kw for n, kw in plan.flows.items() if n not in network.flows},
            )
        return plan

    def _solved(self, network: Network, planner: Planner, series: Series, deadline: float) -> Plan:
        def anew(exact: Network) -> Plan:
            return self._solved(exact, Planner(exact, exact.episode_steps), series, deadline)

        left_s = max(deadline - time.monotonic(), 0.0)
        if self._solver is not None:
            return with_least_excesses(network, series, self._solver(network, series, left_s), anew)
        plan = planner.solve(series, time_limit_s=left_s)
        plan = with_least_excesses(network, series, plan, anew)
        return confirmed(network, series, plan, plan.cost - plan.bound)

    @cached_property
    def _playback(self) -> RolloutModel:
        return RolloutModel(self._network, self._network.episode_steps)


def playable_if_allowed(
    model: Block, network: Network, series: Series, plan: Plan, usual: Plan
) -> Plan:
    """If the plan of a user's model pays a penalty on purpose, a played one that the model allows.

    `usual` is the plan of the unchanged model. Below its bound, the user has loosened the plant.
    """
    rounding = rounding_of(network, series, plan)
    if not penalised_kwh(network, series, plan.record).any() or plan.cost < usual.bound - rounding:
        return plan
    playback = RolloutModel(network, network.episode_steps)
    played = replayed(network, playback, series, network.initial_levels, plan)
    if abs(played.cost - plan.cost) <= REPLAY_ROUNDINGS * rounding:
        return plan
    if minimises_cost(model) and adopt(model, network, usual):
        return usual
    if adopt(model, network, played):
        return replace(played, status="unproven", out_of_reach=plan)
    return plan
