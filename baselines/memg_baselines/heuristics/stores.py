"""When to fill and when to drain: the rule's price arbitrage with a store or a shifted load."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_baselines.heuristics import merit_order
from memg_baselines.heuristics.merit_order import PRICE_DIGITS, Tiers, take_cheapest
from memg_baselines.heuristics.variants import VariantModel, VariantResults
from memg_baselines.mpc.tie_breaking import in_hand_price
from memg_env import Task
from memg_env.kernel.jit import entry, inline, specialise
from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.simulator.viable_bounds import Reservoir
from memg_env.utils.array_types import Floats

SETTINGS = np.linspace(-1, 1, 7)  # of the action; a tier lies between two neighbours


class TradingContext(NamedTuple):
    """What all stores plan on in one step of the episode."""

    step: int
    series: Mapping[str, Floats]
    levels: Mapping[str, float]
    initial_levels: Mapping[str, float]  # with which the episode began
    balancing: Floats  # [action, step]: what stores exactly the surplus, or covers the deficit

    def values_of(self, formula: Expr) -> Floats:
        return np.zeros(self.balancing.shape[1]) + formula.evaluate(self.series)


class OutageReserve:
    """The value of stored energy as a reserve against outages that come unannounced.

    Outages follow a two-state Markov chain that is fitted on the training days. `outage_chance` is
    the chance that one begins in a step.
    """

    def __init__(self, task: Task) -> None:
        days = task.training.days
        self._chains = {
            name: rule.fit(days.select((name,)), days.wall_clock)
            for name, rule in task.network.outages.items()
            if name in task.network.events
        }
        self.outage_chance = sum(chain.start for chain in self._chains.values())
        self._idle_and_draining = np.outer([0.0, -1.0], np.ones(task.network.day_steps))

    def value(
        self,
        model: VariantModel,
        series: Mapping[str, Floats],
        plan: Floats,
        index: int,
        drain_gain: float,
        usable: float,
    ) -> Floats:
        """[step]: the expected saving by the last of the `usable` units in action `index`'s store.

        That is P(an outage begins) · P(it lasts until the unit is needed) · the unit's saving in
        it, which is mostly the value of lost load. Draining 1 kW takes `drain_gain` units.
        """
        steps = len(plan)
        value = np.zeros(steps)
        for name, chain in self._chains.items():
            model.set_series(name, np.ones(steps))
            costs, _, drained_kw = model.vary(plan, index, self._idle_and_draining)
            model.set_series(name, series[name])
            idle_cost, draining_cost = costs[:2, :steps]
            used = drain_gain * drained_kw[1, :steps]
            is_used = used > 1e-6 * used.max()
            saving = (idle_cost - draining_cost)[is_used] / used[is_used]
            lasts = (1 - chain.end) ** (max(usable, 0) / used[is_used])
            value[is_used] += chain.start * lasts * saving.clip(min=0)
        return value


class _Workspace(NamedTuple):
    """A store's constants and working arrays. These have room for the longest plan."""

    fill_gain: float
    drain_gain: float
    least_tier: float  # a smaller one is mere rounding
    typical_price: float
    surplus_bonus: float  # for storing a surplus in the present step; in typical prices
    end_price: Floats  # [1], likewise
    drift: Floats  # [step]
    reserve_value: Floats  # [step]
    settings: Floats  # [setting, step], rising
    changes: Floats  # [setting, step]: how far each moves the stock
    tiers: Tiers
    queue: NDArray[np.int64]


class StoreTrader:
    """Plans action `index`, which fills and drains the `store`.

    It costs a few settings in every step. From one setting to the next is a tier: an amount at a
    price. It then takes the cheapest tiers that keep the store within its bounds.
    """

    def __init__(
        self,
        network: Network,
        model: VariantModel,
        index: int,
        store: Reservoir,
        reserve: OutageReserve,
    ) -> None:
        self._network = network
        self._model = model
        self._index = index
        self._store = store
        self._reserve = reserve
        self._priced_day = -1
        stock, day = store.stock, network.day_steps
        self._period = day if stock.daily else network.episode_steps  # between two targets
        # [step]: the share of a unit that remains after the last step of the longest plan.
        self._remaining = stock.retention ** np.arange(2.0 * day)[::-1]
        self._lowest = stock.minimum * self._remaining
        self._highest = stock.maximum * self._remaining
        self._work = _Workspace(
            fill_gain=float(store.fill_gain),
            drain_gain=float(store.drain_gain),
            least_tier=1e-6 * network.magnitudes[stock.name],
            typical_price=float(network.typical_price),
            surplus_bonus=in_hand_price(network) / network.typical_price,
            end_price=np.zeros(1),
            drift=np.zeros(day),
            reserve_value=np.zeros(day),
            settings=np.zeros((len(SETTINGS) + 1, day)),
            changes=np.zeros((len(SETTINGS) + 1, day)),
            tiers=Tiers(np.zeros(2 * day), *np.zeros((3, 2 * day, len(SETTINGS)))),
            queue=np.zeros(2 * day * len(SETTINGS), np.int64),
        )
        row, table = self._remaining, self._work.settings
        examples = model.results[index], row, row, row, row, 0.0, table, index
        self._trade = specialise(_trade, self._work, *examples)

    def plan(self, plan: Floats, context: TradingContext) -> None:
        """Fill in its column of `plan`, [step, action], given the others."""
        model, work, index = self._model, self._work, self._index
        store, stock = self._store, self._store.stock
        steps_left = self._period - context.step % self._period
        plan = plan[:steps_left]
        balancing = context.balancing[index, :steps_left]
        steps = len(plan)
        level = context.levels[stock.name]
        if store.drift:
            work.drift[:steps] = context.values_of(store.drift)[:steps]
        day = context.step // self._network.day_steps
        # Far from the end, its price is a rough guess, and takes longer than all else here.
        if stock.end_prices and (day != self._priced_day or steps_left <= len(self._remaining)):
            self._priced_day = day
            name, network = stock.end_prices[1], self._network
            price = network.end_prices(context.series).get(name, network.timetables[name])[-1]
            work.end_price[0] = round(price / network.typical_price, PRICE_DIGITS)
        if self._reserve.outage_chance:
            work.reserve_value[:steps] = self._reserve.value(
                model, context.series, plan, index, store.drain_gain, level - stock.minimum
            )
        _list_settings(balancing, work.settings)
        results = model.vary(plan, index, work.settings)

        # The outlook is repeated once, so that the store is not emptied at its end. All amounts are
        # scaled to what remains of them after the last step.
        remaining = self._remaining[-min(steps_left, 2 * steps) :]
        lowest, highest = self._bounds(context, results, steps_left, remaining, steps)
        level *= stock.retention ** len(remaining)
        self._trade(work, results, balancing, remaining, lowest, highest, level, plan, index)

    def _bounds(
        self,
        context: TradingContext,
        results: VariantResults,
        steps_left: int,
        remaining: Floats,
        outlook_steps: int,
    ) -> tuple[Floats, Floats]:
        """The lowest and the highest level after each step, scaled by `remaining`.

        The terminal level lies on a straight line from the episode's initial level to the target.
        """
        stock, fill_gain, drain_gain, _ = self._store
        steps = len(remaining)
        lowest, highest = self._lowest[-steps:], self._highest[-steps:]
        if stock.due:
            lowest = np.maximum(lowest, np.resize(context.values_of(stock.due), steps) * remaining)
        steps_after = steps_left - steps
        initial = context.initial_levels[stock.name]
        if stock.target is None:
            if len(set(stock.end_prices or ())) > 1:  # a shortfall is the dearer
                lowest = np.append(lowest[:-1], max(lowest[-1], initial))
            return lowest, highest
        terminal = stock.target + (initial - stock.target) * steps_after / self._period
        lowest[-1] = terminal
        if stock.daily or not stock.may_exceed:
            # It may end above that by half of what the later steps can drain.
            drainable = 0.0
            if steps_after:
                filled = fill_gain * results.positive_kw[0, :outlook_steps]
                drained = drain_gain * results.negative_kw[0, :outlook_steps]
                drainable = steps_after * (drained - filled).mean()
            highest[-1] = min(stock.maximum, terminal + drainable / 2)
        return lowest, highest

    def __reduce__(self) -> tuple[Any, ...]:
        """Machine code is not pickled, and nothing here outlasts a step."""
        return StoreTrader, (self._network, self._model, self._index, self._store, self._reserve)


@entry
def _list_settings(balancing: Floats, settings: Floats) -> None:
    """Sort each step's balancing setting in among `SETTINGS`, since the price changes there."""
    for step in range(len(balancing)):
        extra = balancing[step]
        for row in range(len(SETTINGS)):
            settings[row, step] = min(SETTINGS[row], extra)
            extra = max(SETTINGS[row], extra)
        settings[len(SETTINGS), step] = extra


@entry(watch=[Path(merit_order.__file__)])
def _trade(
    work: _Workspace,
    results: VariantResults,
    balancing: Floats,
    remaining: Floats,
    lowest: Floats,
    highest: Floats,
    level: float,
    plan: Floats,
    index: int,
) -> None:
    """Turn the settings' results into tiers, and the cheapest tiers into the plan's settings."""
    for row in range(len(work.settings)):
        for step in range(len(plan)):
            filled = work.fill_gain * results.positive_kw[row, step]
            work.changes[row, step] = filled - work.drain_gain * results.negative_kw[row, step]
    _price_tiers(work, results.costs, balancing, remaining)
    take_cheapest(work.tiers, work.queue, level, lowest, highest, work.end_price[0])
    for step in range(len(plan)):
        plan[step, index] = _setting_for(work, step, work.tiers.drained[step] / remaining[step])


@inline
def _price_tiers(work: _Workspace, costs: Floats, balancing: Floats, remaining: Floats) -> None:
    """Fill in the tiers. A price that would fall from one to the next stays, so they are convex."""
    tiers, changes = work.tiers, work.changes
    steps = len(remaining)
    later_reserve_value = 0.0
    for step in range(steps - 1, -1, -1):
        at = step % len(balancing)  # the step of the outlook
        tiers.drained[step] = (changes[0, at] + work.drift[at]) * remaining[step]
        price = -np.inf
        for tier in range(len(SETTINGS)):
            setting = work.settings[tier + 1, at]
            size = max(changes[tier + 1, at] - changes[tier, at], 0.0)
            if size > work.least_tier:
                cost = costs[tier + 1, at] - costs[tier, at]
                price = max(price, cost / size / work.typical_price)
            net = (price - later_reserve_value / work.typical_price) / remaining[step]
            if step == 0 and balancing[0] > 0.0 and setting <= balancing[0]:
                net -= work.surplus_bonus
            tiers.added[step, tier] = size * remaining[step]
            tiers.prices[step, tier] = np.rint(net * 10.0**PRICE_DIGITS) / 10.0**PRICE_DIGITS
            # Among equal prices: drain at once, store a surplus at once, buy as late as possible.
            if setting > max(balancing[at], 0.0):
                tiers.tie_break[step, tier] = 3 * steps - (step + 1)
            else:
                tiers.tie_break[step, tier] = step + 1 if setting > 0.0 else -(step + 1)
        later_reserve_value += work.reserve_value[at]


@inline
def _setting_for(work: _Workspace, step: int, change: float) -> float:
    """The setting that changes the stock by so much, interpolated between those that were run."""
    settings, changes = work.settings, work.changes
    wanted = change - changes[0, step] - work.drift[step]
    above_lowest = 0.0
    for tier in range(len(SETTINGS)):
        size = max(changes[tier + 1, step] - changes[tier, step], 0.0)
        if size > work.least_tier:
            taken = min(max(wanted / size, 0.0), 1.0)
        else:  # a tier that adds nothing is passed while draining, not entered while filling
            taken = 1.0 if settings[tier + 1, step] <= 0.0 else 0.0
        above_lowest += (settings[tier + 1, step] - settings[tier, step]) * taken
        wanted -= size
    return above_lowest - 1.0
