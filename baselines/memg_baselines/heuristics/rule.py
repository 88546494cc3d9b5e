"""An operator's rules of thumb."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from memg_baselines.baseline import Baseline
from memg_baselines.heuristics.flexible_loads import FlexibleLoadScheduler
from memg_baselines.heuristics.self_consumption import SelfConsumptionDispatch
from memg_baselines.heuristics.stores import OutageReserve, StoreTrader, TradingContext
from memg_baselines.heuristics.variants import VariantModel
from memg_env import Situation, Task
from memg_env.kernel.linear_program import ACTION_ROUNDING
from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Action
from memg_env.model.traits import meters, peaks
from memg_env.simulator.viable_bounds import find_reservoir
from memg_env.utils.array_types import Floats

TRIAL_SHARES = (1.0, 0.5, 0.2)  # the settings that are tried on a device without a store
HOLD_HOURS = 4  # each is tried for one step, and for so long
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
        reserve = OutageReserve(task)
        self._scheduler = FlexibleLoadScheduler(task.network, reserve.outage_chance)
        network = self._network = self._scheduler.pooled
        self._negligible_cost = 1e-5 * task.network.cost_floor
        self._peaks = [stock.name for stock in peaks(network)]
        self._model = VariantModel(network, MOST_VARIANTS)
        # With the meters frozen, the cost is separable: a step's does not depend on those before.
        self._separable = self._model
        if meters(network):
            self._separable = VariantModel(_with_frozen_meters(network), MOST_VARIANTS)
        self._self_consumption = SelfConsumptionDispatch(network)
        self._initial_levels = task.network.initial_levels

        self._traders: list[StoreTrader] = []
        self._trials: dict[int, Floats] = {}
        unpooled = network.actions[: len(network.actions) - len(self._scheduler.pools)]
        for index, action in enumerate(unpooled):
            if store := find_reservoir(network, action):
                trader = StoreTrader(task.network, self._separable, index, store, reserve)
                self._traders.append(trader)
            else:
                self._trials[index] = _trial_settings(network, action)
        self._unpooled_entries = [task.action_names.index(action.name) for action in unpooled]

    def _decide(self, situation: Situation) -> Floats:
        """Plan the outlook for the other devices, then the flexible loads, then the stores."""
        network, scheduler = self._network, self._scheduler
        steps = min(network.day_steps, network.episode_steps - situation.step)
        ahead = slice(situation.step, situation.step + steps)
        timetables = network.timetables_at(situation.step, situation.hour)
        series = situation.outlook | {name: values[ahead] for name, values in timetables.items()}
        levels = self._task.network.observed(situation.stocks)
        if situation.step == 0:
            self._initial_levels = levels
        scheduler.start_from_idle(series, levels, steps)
        pools = scheduler.series
        series |= pools
        plan = np.zeros((steps, len(network.actions)))

        self._model.load(series, levels)
        for index, trials in self._trials.items():
            self._choose_setting(plan, index, trials)

        if pools:
            even = {name: np.full(steps, kw.mean()) for name, kw in pools.items()}
            aims = self._with_peak_aims(series | even, levels, plan, EVEN_SHARE)
            scheduler.plan(self._separable, aims, plan)
            series |= scheduler.series

        if pools or self._separable is not self._model:
            self._separable.load(series, self._with_peak_aims(series, levels, plan, PEAK_SHARE))
        balancing = self._self_consumption.actions(series, levels, steps)
        context = TradingContext(situation.step, series, levels, self._initial_levels, balancing)
        for trader in self._traders:
            trader.plan(plan, context)

        if not pools:
            return plan[0]
        action = self._task.request(situation, scheduler.requests_kw)
        action[self._unpooled_entries] = plan[0, : len(self._unpooled_entries)]
        return np.where(np.abs(action) > ACTION_ROUNDING, action, 0.0)

    def _with_peak_aims(
        self, series: dict[str, Floats], levels: dict[str, float], plan: Floats, share: float
    ) -> dict[str, float]:
        """The levels, with each peak raised to a `share` of the highest that the plan would reach.

        A step then pays the demand charge only on what it draws above that aim.
        """
        if not self._peaks:
            return levels
        self._model.load(series, levels)
        self._model.run(plan)
        aims = {name: share * self._model.values(name).max() for name in self._peaks}
        return levels | {name: max(levels[name], aim) for name, aim in aims.items()}

    def _choose_setting(self, plan: Floats, index: int, trials: Floats) -> None:
        """Put the cheapest of the `trials` into column `index` of `plan`. Ties go to the first."""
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


def _trial_settings(network: Network, action: Action) -> Floats:
    """[trial, step]: idling, and then each share for one step and for some hours."""
    shares = (*TRIAL_SHARES, -1.0) if action.is_two_sided else TRIAL_SHARES
    steps = np.arange(network.day_steps)
    trials: list[ArrayLike] = [np.zeros(network.day_steps)]
    for share in shares:
        trials += [share * (steps < 1), share * (steps < HOLD_HOURS * network.steps_per_hour)]
    return np.array(trials)


def _with_frozen_meters(network: Network) -> Network:
    frozen = {each.name: replace(each, update=Expr.symbol(each.name)) for each in meters(network)}
    return replace(network, stocks={**network.stocks, **frozen})
