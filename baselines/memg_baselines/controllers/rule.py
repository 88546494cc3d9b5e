"""An operator's rules of thumb."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from memg_baselines.controllers.reserve import Reserve
from memg_baselines.controllers.self_consumption import OwnBalance
from memg_baselines.controllers.tending import Tending
from memg_baselines.controllers.trading import Tiers, cheapest_changes
from memg_baselines.optimize.ties import in_hand_price
from memg_baselines.traits import meters, peaks
from memg_env import Task
from memg_env.array_types import Floats
from memg_env.kernel.rounding import ACTION_ROUNDING
from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.simulator.reach import Reservoir, find_reservoir
from memg_env.simulator.what_if import WhatIf

SHARES = (1.0, 0.5, 0.2)
HOLD_HOURS = 4
TIERS = np.linspace(-1, 1, 7)
PEAK_SHARE = 0.8  # of the peak that is expected without the stores
EVEN_SHARE = 0.6  # likewise for zones and cars, of the peak if their demand were spread evenly
PRICE_DIGITS = 5  # of a typical price: beyond them, prices count as equal


class _Outlook(NamedTuple):
    step: int
    series: dict[str, Floats]
    levels: dict[str, float]
    balancing: Floats  # [step, action]: what stores exactly the surplus, or covers the deficit

    def values_of(self, formula: Expr) -> Floats:
        return np.zeros(len(self.balancing)) + formula.evaluate(self.series)


class Rule:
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
        self._task = task
        self._reserve = Reserve(task)
        self._tending = Tending(task.network, self._reserve.outage_chance)
        network = self._network = self._tending.pooled
        self._typical_price = task.network.typical_price
        self._negligible_cost = 1e-5 * task.network.cost_floor
        self._in_hand = in_hand_price(task.network) / task.network.typical_price
        self._what_if = WhatIf(network)
        self._peaks = [stock.name for stock in peaks(network)]
        # With the meters standing still, a step's cost does not depend on the steps before.
        still = [stock.name for stock in meters(network)]
        self._one_by_one = WhatIf(_frozen(network, still)) if still else self._what_if
        self._balance = OwnBalance(network)
        self._start = task.network.initial_levels
        own = network.actions[: len(network.actions) - len(self._tending.pools)]
        self._reservoirs = [find_reservoir(network, action) for action in own]
        self._entries = [task.action_names.index(action.name) for action in own]

    def act(self, observation: ArrayLike) -> Floats:
        """The action for one env's `observation`. Pass an episode's observations in order."""
        network, situation = self._network, self._task.decode(observation)
        steps = min(network.day_steps, network.episode_steps - situation.step)
        ahead = slice(situation.step, situation.step + steps)
        series = situation.outlook | {name: at[ahead] for name, at in network.timetables.items()}
        levels = self._task.network.observed(situation.stocks)
        if situation.step == 0:
            self._start = levels
        self._tending.expect(series, levels, steps)
        series |= self._tending.series
        self._what_if.expect(series, levels)
        plan = np.zeros((steps, len(network.actions)))
        for index, reservoir in enumerate(self._reservoirs):
            if reservoir is None:
                self._choose_setting(plan, index)
        if pools := self._tending.series:
            even = {name: np.full(steps, kw.mean()) for name, kw in pools.items()}
            self._tending.plan(
                self._one_by_one, self._aims(series | even, levels, plan, EVEN_SHARE), plan
            )
            series |= self._tending.series
        self._one_by_one.expect(series, self._aims(series, levels, plan, PEAK_SHARE))
        outlook = _Outlook(
            situation.step, series, levels, self._balance.actions(series, levels, steps)
        )
        for index, reservoir in enumerate(self._reservoirs):
            if reservoir is not None:
                self._trade(plan, index, reservoir, outlook)
        if not self._tending.pools:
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
        self._what_if.expect(series, levels)
        self._what_if.cost(plan)
        return levels | {n: max(levels[n], share * self._what_if.kw(n).max()) for n in self._peaks}

    def _choose_setting(self, plan: Floats, index: int) -> None:
        network, cost = self._network, self._what_if.cost
        shares = SHARES + (-1.0,) * network.actions[index].is_two_sided
        best_cost, best = cost(plan) - self._negligible_cost, plan[:, index].copy()
        for share, steps in product(shares, (1, HOLD_HOURS * network.steps_per_hour)):
            plan[:, index] = share * (np.arange(len(plan)) < steps)
            if (tried := cost(plan)) < best_cost:
                best_cost, best = tried - self._negligible_cost, plan[:, index].copy()
        plan[:, index] = best
        if best[0]:  # what pays over several steps need not pay in this one
            plan[0, index] = 0
            plan[0, index] = best[0] * (cost(plan) > best_cost + 2 * self._negligible_cost)

    def _trade(self, plan: Floats, index: int, store: Reservoir, outlook: _Outlook) -> None:
        network, stock = self._network, store.stock
        period = network.day_steps if stock.daily else network.episode_steps
        left = period - outlook.step % period
        plan, balancing = plan[:left], outlook.balancing[:left, index]
        drift, due = (outlook.values_of(each)[:left] for each in (store.drift, stock.due))
        # Balancing exactly ends a tier too, since the price changes there.
        settings = np.sort([*(np.full(len(plan), tier) for tier in TIERS), balancing], axis=0)
        costs, changes = self._try(plan, index, store, settings)
        sizes = np.maximum(np.diff(changes, axis=0), 0)
        least = 1e-6 * network.magnitudes[stock.name]

        # The outlook is used twice, so that its end is not the end. Amounts count as at that end.
        steps = np.arange(min(left, 2 * len(plan))) % len(plan)
        kept = stock.retention ** np.arange(len(steps))[::-1]
        prices = np.diff(costs, axis=0) / np.maximum(sizes, least) / self._typical_price
        prices = np.maximum.accumulate(np.where(sizes > least, prices, -np.inf), axis=0)
        drain = network.actions[index].flows[1], store.drain_gain
        usable = outlook.levels[stock.name] - stock.minimum
        held = self._reserve.worth(self._one_by_one, outlook.series, plan, index, drain, usable)[
            steps
        ]
        prices = (prices[:, steps] - (held.sum() - held.cumsum()) / self._typical_price) / kept
        prices[:, 0] -= self._in_hand * (settings[1:, 0] <= balancing[0]) * (balancing[0] > 0)
        tiers = Tiers(
            drained=(changes[0] + drift)[steps] * kept,
            added=sizes[:, steps] * kept,
            prices=prices.round(PRICE_DIGITS),
            urgency=_urgency(settings[1:, steps], balancing[steps]),
        )
        level = outlook.levels[stock.name] * stock.retention ** len(steps)
        far = 2 * (sizes.sum() + np.abs(drift).sum()) + abs(level) + abs(stock.target or 0.0)
        lowest = np.maximum(max(stock.minimum, -far), due[steps] if stock.due else -far) * kept
        highest = min(stock.maximum, far) * kept
        if stock.target is not None:
            later = left - len(steps)
            on_course = stock.target + (self._start[stock.name] - stock.target) * later / period
            lowest[-1] = on_course
            if not stock.may_exceed:  # so no more than is easily used up in time
                highest[-1] = min(highest[-1], on_course - later * changes[0].mean() / 2)
        end_price = round(stock.end_price / self._typical_price, PRICE_DIGITS)
        chosen = cheapest_changes(tiers, level, lowest, highest, end_price) / kept

        wanted = chosen[: len(plan)] - changes[0] - drift
        taken = ((wanted - sizes.cumsum(axis=0) + sizes) / np.maximum(sizes, least)).clip(0, 1)
        # A tier that adds nothing is passed while draining, and not entered while filling.
        taken = np.where(sizes > least, taken, settings[1:] <= 0)
        plan[:, index] = (np.diff(settings, axis=0) * taken).sum(axis=0) - 1

    def _try(
        self, plan: Floats, index: int, store: Reservoir, settings: Floats
    ) -> tuple[Floats, Floats]:
        """Each step's cost under each row of settings, and how far that moves the stock."""
        fill, drain = self._network.actions[index].flows
        costs, changes = np.empty((2, *settings.shape))
        for tier, setting in enumerate(settings):
            plan[:, index] = setting
            self._one_by_one.cost(plan)
            costs[tier] = self._one_by_one.step_costs
            filled_kw, drained_kw = self._one_by_one.kw(fill), self._one_by_one.kw(drain)
            changes[tier] = store.fill_gain * filled_kw - store.drain_gain * drained_kw
        return costs, changes


def _urgency(settings: Floats, balancing: Floats) -> Floats:
    """Among equal prices, drain at once, store a surplus at once, and buy as late as possible."""
    order = np.arange(1.0, len(balancing) + 1)
    is_bought = settings > balancing.clip(min=0)
    return np.where(is_bought, 3 * len(order) - order, np.where(settings > 0, order, -order))


def _frozen(network: Network, names: list[str]) -> Network:
    still = {name: replace(network.stocks[name], update=Expr.symbol(name)) for name in names}
    return replace(network, stocks={**network.stocks, **still})
