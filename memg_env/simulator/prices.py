"""What energy is worth: each carrier's marginal price in a step, and each stock's typical price."""

import math

import numpy as np

from memg_env.agent.task import Task
from memg_env.kernel.linear_program import ACTION_ROUNDING
from memg_env.model.extra_demand import price_decimals, with_extra_demand
from memg_env.model.network import Network
from memg_env.model.penalties import penalty_range
from memg_env.model.primitives import Flow
from memg_env.simulator.flexible_loads import find_flexible_loads
from memg_env.simulator.rollout_model import RolloutModel
from memg_env.simulator.viable_bounds import find_reservoir
from memg_env.utils.array_types import Floats

PROBE = 1e-4  # of a carrier's load
LEAST_PROBE = 50 * ACTION_ROUNDING  # of the largest request, so that the env does not forgive it
MAX_DAYS = 100  # of training, from which typical prices are taken


class MarginalPricer:
    """The env's marginal prices in a batch of `count` envs, by finite differences.

    The step is taken again with h, 2h and 3h more demand on a carrier. Its price is the smaller in
    size of (C(2h) − C(h)) / h and (C(3h) − C(2h)) / h: where a unit starts or stops the cost C
    jumps, and that spoils at most one of the two.

    The duals of the step's LP would not do. They hold its bonuses and weights, lack what is settled
    after it, and at a kink may be those of a kWh less.
    """

    def __init__(self, network: Network, count: int) -> None:
        self._network = network
        probed, extras = with_extra_demand(network)
        least_kw = LEAST_PROBE * network.largest_request_kw
        self._probes_kw = [max(PROBE * probed.magnitudes[name], least_kw) for name in extras]
        self._model = RolloutModel(probed, 1, count, record=False)
        self._decimals = price_decimals(network)

    def prices(
        self, step: int, inputs: Floats, stocks: Floats, actions: Floats, bounds: Floats
    ) -> Floats:
        """[carrier, env], per kWh. Each array is that step's, with the env as its first axis."""
        network, model = self._network, self._model
        series = len(network.series_names)
        model.inputs[:, 0, :series] = inputs[:, :series]
        model.bounds = np.ascontiguousarray(bounds[:, None])
        model.day_ends[0] = (step + 1) % network.day_steps == 0
        model.episode_ends[0] = step + 1 == network.episode_steps
        model.reset()  # so that a price depends on no earlier step

        costs = np.empty((3, len(self._probes_kw), model.copies))  # per kWh of the probe
        for carrier, probe_kw in enumerate(self._probes_kw):
            extra_kw = model.inputs[:, 0, series + carrier]
            for multiple, cost in enumerate(costs[:, carrier], start=1):
                model.stocks[:] = stocks
                extra_kw[:] = multiple * probe_kw
                cost[:] = model.step(0, actions) / (probe_kw * network.step_hours)
            extra_kw[:] = 0.0
        near, far = costs[1] - costs[0], costs[2] - costs[1]
        prices: Floats = np.where(np.abs(near) <= np.abs(far), near, far).round(self._decimals)
        return prices + 0.0  # no negative zeros


def typical_stock_prices(task: Task) -> Floats:
    """[stock]: what a unit is typically worth, which potential-based reward shaping needs.

    Stored energy is worth what it costs to store at its carrier's median price. Load that is still
    to come, such as a rebound, has a negative worth at the same prices.
    """
    network = task.network
    flexible_loads = find_flexible_loads(network)
    flexible_flows = [name for load in flexible_loads for name in load.action.flows]
    prices, idle_kw = _idle_on_training_days(task, flexible_flows)

    def income(flow: Flow) -> float:
        """Of running 1 kW for a step."""
        shares = flow.carriers.items()
        return network.step_hours * sum(share.constant * prices[c] for c, share in shares)

    stored = {}
    for action in network.actions:
        if reservoir := find_reservoir(network, action):
            mean_gain = (reservoir.fill_gain + reservoir.drain_gain) / 2
            stored[reservoir.stock.name] = -income(network.flows[action.positive]) / mean_gain
    for load in flexible_loads:  # warmth is worth its heat in winter, and costs cooling in summer
        if total_kw := sum(idle_kw[name] for name in load.gains):
            weighted = sum(
                -income(network.flows[name]) / gain * idle_kw[name]
                for name, gain in load.gains.items()
            )
            stored[load.stock.name] = weighted / total_kw

    # A stock may drive fixed flows, and pass a share on to other stocks that do.
    stocks = network.stocks
    fixed = [flow for flow in network.flows.values() if flow.fixed]
    direct = np.zeros(len(stocks))
    passed_on = np.zeros((len(stocks), len(stocks)))  # [from, to]
    for row, name in enumerate(stocks):
        direct[row] = sum(income(flow) * flow.max_kw.coefficient(name).constant for flow in fixed)
        passed_on[row] = [stock.update.coefficient(name).constant for stock in stocks.values()]
    worth = direct
    for _ in range(network.day_steps):
        worth = direct + passed_on @ worth
    return worth + [stored.get(name, 0.0) for name in stocks]


def _idle_on_training_days(
    task: Task, flows: list[str]
) -> tuple[dict[str, float], dict[str, float]]:
    """Each carrier's median price, and the sum over all steps of each of these flows."""
    network, days = task.network, task.training.days.values
    model = RolloutModel(network, network.day_steps, relaxed=True)
    idle = np.zeros((network.day_steps, len(network.actions)))
    _, highest_penalty = penalty_range(network)
    prices: dict[str, list[Floats]] = {carrier: [] for carrier in network.carriers}
    total_kw = dict.fromkeys(flows, 0.0)
    for day in days[:: math.ceil(len(days) / MAX_DAYS)]:
        model.load(network.series(day), network.initial_levels)
        model.run(idle)
        for carrier, found in prices.items():
            found.append(model.duals(carrier).clip(-highest_penalty, highest_penalty))
        for name in total_kw:
            total_kw[name] += model.values(name).sum()
    return {carrier: float(np.median(found)) for carrier, found in prices.items()}, total_kw
