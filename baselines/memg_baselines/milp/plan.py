"""A schedule as a solver returns it, and the checks that it must pass to be called optimal."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from memg_baselines.milp.decisions import NEGLIGIBLE, OnOffDecisions
from memg_baselines.milp.problem import Result
from memg_env.model.ledger import penalised_kwh, step_costs, symbol_values
from memg_env.model.network import Network
from memg_env.model.penalties import penalty_range
from memg_env.utils.array_types import Floats

NOTICEABLE = 1e3 * NEGLIGIBLE  # of a flow's magnitude: more than any solver's tolerance leaves
MAX_GAP = 1e-6  # of all the money that changes hands
WITHIN_GAP = "within_gap"  # the status of a plan that is as near to its bound as was asked for
MILP_FAILED = "the solver failed on the MILP"


@dataclass(frozen=True)
class Plan:
    flows: dict[str, Floats]  # kW in each step
    stocks: dict[str, Floats]  # levels after each step
    cost: float
    bound: float
    status: str  # "optimal", WITHIN_GAP, "time_limit" or "unproven"
    reason: str = ""  # why it is "unproven"
    # The carriers that were held to `with_loads_first`, and the flows that this has added.
    loads_first: frozenset[str] = frozenset()
    auxiliary_flows: dict[str, Floats] = field(default_factory=dict)
    played_actions: Floats | None = None  # those that gave it, if it was played in the env
    out_of_reach: "Plan | None" = None  # a cheaper one, which no actions give
    is_of_own_model: bool = False  # which its user may have changed

    @property
    def record(self) -> dict[str, Floats]:
        return self.flows | self.stocks

    def flow_array(self, network: Network) -> Floats:
        """[flow, step], in the network's order."""
        return np.array([self.flows[name] for name in network.flows])

    def actions(self, network: Network, values: Mapping[str, Floats]) -> Floats:
        """[step, action]: what makes the env follow it. `values` are those of `symbol_values`."""
        steps = len(next(iter(self.flows.values())))
        actions = network.action_following(values, steps)
        if self.played_actions is not None:  # under `control`, further ones come after these
            actions[:, : self.played_actions.shape[1]] = self.played_actions
        return actions


def plan_of(network: Network, result: Result) -> Plan:
    """From the solution of a dispatch problem, which names its "flow" and "stock" columns."""
    floor = [[-np.inf if flow.fixed else 0.0] for flow in network.flows.values()]
    return Plan(
        dict(zip(network.flows, result["flow"].clip(min=floor), strict=True)),
        dict(zip(network.stocks, result["stock"], strict=True)),
        result.cost,
        result.bound,
        result.status,
    )


def verified(network: Network, series: Mapping[str, Floats], plan: Plan, gap: float) -> Plan:
    """The plan of a whole episode, which stays "optimal" only if it passes every check.

    `gap` is what the solver has left between its objective and its bound.
    """
    if plan.status != "optimal":
        return plan
    if violation := OnOffDecisions(network, NOTICEABLE).violation(plan.flow_array(network)):
        return replace(plan, status="unproven", reason=violation)
    totals = item_totals(network, series, plan)
    tolerance = _tolerance(network, totals)
    waived = max(penalty_range(network)) * _waived_kwh(network)
    if not -tolerance <= plan.cost - totals.sum() <= tolerance + waived:
        reason = f"its items add up to {totals.sum():.9g}, and its objective is {plan.cost:.9g}"
        return replace(plan, status="unproven", reason=reason)
    if gap > tolerance:
        return replace(plan, status="unproven", reason="the solver stopped short of the bound")
    return plan


def with_rounding_allowed(network: Network, series: Mapping[str, Floats], plan: Plan) -> Plan:
    """With a bound that its actions cannot undercut by the rounding that the env forgives.

    That energy is worth noticing only in a shortage, where each kWh can spare a penalty. A store
    may be off at either end: by its overdraft on the way, and by the miss of its target.
    """
    if not pays_penalty(network, series, plan):
        return plan
    stores = (stock for stock in network.stocks.values() if stock.is_store)
    forgiven_kwh = _waived_kwh(network) + sum(map(network.negligible, stores))
    worth = max(penalty_range(network)) * forgiven_kwh
    beyond_tolerance = max(worth - cost_tolerance(network, series, plan) / 2, 0.0)
    return replace(plan, bound=min(plan.bound, plan.cost - beyond_tolerance))


def cost_tolerance(network: Network, series: Mapping[str, Floats], plan: Plan) -> float:
    """The largest gap that `verified` lets pass."""
    return _tolerance(network, item_totals(network, series, plan))


def item_totals(network: Network, series: Mapping[str, Floats], plan: Plan) -> Floats:
    """Each priced item's cost over the plan, as the env's ledger bills it."""
    record = plan.record
    items = step_costs(network, symbol_values(network, series, record), record)
    return np.array(list(items.values())).sum(axis=-1)


def pays_penalty(network: Network, series: Mapping[str, Floats], plan: Plan) -> bool:
    return bool(penalised_kwh(network, series, plan.record).any())


def _tolerance(network: Network, totals: Floats) -> float:
    return MAX_GAP * max(float(np.abs(totals).sum()), network.cost_floor)


def _waived_kwh(network: Network) -> float:
    """The misses of targets that are too small for the ledger to bill, though the solver does."""
    stocks = network.stocks.values()
    at_the_end = sum(network.negligible(stock) for stock in stocks if stock.target is not None)
    daily = sum(network.negligible(stock) for stock in stocks if stock.due)
    return at_the_end + daily * network.episode_days
