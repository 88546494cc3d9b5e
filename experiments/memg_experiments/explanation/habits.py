"""Habits: one device that errs in one direction at the same hours of the day, again and again."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from memg_baselines.milp.problem import Mask
from memg_env.model.network import Network
from memg_env.model.primitives import Role
from memg_env.utils.array_types import Floats
from memg_env.utils.text import decimals_for
from memg_experiments.explanation.attribution import ROUNDING, Driven, level_stocks
from memg_experiments.explanation.reduced_costs import Record

HOURS = 24
WORTH_AN_HOUR = 0.25  # of the costliest hour's loss; an hour with less does not widen a habit
SLIGHT = 0.01  # of a habit's mean loss in a step; a step with less does not count towards its days
AT_LIMIT = 0.02  # of a store's range, within which it is empty or full


class Exchange(NamedTuple):
    """One way in which a device moves one carrier."""

    carrier: str
    is_supply: bool
    is_demand: bool  # whether it changes a load

    def words(self, is_more: bool) -> str:
        amount = f"{'more' if is_more else 'less'} {self.carrier.rpartition('.')[2]}"
        if self.is_demand:
            return (
                f"takes {amount} off the load" if self.is_supply else f"adds {amount} to the load"
            )
        return f"supplies {amount}" if self.is_supply else f"draws {amount}"


Error = tuple[Exchange, bool] | None  # and whether it is above the optimum's; None if none differs


@dataclass(frozen=True)
class Habit:
    """A device's losses of one kind, at some hours of the day.

    ## Fields
    - `device`: its name.
    - `first_hour`: when the hours begin, on the wall clock.
    - `last_hour`: when they end. It is lower than `first_hour` if they span midnight.
    - `days`: on how many days it loses so.
    - `cost`: that part of the gap.
    - `yardstick_cost`: what `mpc` loses in the same way at the same hours; None if it did not play.
    - `sentence`: all this in words.
    """

    device: str
    first_hour: int
    last_hour: int
    days: int
    cost: float
    yardstick_cost: float | None
    sentence: str


class Comparison:
    """A controller's steps beside the optimum's. Each record has the series too."""

    def __init__(
        self,
        network: Network,
        driven: Mapping[str, Driven],
        clock: pd.DatetimeIndex,
        played: Record,
        optimum: Record,
        losses: Mapping[str, Floats],
    ) -> None:
        self._network, self._driven, self._played, self._optimum = network, driven, played, optimum
        self._clock, self._hour, self._losses = clock, clock.hour.to_numpy(), losses
        self._errors = {name: self._errors_of(each) for name, each in driven.items()}

    def habits(self, yardstick: "Comparison | None", currency: str, count: int) -> list[Habit]:
        """The costliest, of which no two share a loss."""
        found = [
            (cost, device, error, hours)
            for device, errors in self._errors.items()
            for error, steps in errors.items()
            for cost, hours in _stretches(
                np.bincount(self._hour, self._losses[device] * steps, HOURS).astype(float), count
            )
        ]
        found.sort(key=lambda each: -each[0])
        least = max(SLIGHT * sum(each[0] for each in found), 1e-3 * self._network.cost_floor)
        return [
            self._habit(*each[1:], yardstick, currency) for each in found[:count] if each[0] > least
        ]

    def _kw(self, device: Driven, values: Record) -> dict[Exchange, Floats]:
        """Its powers, without the fuel of what it converts."""
        powers: dict[Exchange, Floats] = {}
        for flow in (flow for flow in device.flows if not flow.fixed):
            for carrier, share in flow.carriers.items():
                fed = share.evaluate(values) * values[flow.name]
                key = Exchange(
                    carrier, max(share.terms.values(), default=0) > 0, flow.role is Role.DEMAND
                )
                powers[key] = powers.get(key, 0.0) + np.abs(fed)
        supplied = {key.carrier for key in powers if key.is_supply}
        return {key: kw for key, kw in powers.items() if key.carrier in supplied or not supplied}

    def _errors_of(self, device: Driven) -> dict[Error, Mask]:
        """Each step goes by the power that differs most."""
        played, best = self._kw(device, self._played), self._kw(device, self._optimum)
        errors: list[Error] = [None]
        sizes = [np.full(len(self._hour), ROUNDING * self._network.typical_kw)]
        for exchange, kw in played.items():
            errors += [(exchange, True), (exchange, False)]
            sizes += [kw - best[exchange], best[exchange] - kw]
        largest = np.argmax(sizes, axis=0)
        return {error: largest == place for place, error in enumerate(errors)}

    def _steps(self, device: str, error: Error, hours: range) -> Mask:
        steps: Mask = self._errors[device][error] & (
            (self._hour - hours.start) % HOURS < len(hours)
        )
        return steps

    def _cost(self, device: str, error: Error, hours: range) -> float:
        if device not in self._errors:
            return 0.0
        return float(self._losses[device][self._steps(device, error, hours)].sum())

    def _habit(
        self, device: str, error: Error, hours: range, yardstick: "Comparison | None", currency: str
    ) -> Habit:
        losses = self._losses[device] * self._steps(device, error, hours)
        steps = losses > SLIGHT * losses[losses > 0].mean()
        # Its days begin with its hours, so that a night counts once.
        dates = (self._clock - pd.Timedelta(hours=hours.start)).to_numpy().astype("M8[D]")
        days = len(np.unique(dates[steps]))
        first, last = hours.start, (hours.stop - 1) % HOURS + 1
        when = (
            "around the clock" if len(hours) == HOURS else f"between {first:02}:00 and {last:02}:00"
        )
        when += f" on {days:,} day{'s' * (days != 1)}"
        if error is None:
            deed = f"{device} is set otherwise than in the optimum {when}."
        else:
            exchange, is_more = error
            played, best = (
                self._kw(self._driven[device], values)[exchange][steps].mean()
                for values in (self._played, self._optimum)
            )
            form = decimals_for([played, best])
            deed = (
                f"{device} {exchange.words(is_more)} than in the optimum {when}, "
                f"{played:{form}} kW against {best:{form}} on average."
            )
        cost = self._cost(device, error, hours)
        beside = yardstick._cost(device, error, hours) if yardstick else None
        form = decimals_for([cost])
        money = f"That costs {cost:{form}} {currency}".rstrip()
        money += "." if beside is None else f"; mpc loses {beside:{form}} in this way."
        level = self._level_after(device, np.isin(dates, dates[steps]), error, hours, days)
        sentence = " ".join(filter(None, [deed, level, money]))
        return Habit(device, first, last, days, cost, beside, sentence)

    def _level_after(
        self, device: str, on_days: Mask, error: Error, hours: range, days: int
    ) -> str:
        """When the store is most often empty or full on these days, if that is on most of them."""
        stocks = level_stocks(self._network, device, self._driven[device].actions)
        if error is None or len(stocks) != 1 or not stocks[0].has_capacity:
            return ""
        (stock,), (exchange, is_more) = stocks, error
        is_drained = exchange.is_supply == is_more
        limit, near = (
            (stock.minimum if is_drained else stock.maximum),
            stock.maximum - stock.minimum,
        )
        is_at, is_optimum_at = (
            np.abs(values[stock.name] - limit) <= AT_LIMIT * near
            for values in (self._played, self._optimum)
        )
        ends = self._clock + pd.Timedelta(hours=self._network.step_hours)
        steps = on_days & is_at & ~is_optimum_at & (ends.minute == 0)
        since = (self._hour[steps] - hours.start) % HOURS
        counts = np.bincount(since, minlength=HOURS)
        counts[: len(hours) - 1] = 0  # only what follows the habit
        if 2 * counts.max() <= days:
            return ""
        soonest = int(np.argmax(counts >= 0.9 * counts.max()))
        hour, count = (hours.start + soonest) % HOURS + 1, counts[soonest]
        often = "It" if count >= days else f"On {count:,} of them it"
        state = "empty" if is_drained else "full"
        return f"{often} is then {state} at {hour:02}:00, when the optimum's is not."


def _stretches(losses: Floats, count: int) -> Iterator[tuple[float, range]]:
    """Separate stretches of the clock that hold most of the 24 hours' losses, each with its own."""
    is_free = np.ones(HOURS, bool)
    for _ in range(count):
        if (highest := losses.max(where=is_free, initial=0)) <= 0:
            return
        worth = np.tile(np.where(is_free, losses - WORTH_AN_HOUR * highest, -np.inf), 2)
        sums = np.array([worth[first : first + HOURS].cumsum() for first in range(HOURS)])
        first, further = divmod(int(sums.argmax()), HOURS)
        first *= further + 1 < HOURS
        hours = range(first, first + further + 1)
        own = np.array(hours) % HOURS
        is_free[own] = False
        yield float(losses[own].sum()), hours
