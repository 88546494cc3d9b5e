"""An operator's rules of thumb."""

from dataclasses import replace

import numpy as np

from memg_baselines.baseline import Baseline
from memg_baselines.heuristics.flexible_loads import FlexibleLoadScheduler
from memg_baselines.heuristics.self_consumption import OwnBalance
from memg_baselines.heuristics.stores import Outlook, Reserve, StoreTrader
from memg_baselines.heuristics.variants import VariantModel
from memg_env import Situation, Task
from memg_env.kernel.linear_program import ACTION_ROUNDING
from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Action
from memg_env.model.traits import meters, peaks
from memg_env.simulator.viable_bounds import find_reservoir
from memg_env.utils.array_types import Floats

SHARES = (1.0, 0.5, 0.2)
HOLD_HOURS = 4
MOST_VARIANTS = 9  # of a plan: the trials of a two-sided action, or a store's settings
PEAK_SHARE = 0.8  # of the peak that is expected without the stores
EVEN_SHARE = 0.6  # likewise for zones and cars, of the peak if their demand were spread evenly


class Rule(Baseline):
    """Buys in the cheapest hours left and sells in the dearest, one device after another.

    It reads what each setting would cost off the merit order, under the tariff and the forecasts.

    - For a store or a shifted load, it finds the break-even price below which to fill and above
      which to drain, with its size, losses and fees counted. Surplus is the cheapest of all.
      Where outages come unannounced, what it holds also counts for what it may save in one.
    - For a zone or a car, it takes the cheapest energy that keeps the band or meets the departure.
    - For any other device it tries a few settings and takes the cheapest: it cuts a load if that
      outweighs the rebound, and starts a unit if the next hours pay for it.

    `task` is that of the env to be played.
    """

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        reserve = Reserve(task)
        self._tending = FlexibleLoadScheduler(task.network, reserve.outage_chance)
        network = self._network = self._tending.pooled
        self._negligible_cost = 1e-5 * task.network.cost_floor
        self._model = VariantModel(network, MOST_VARIANTS)
        self._peaks = [stock.name for stock in peaks(network)]
        # With the meters standing still, a step's cost does not depend on the steps before.
        still = [stock.name for stock in meters(network)]
        self._one_by_one = self._model
        if still:
            self._one_by_one = VariantModel(_frozen(network, still), MOST_VARIANTS)
        self._balance = OwnBalance(network)
        self._start = task.network.initial_levels
        own = network.actions[: len(network.actions) - len(self._tending.pools)]
        stores = {index: find_reservoir(network, action) for index, action in enumerate(own)}
        self._traders = [
            StoreTrader(task.network, self._one_by_one, index, store, reserve)
            for index, store in stores.items()
            if store
        ]
        self._trials = {k: _trials(network, own[k]) for k, store in stores.items() if not store}
        self._entries = [task.action_names.index(action.name) for action in own]

    def _decide(self, situation: Situation) -> Floats:
        network = self._network
        steps = min(network.day_steps, network.episode_steps - situation.step)
        ahead = slice(situation.step, situation.step + steps)
        timetables = network.timetables_at(situation.step, situation.hour)
        series = situation.outlook | {name: at[ahead] for name, at in timetables.items()}
        levels = self._task.network.observed(situation.stocks)
        if situation.step == 0:
            self._start = levels
        self._tending.expect(series, levels, steps)
        pools = self._tending.series
        series |= pools
        self._model.load(series, levels)
        plan = np.zeros((steps, len(network.actions)))
        for index, trials in self._trials.items():
            self._choose_setting(plan, index, trials)
        if pools:
            even = {name: np.full(steps, kw.mean()) for name, kw in pools.items()}
            self._tending.plan(
                self._one_by_one, self._aims(series | even, levels, plan, EVEN_SHARE), plan
            )
            series |= self._tending.series
        if pools or self._one_by_one is not self._model:
            self._one_by_one.load(series, self._aims(series, levels, plan, PEAK_SHARE))
        balancing = self._balance.actions(series, levels, steps)
        outlook = Outlook(situation.step, series, levels, self._start, balancing)
        for trader in self._traders:
            trader.plan(plan, outlook)
        if not pools:
            return plan[0]
        action = self._task.request(situation, self._tending.requests_kw)
        action[self._entries] = plan[0, : len(self._entries)]
        return np.where(np.abs(action) > ACTION_ROUNDING, action, 0.0)

    def _aims(
        self, series: dict[str, Floats], levels: dict[str, float], plan: Floats, share: float
    ) -> dict[str, float]:
        """The levels, with each peak at its aim: a step is priced by what it draws above that."""
        if not self._peaks:
            return levels
        self._model.load(series, levels)
        self._model.run(plan)
        return levels | {
            n: max(levels[n], share * self._model.values(n).max()) for n in self._peaks
        }

    def _choose_setting(self, plan: Floats, index: int, trials: Floats) -> None:
        step_costs = self._model.vary(plan, index, trials).costs
        costs = step_costs[: len(trials), : len(plan)].sum(axis=1).tolist()
        best = 0
        for trial, cost in enumerate(costs):
            if cost < costs[best] - self._negligible_cost:
                best = trial
        if best:  # what pays over several steps need not pay in this one
            plan[1:, index] = trials[best, 1 : len(plan)]
            if self._model.cost(plan) > costs[best] + self._negligible_cost:
                plan[0, index] = trials[best, 0]


def _trials(network: Network, action: Action) -> Floats:
    """[trial, step]: idling, and then each share for one step and for some hours."""
    shares = SHARES + (-1.0,) * action.is_two_sided
    steps = np.arange(network.day_steps)
    held = (steps < 1, steps < HOLD_HOURS * network.steps_per_hour)
    return np.array([0.0 * steps, *(share * is_held for share in shares for is_held in held)])


def _frozen(network: Network, names: list[str]) -> Network:
    still = {name: replace(network.stocks[name], update=Expr.symbol(name)) for name in names}
    return replace(network, stocks={**network.stocks, **still})
