"""When to fill and when to drain: the rule for a store or a shifted load."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from memg_baselines.controllers.reserve import Reserve
from memg_baselines.controllers.trading import PRICE_DIGITS, Tiers, cheapest_changes
from memg_baselines.optimize.ties import in_hand_price
from memg_env.array_types import Floats
from memg_env.kernel.jit import entry
from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.simulator.reach import Reservoir
from memg_env.simulator.what_if import WhatIf

SETTINGS = np.linspace(-1, 1, 7)  # a tier lies between two neighbours


class Outlook(NamedTuple):
    step: int
    series: Mapping[str, Floats]
    levels: Mapping[str, float]
    start: Mapping[str, float]  # the levels with which the episode began
    balancing: Floats  # [action, step]: what stores exactly the surplus, or covers the deficit

    def values_of(self, formula: Expr) -> Floats:
        return np.zeros(self.balancing.shape[1]) + formula.evaluate(self.series)


class StoreTrader:
    """Plans action `index`, which fills and drains the `store`.

    It plays a few settings in every step. From one setting to the next is a tier: an amount at a
    price. It takes the cheapest tiers that keep the store within its bounds.
    """

    def __init__(
        self, plant: Network, pooled: Network, index: int, store: Reservoir, reserve: Reserve
    ) -> None:
        stock = store.stock
        self._index, self._store, self._reserve = index, store, reserve
        self._period = pooled.day_steps if stock.daily else pooled.episode_steps
        self._least = 1e-6 * pooled.magnitudes[stock.name]
        self._typical_price = float(plant.typical_price)
        self._in_hand = in_hand_price(plant) / plant.typical_price
        self._end_price = round(stock.end_price / plant.typical_price, PRICE_DIGITS)
        # [step]: what is left of a unit after the last step of the longest plan.
        self._kept = stock.retention ** np.arange(2.0 * pooled.day_steps)[::-1]
        self._lowest, self._highest = stock.minimum * self._kept, stock.maximum * self._kept
        self._zeros = np.zeros(pooled.day_steps)
        self._settings = np.zeros((len(SETTINGS) + 1, pooled.day_steps))
        self._changes = np.zeros_like(self._settings)
        self._tiers = Tiers(
            np.zeros_like(self._kept), *np.zeros((3, len(self._kept), len(SETTINGS)))
        )

    def plan(self, what_if: WhatIf, plan: Floats, outlook: Outlook) -> None:
        """Fill in its column of `plan`, [step, action], given the others."""
        index, store, stock = self._index, self._store, self._store.stock
        left = self._period - outlook.step % self._period
        plan, balancing = plan[:left], outlook.balancing[index, :left]
        steps, settings, changes = len(plan), self._settings, self._changes
        level, held, drift = outlook.levels[stock.name], self._zeros, self._zeros
        if store.drift:
            drift = outlook.values_of(store.drift)
        if self._reserve.outage_chance:
            gain, usable = store.drain_gain, level - stock.minimum
            held = self._reserve.worth(what_if, outlook.series, plan, index, gain, usable)

        _list_settings(balancing, settings)
        costs, filled_kw, drained_kw = what_if.vary(plan, index, settings)
        _find_changes(filled_kw, store.fill_gain, drained_kw, store.drain_gain, changes)

        # The outlook is used twice, so that its end is not the end. Amounts count as at that end.
        kept = self._kept[-min(left, 2 * steps) :]
        tiers, scales = self._tiers, (self._least, self._typical_price, self._in_hand)
        _price_tiers(settings, costs, changes, balancing, drift, held, kept, *scales, *tiers)
        lowest, highest = self._bounds(outlook, left, kept, steps)
        level *= stock.retention ** len(kept)
        chosen = cheapest_changes(tiers, level, lowest, highest, self._end_price)
        _find_settings(chosen, settings, changes, drift, kept, self._least, plan, index)

    def _bounds(
        self, outlook: Outlook, left: int, kept: Floats, steps: int
    ) -> tuple[Floats, Floats]:
        """The lowest and the highest level after each step."""
        stock = self._store.stock
        lowest, highest = self._lowest[-len(kept) :], self._highest[-len(kept) :]
        if stock.due:
            lowest = np.maximum(lowest, np.resize(outlook.values_of(stock.due), len(kept)) * kept)
        if stock.target is not None:  # only the last entries change, and in every call
            later, start = left - len(kept), outlook.start[stock.name]
            lowest[-1] = on_course = stock.target + (start - stock.target) * later / self._period
            if not stock.may_exceed:  # so no more than is easily used up in time
                used_up = -later * self._changes[0, :steps].mean() / 2 if later else 0.0
                highest[-1] = min(stock.maximum, on_course + used_up)
        return lowest, highest


@entry
def _list_settings(balancing: Floats, settings: Floats) -> None:
    """Fill in `settings`, [setting, step], rising. Balancing ends a tier too, as prices change."""
    for step in range(len(balancing)):
        extra = balancing[step]
        for row in range(len(SETTINGS)):
            settings[row, step], extra = min(SETTINGS[row], extra), max(SETTINGS[row], extra)
        settings[len(SETTINGS), step] = extra


@entry
def _find_changes(
    filled_kw: Floats, fill_gain: float, drained_kw: Floats, drain_gain: float, changes: Floats
) -> None:
    """Fill in `changes`, [setting, step]: how far the flows move the stock."""
    for row in range(changes.shape[0]):
        for at in range(changes.shape[1]):
            changes[row, at] = fill_gain * filled_kw[row, at] - drain_gain * drained_kw[row, at]


@entry
def _price_tiers(
    settings: Floats,
    costs: Floats,
    changes: Floats,
    balancing: Floats,
    drift: Floats,
    held: Floats,
    kept: Floats,
    least: float,
    typical_price: float,
    in_hand: float,
    drained: Floats,
    added: Floats,
    prices: Floats,
    urgency: Floats,
) -> None:
    """Fill in the last four, which are `Tiers`, from what each setting costs and changes."""
    steps, held_later = len(kept), 0.0
    for step in range(steps - 1, -1, -1):
        at, price = step % len(balancing), -np.inf
        drained[step] = (changes[0, at] + drift[at]) * kept[step]
        for tier in range(len(SETTINGS)):
            setting = settings[tier + 1, at]
            size = max(changes[tier + 1, at] - changes[tier, at], 0.0)
            if size > least:
                price = max(price, (costs[tier + 1, at] - costs[tier, at]) / size / typical_price)
            net = (price - held_later / typical_price) / kept[step]
            if step == 0 and balancing[0] > 0.0 and setting <= balancing[0]:
                net -= in_hand
            added[step, tier] = size * kept[step]
            prices[step, tier] = np.rint(net * 10.0**PRICE_DIGITS) / 10.0**PRICE_DIGITS
            # Among equal prices: drain at once, store a surplus at once, buy as late as possible.
            if setting > max(balancing[at], 0.0):
                urgency[step, tier] = 3 * steps - (step + 1)
            else:
                urgency[step, tier] = step + 1 if setting > 0.0 else -(step + 1)
        held_later += held[at]


@entry
def _find_settings(
    chosen: Floats,
    settings: Floats,
    changes: Floats,
    drift: Floats,
    kept: Floats,
    least: float,
    plan: Floats,
    index: int,
) -> None:
    """Fill in column `index` of `plan` with the settings that bring the `chosen` changes about."""
    for step in range(len(plan)):
        wanted, moved = chosen[step] / kept[step] - changes[0, step] - drift[step], 0.0
        for tier in range(len(settings) - 1):
            size = max(changes[tier + 1, step] - changes[tier, step], 0.0)
            if size > least:
                taken = min(max(wanted / size, 0.0), 1.0)
            else:  # a tier that adds nothing is passed while draining, not entered while filling
                taken = 1.0 if settings[tier + 1, step] <= 0.0 else 0.0
            moved += (settings[tier + 1, step] - settings[tier, step]) * taken
            wanted -= size
        plan[step, index] = moved - 1.0
