"""Filling a stock in its cheapest hours, and draining it in its dearest.

It starts from draining as far as it can. Each step then offers *lots*, which add to the stock at a
price: first to drain less, and then to fill. Whenever the stock would be too low, it takes the
cheapest lots so far; whenever it could be too high, it gives up the dearest. With rising prices in
each step, that is the exact solution of single-item lot sizing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_baselines.heuristics.merit_order import MeritOrder
from memg_env.kernel.jit import entry, inline, specialise
from memg_env.utils.array_types import Floats


class Way(NamedTuple):
    """The flow that fills a stock, or the one that drains it."""

    order: MeritOrder  # of its carrier
    draw: float  # kW from that carrier, per kW of the flow
    gain: float  # the change of the stock in a step, per kW; its sign is left out
    max_kw: Floats  # [step]
    price: Floats  # [step]: its own, per kWh


class Course(NamedTuple):
    """What a stock must do. Its prices are for a unit of it, divided by the hours of a step."""

    level: float
    retention: float
    drift: Floats  # [step of the outlook]
    lowest: Floats  # after each step; these may go on beyond the outlook, which then repeats
    highest: Floats
    trust: float  # the share of each later step's rungs that it counts on
    markups: Floats  # on what each step adds
    end_level: float
    end_prices: tuple[float, float]  # of a unit below that level, and above


class _Lots(NamedTuple):
    amounts: Floats  # [step, lot], scaled to what `remains`
    prices: Floats
    remains: Floats  # [step]: of a unit, after the last step
    changes: Floats  # [step]: of the stock, scaled likewise
    queue: NDArray[np.int64]


Trade = tuple[float, float, float]  # the two flows' kW in the first step, and a unit's worth
_compiled: list[Callable[..., Trade]] = []


def trade(fill: Way, drain: Way, course: Course) -> Trade:
    """Book the cheapest plan in the merit orders."""
    steps, each = len(course.lowest), fill.order.prices.shape[1] + drain.order.prices.shape[1]
    by_lot, by_step = np.empty((2, steps, each)), np.empty((2, steps))
    lots = _Lots(by_lot[0], by_lot[1], by_step[0], by_step[1], np.empty(steps * each, np.int64))
    if not _compiled:  # numba would take longer to check the types than to run
        _compiled.append(specialise(_trade, fill, drain, course, lots))
    return _compiled[0](fill, drain, course, lots)


@entry
def _trade(fill: Way, drain: Way, course: Course, lots: _Lots) -> Trade:
    steps, outlook, rungs = len(course.lowest), len(fill.max_kw), drain.order.prices.shape[1]
    for step in range(steps):
        amounts, prices, at = lots.amounts[step], lots.prices[step], step % outlook
        trust = course.trust if step else 1.0
        _list_lots(drain, at, -1.0, trust, amounts[:rungs][::-1], prices[:rungs][::-1])
        _list_lots(fill, at, 1.0, trust, amounts[rungs:], prices[rungs:])
        _make_rising(amounts, prices, rungs)
        remains = lots.remains[step] = max(course.retention ** (steps - 1 - step), 1e-9)
        lots.changes[step] = course.drift[at] * remains
        for lot in range(len(amounts)):
            amounts[lot] *= remains
            lots.changes[step] -= amounts[lot] * (lot < rungs)
            prices[lot] = (prices[lot] + course.markups[step]) / remains
    worth = _take_cheapest(lots, course) * lots.remains[0]

    fill_kw = drain_kw = 0.0
    for step in range(min(steps, outlook) - 1, -1, -1):
        moved = lots.changes[step] / lots.remains[step] - course.drift[step]
        fill_kw, drain_kw = max(moved, 0.0) / fill.gain, max(-moved, 0.0) / drain.gain
        fill.order.booked_kw[step] += fill.draw * fill_kw
        drain.order.booked_kw[step] += drain.draw * drain_kw
    return fill_kw, drain_kw, worth


@inline
def _list_lots(
    side: Way, step: int, sign: float, trust: float, amounts: Floats, prices: Floats
) -> None:
    """From 0 kW up: how far each rung moves the stock, and what a unit of that costs or earns."""
    edges_kw, booked_kw = side.order.edges_kw[step], side.order.booked_kw[step]
    for lot in range(len(amounts)):
        rung = lot if side.draw > 0 else len(amounts) - 1 - lot
        one = min(max(trust * (edges_kw[rung] - booked_kw) / side.draw, 0.0), side.max_kw[step])
        other = min(
            max(trust * (edges_kw[rung + 1] - booked_kw) / side.draw, 0.0), side.max_kw[step]
        )
        is_real = abs(other - one) * abs(side.draw) > 1e-7 * (edges_kw[-1] - edges_kw[0])
        amounts[lot] = abs(other - one) * side.gain * is_real
        price = side.draw * side.order.prices[step, rung] + side.price[step]
        prices[lot] = sign * price / side.gain


@inline
def _make_rising(amounts: Floats, prices: Floats, first_fill: int) -> None:
    """A lot is no better than those on the way to it from 0 kW."""
    price = np.inf
    for lot in range(first_fill - 1, -1, -1):
        prices[lot] = price = min(price, prices[lot]) if amounts[lot] else price
    price = -np.inf
    for lot in range(len(amounts)):
        prices[lot] = price = max(price, prices[lot]) if amounts[lot] else price


@inline
def _take_cheapest(lots: _Lots, course: Course) -> float:
    """Move what is taken into `changes`. Returns the most that it pays in the next half day."""
    (steps, each), queue = lots.amounts.shape, lots.queue
    amounts, prices = lots.amounts.flat, lots.prices.flat
    level, offered = course.level * course.retention * lots.remains[0], 0.0
    worth = 0.0
    first = end = 0  # `queue[first:end]` has the open lots, cheapest first
    for step in range(steps):
        level += lots.changes[step]
        for lot in range(step * each, (step + 1) * each):
            if amounts[lot] > 0.0:
                place = end
                while place > first and prices[queue[place - 1]] > prices[lot]:
                    queue[place] = queue[place - 1]
                    place -= 1
                queue[place], end, offered = lot, end + 1, offered + amounts[lot]

        highest = course.highest[step] * lots.remains[step]
        missing = min(course.lowest[step] * lots.remains[step], highest) - level
        while missing > 0.0 and first < end:
            lot = queue[first]
            taken = min(amounts[lot], missing)
            lots.changes[lot // each] += taken
            amounts[lot] -= taken
            level, offered, missing = level + taken, offered - taken, missing - taken
            first += amounts[lot] == 0.0
            worth = max(worth, prices[lot] * (lot < each * len(course.drift) // 2))

        excess = level + offered - highest
        while excess > 0.0 and first < end:
            lot = queue[end - 1]
            closed = min(amounts[lot], excess)
            amounts[lot] -= closed
            offered, excess = offered - closed, excess - closed
            end -= amounts[lot] == 0.0

    for lot in queue[first:end]:
        taken = amounts[lot] * (prices[lot] <= course.end_prices[1])
        if prices[lot] <= course.end_prices[0]:
            taken = max(taken, min(amounts[lot], course.end_level - level))
        lots.changes[lot // each] += taken
        level += taken
    return worth
