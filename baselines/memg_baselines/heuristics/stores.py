"""When to fill and when to drain: the rule for a store or a shifted load."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_baselines.heuristics.variants import VariantModel, VariantResults
from memg_baselines.mpc.tie_breaking import in_hand_price
from memg_env import Task
from memg_env.kernel.jit import entry, inline, specialise
from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.simulator.viable_bounds import Reservoir
from memg_env.utils.array_types import Floats

# What it is worth to keep a store full against outages that come unannounced.


class Reserve:
    """It counts on outages as often and as long as the training days had them."""

    def __init__(self, task: Task) -> None:
        days = task.training.days
        self._chains = {
            name: rule.fit(days.select((name,)), days.wall_clock)
            for name, rule in task.network.outages.items()
            if name in task.network.events
        }
        self.outage_chance = sum(chain.start for chain in self._chains.values())
        self._idle_and_draining = np.outer([0.0, -1.0], np.ones(task.network.day_steps))

    def worth(
        self,
        model: VariantModel,
        series: Mapping[str, Floats],
        plan: Floats,
        index: int,
        drain_gain: float,
        usable: float,
    ) -> Floats:
        """[step]: what the last of the `usable` units in action `index`'s store may save.

        That is the chance of an outage from that step on which lasts until the unit is needed,
        times the unit's saving in it. Draining 1 kW takes `drain_gain` units.
        """
        worth = np.zeros(len(plan))
        for name, chain in self._chains.items():
            model.set_series(name, np.ones(len(plan)))
            costs, _, drained_kw = model.vary(plan, index, self._idle_and_draining)
            model.set_series(name, series[name])
            without, draining = costs[:2, : len(plan)]
            used = drain_gain * drained_kw[1, : len(plan)]
            is_used = used > 1e-6 * used.max()
            saving = (without - draining)[is_used] / used[is_used]
            lasts = (1 - chain.end) ** (max(usable, 0) / used[is_used])
            worth[is_used] += chain.start * lasts * saving.clip(min=0)
        return worth


# The cheapest way to fill and drain one stock, given what each amount costs in each step.


PRICE_DIGITS = 5  # of a typical price: beyond them, prices count as equal


class Tiers(NamedTuple):
    """In each step, a stock drains as far as it can, and then takes tiers that each add to it."""

    drained: Floats  # [step]: its change with no tier taken
    added: Floats  # [step, tier]
    prices: Floats  # [step, tier], for each unit added; they rise from tier to tier
    urgency: Floats  # [step, tier]: likewise; among equal prices, the lowest goes first


def cheapest_changes(
    tiers: Tiers, level: float, lowest: Floats, highest: Floats, end_price: float
) -> Floats:
    """[step]: the changes that keep each step's level within its limits at least cost.

    Whatever is left above the last `lowest` is worth `end_price`.
    """
    own = Tiers(*(np.array(each, float, order="C") for each in tiers))
    offers = np.empty(own.added.size, np.int64)
    _take_cheapest(own, offers, float(level), lowest, highest, float(end_price))
    return own.drained


@entry
def _take_cheapest(
    tiers: Tiers,
    offers: NDArray[np.int64],
    level: float,
    lowest: Floats,
    highest: Floats,
    end_price: float,
) -> None:
    take_cheapest(tiers, offers, level, lowest, highest, end_price)


@inline
def take_cheapest(
    tiers: Tiers,
    offers: NDArray[np.int64],
    level: float,
    lowest: Floats,
    highest: Floats,
    end_price: float,
) -> None:
    """`cheapest_changes` in place: it moves what it takes from `added` to `drained`.

    `offers[first:end]` are the tiers so far that are still open, from the cheapest up. A step that
    would end too low takes the cheapest, and one that could end too high closes the dearest.
    """
    changes, amounts, count = tiers.drained, tiers.added.flat, tiers.added.shape[1]
    first, end, offered = 0, 0, 0.0
    for step in range(len(lowest)):
        level += changes[step]
        new = 0
        for tier in range(step * count, (step + 1) * count):
            new, offered = new + bool(amounts[tier] > 0.0), offered + amounts[tier]
        place, end = end - 1, end + new
        for tier in range((step + 1) * count - 1, step * count - 1, -1):  # merge, from the dearest
            if amounts[tier] > 0.0:
                while place >= first and _is_dearer(tiers, offers[place], tier):
                    offers[place + new], place = offers[place], place - 1
                offers[place + new], new = tier, new - 1
        missing = min(lowest[step], highest[step]) - level
        while missing > 0.0 and first < end:
            tier = offers[first]
            taken = min(amounts[tier], missing)
            changes[tier // count] += taken
            amounts[tier] -= taken
            level, offered, missing = level + taken, offered - taken, missing - taken
            first += amounts[tier] == 0.0
        excess = level + offered - highest[step]
        while excess > 0.0 and first < end:
            tier = offers[end - 1]
            closed = min(amounts[tier], excess)
            amounts[tier] -= closed
            offered, excess = offered - closed, excess - closed
            end -= amounts[tier] == 0.0
    for place in range(first, end):
        tier = offers[place]
        if tiers.prices.flat[tier] <= end_price:
            changes[tier // count] += amounts[tier]


@inline
def _is_dearer(tiers: Tiers, tier: int, other: int) -> bool:
    prices, urgency = tiers.prices.flat, tiers.urgency.flat
    if prices[tier] == prices[other]:
        return bool(urgency[tier] > urgency[other])
    return bool(prices[tier] > prices[other])


SETTINGS = np.linspace(-1, 1, 7)  # a tier lies between two neighbours


class Outlook(NamedTuple):
    step: int
    series: Mapping[str, Floats]
    levels: Mapping[str, float]
    start: Mapping[str, float]  # the levels with which the episode began
    balancing: Floats  # [action, step]: what stores exactly the surplus, or covers the deficit

    def values_of(self, formula: Expr) -> Floats:
        return np.zeros(self.balancing.shape[1]) + formula.evaluate(self.series)


class _Books(NamedTuple):
    """A store's constants and working arrays. These have room for the longest plan."""

    fill_gain: float
    drain_gain: float
    least: float  # a smaller tier is mere rounding
    typical_price: float
    in_hand: float  # in typical prices, like the next
    end_price: float
    drift: Floats  # [step]
    held: Floats  # [step]: what a unit is worth in reserve
    settings: Floats  # [setting, step], rising
    changes: Floats  # [setting, step]: how far each moves the stock
    tiers: Tiers
    offers: NDArray[np.int64]


class StoreTrader:
    """Plans action `index`, which fills and drains the `store`.

    It plays a few settings in every step. From one setting to the next is a tier: an amount at a
    price. It takes the cheapest tiers that keep the store within its bounds.
    """

    def __init__(
        self, plant: Network, model: VariantModel, index: int, store: Reservoir, reserve: Reserve
    ) -> None:
        stock, day = store.stock, plant.day_steps
        self._plant, self._model, self._reserve = plant, model, reserve
        self._index, self._store = index, store
        self._period = day if stock.daily else plant.episode_steps
        # [step]: what is left of a unit after the last step of the longest plan.
        self._kept = stock.retention ** np.arange(2.0 * day)[::-1]
        self._lowest, self._highest = stock.minimum * self._kept, stock.maximum * self._kept
        self._books = _Books(
            fill_gain=float(store.fill_gain),
            drain_gain=float(store.drain_gain),
            least=1e-6 * plant.magnitudes[stock.name],
            typical_price=float(plant.typical_price),
            in_hand=in_hand_price(plant) / plant.typical_price,
            end_price=round(stock.end_price / plant.typical_price, PRICE_DIGITS),
            drift=np.zeros(day),
            held=np.zeros(day),
            settings=np.zeros((len(SETTINGS) + 1, day)),
            changes=np.zeros((len(SETTINGS) + 1, day)),
            tiers=Tiers(np.zeros(2 * day), *np.zeros((3, 2 * day, len(SETTINGS)))),
            offers=np.zeros(2 * day * len(SETTINGS), np.int64),
        )
        row, table = self._kept, self._books.settings
        examples = model.results[index], row, row, row, row, 0.0, table, index
        self._trade = specialise(_trade, self._books, *examples)

    def plan(self, plan: Floats, outlook: Outlook) -> None:
        """Fill in its column of `plan`, [step, action], given the others."""
        model, books, index = self._model, self._books, self._index
        store, stock = self._store, self._store.stock
        left = self._period - outlook.step % self._period
        plan, balancing = plan[:left], outlook.balancing[index, :left]
        steps, level = len(plan), outlook.levels[stock.name]
        if store.drift:
            books.drift[:steps] = outlook.values_of(store.drift)[:steps]
        if self._reserve.outage_chance:
            books.held[:steps] = self._reserve.worth(
                model, outlook.series, plan, index, store.drain_gain, level - stock.minimum
            )
        _list_settings(balancing, books.settings)
        varied = model.vary(plan, index, books.settings)
        # The outlook is used twice, so that its end is not the end. Amounts count as at that end.
        kept = self._kept[-min(left, 2 * steps) :]
        lowest, highest = self._bounds(outlook, varied, left, kept, steps)
        level *= stock.retention ** len(kept)
        self._trade(books, varied, balancing, kept, lowest, highest, level, plan, index)

    def _bounds(
        self, outlook: Outlook, varied: VariantResults, left: int, kept: Floats, steps: int
    ) -> tuple[Floats, Floats]:
        """The lowest and the highest level after each step."""
        stock, fill_gain, drain_gain, _ = self._store
        lowest, highest = self._lowest[-len(kept) :], self._highest[-len(kept) :]
        if stock.due:
            lowest = np.maximum(lowest, np.resize(outlook.values_of(stock.due), len(kept)) * kept)
        if stock.target is None:
            return lowest, highest
        later, start = left - len(kept), outlook.start[stock.name]
        lowest[-1] = on_course = stock.target + (start - stock.target) * later / self._period
        if stock.daily or not stock.may_exceed:  # so no more than is easily used up in time
            used_up = 0.0
            if later:
                filled_kw, drained_kw = varied.positive_kw[0, :steps], varied.negative_kw[0, :steps]
                used_up = later * (drain_gain * drained_kw - fill_gain * filled_kw).mean() / 2
            highest[-1] = min(stock.maximum, on_course + used_up)
        return lowest, highest

    def __reduce__(self) -> tuple[Any, ...]:
        return StoreTrader, (self._plant, self._model, self._index, self._store, self._reserve)


@entry
def _list_settings(balancing: Floats, settings: Floats) -> None:
    """Balancing exactly ends a tier too, since the price changes there."""
    for step in range(len(balancing)):
        extra = balancing[step]
        for row in range(len(SETTINGS)):
            settings[row, step], extra = min(SETTINGS[row], extra), max(SETTINGS[row], extra)
        settings[len(SETTINGS), step] = extra


@entry
def _trade(
    books: _Books,
    varied: VariantResults,
    balancing: Floats,
    kept: Floats,
    lowest: Floats,
    highest: Floats,
    level: float,
    plan: Floats,
    index: int,
) -> None:
    for row in range(len(books.settings)):
        for step in range(len(plan)):
            filled = books.fill_gain * varied.positive_kw[row, step]
            books.changes[row, step] = filled - books.drain_gain * varied.negative_kw[row, step]
    _price_tiers(books, varied.costs, balancing, kept)
    take_cheapest(books.tiers, books.offers, level, lowest, highest, books.end_price)
    for step in range(len(plan)):
        plan[step, index] = _setting_for(books, step, books.tiers.drained[step] / kept[step])


@inline
def _price_tiers(books: _Books, costs: Floats, balancing: Floats, kept: Floats) -> None:
    """Fill in the tiers, from what each setting costs and changes."""
    tiers, changes, steps, held_later = books.tiers, books.changes, len(kept), 0.0
    for step in range(steps - 1, -1, -1):
        at, price = step % len(balancing), -np.inf
        tiers.drained[step] = (changes[0, at] + books.drift[at]) * kept[step]
        for tier in range(len(SETTINGS)):
            setting = books.settings[tier + 1, at]
            size = max(changes[tier + 1, at] - changes[tier, at], 0.0)
            if size > books.least:
                cost = costs[tier + 1, at] - costs[tier, at]
                price = max(price, cost / size / books.typical_price)
            net = (price - held_later / books.typical_price) / kept[step]
            if step == 0 and balancing[0] > 0.0 and setting <= balancing[0]:
                net -= books.in_hand
            tiers.added[step, tier] = size * kept[step]
            tiers.prices[step, tier] = np.rint(net * 10.0**PRICE_DIGITS) / 10.0**PRICE_DIGITS
            # Among equal prices: drain at once, store a surplus at once, buy as late as possible.
            if setting > max(balancing[at], 0.0):
                tiers.urgency[step, tier] = 3 * steps - (step + 1)
            else:
                tiers.urgency[step, tier] = step + 1 if setting > 0.0 else -(step + 1)
        held_later += books.held[at]


@inline
def _setting_for(books: _Books, step: int, change: float) -> float:
    """The setting that moves the stock so far."""
    settings, changes = books.settings, books.changes
    wanted, moved = change - changes[0, step] - books.drift[step], 0.0
    for tier in range(len(SETTINGS)):
        size = max(changes[tier + 1, step] - changes[tier, step], 0.0)
        if size > books.least:
            taken = min(max(wanted / size, 0.0), 1.0)
        else:  # a tier that adds nothing is passed while draining, not entered while filling
            taken = 1.0 if settings[tier + 1, step] <= 0.0 else 0.0
        moved += (settings[tier + 1, step] - settings[tier, step]) * taken
        wanted -= size
    return moved - 1.0
