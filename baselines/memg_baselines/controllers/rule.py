"""An operator's rules of thumb."""

from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from memg_env import Task
from memg_env.array_types import Floats
from memg_env.simulator.reach import Reservoir, find_reservoir
from memg_env.simulator.what_if import WhatIf

SHARES = (1.0, 0.5, 0.2)
HOLD_HOURS = 4
TIERS = np.array([0, 1 / 3, 2 / 3, 1])


class Rule:
    """Buys in the cheapest hours left and sells in the dearest, one device after another.

    It reads what each setting would cost off the merit order, under the tariff and the forecasts.

    - For a store or a shifted load, it picks the break-even price at which filling in all cheaper
      hours and draining in all dearer ones ends on target, losses and fees counted.
    - For any other device it tries a few settings and takes the cheapest: it cuts a load if that
      outweighs the rebound, and starts a unit if the next hours pay for it.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self._network = task.network
        self._negligible_cost = 1e-5 * task.network.cost_floor
        self._what_if = WhatIf(task.network)
        self._reservoirs = [find_reservoir(task.network, a) for a in task.network.actions]

    def act(self, observation: ArrayLike) -> Floats:
        network, situation = self._network, self._task.decode(observation)
        steps = min(network.day_steps, network.episode_steps - situation.step)
        ahead = slice(situation.step, situation.step + steps)
        series = situation.outlook | {name: at[ahead] for name, at in network.timetables.items()}
        self._what_if.expect(series, network.observed(situation.stocks))
        plan = np.zeros((steps, len(network.actions)))
        for index, reservoir in enumerate(self._reservoirs):
            if reservoir is None:
                self._choose_setting(plan, index)
        for index, reservoir in enumerate(self._reservoirs):
            if reservoir is not None:
                stock = reservoir.stock
                today = network.day_steps - situation.step % network.day_steps
                drift = np.zeros(steps) + reservoir.drift.evaluate(series)
                horizon = slice(today if stock.daily else steps)
                self._trade(
                    plan[horizon], index, reservoir, situation.stocks[stock.name], drift[horizon]
                )
        return plan[0]

    def _choose_setting(self, plan: Floats, index: int) -> None:
        network, cost = self._network, self._what_if.cost
        shares = SHARES + (-1.0,) * (network.actions[index].negative is not None)
        best_cost, best = cost(plan) - self._negligible_cost, plan[:, index].copy()
        for share, steps in product(shares, (1, HOLD_HOURS * network.steps_per_hour)):
            plan[:, index] = share * (np.arange(len(plan)) < steps)
            if (tried := cost(plan)) < best_cost:
                best_cost, best = tried - self._negligible_cost, plan[:, index].copy()
        plan[:, index] = best
        if best[0]:  # what pays over several steps need not pay in this one
            plan[0, index] = 0
            plan[0, index] = best[0] * (cost(plan) > best_cost + 2 * self._negligible_cost)

    def _trade(
        self, plan: Floats, index: int, reservoir: Reservoir, level: float, drift: Floats
    ) -> None:
        stock, fill_gain, drain_gain, _ = reservoir
        fill, drain = self._network.actions[index].flows
        settings = np.concatenate([-TIERS[:0:-1], TIERS])
        costs, changes = np.empty((2, len(settings), len(plan)))
        for tier, setting in enumerate(settings):
            plan[:, index] = setting
            self._what_if.cost(plan)
            costs[tier] = self._what_if.step_costs
            filled_kw, drained_kw = self._what_if.kw(fill), self._what_if.kw(drain)
            changes[tier] = fill_gain * filled_kw - drain_gain * drained_kw
        # Start from draining fully in every step. Each tier up then adds to the final level at a
        # price, and the cheapest are taken until the store ends on target.
        kept = stock.retention ** np.arange(len(plan))[::-1]
        added = np.maximum(np.diff(changes, axis=0) * kept, 0)
        least = 1e-9 * self._network.magnitudes[stock.name]
        prices = np.diff(costs, axis=0) / np.maximum(added, least) / self._network.typical_price
        prices = np.maximum.accumulate(np.where(added > least, prices, -np.inf), axis=0)
        drained = level * stock.retention ** len(plan) + (changes[0] + drift) @ kept
        needed = (level if stock.target is None else stock.target) - drained
        # Among equal prices, earlier steps act first: they fill first, and keep draining longest.
        urgency = np.sign(settings[:-1] + 1e-9)[:, None] * np.arange(1, len(plan) + 1)
        order = np.lexsort([urgency.ravel(), prices.round(6).ravel()])
        sizes, taken = added.ravel()[order], np.empty(added.size)
        taken[order] = ((needed - sizes.cumsum() + sizes) / np.maximum(sizes, least)).clip(0, 1)
        plan[:, index] = np.diff(settings) @ taken.reshape(added.shape) - 1
