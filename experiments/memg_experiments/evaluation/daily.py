"""Costs by day and by kind, and their sums over weeks, months and an interval's samples."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_baselines.episode import LEAST_SAVING
from memg_env import DemandCharge, EnergyCharge, FixedCharge, Plant, Supply
from memg_env.data.runs import BillingPeriod, longest_days
from memg_env.model.ledger import SERIES, penalty_causes
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats
from memg_experiments.evaluation.job import EvaluationSet

PARTS = ("bill", "other_costs", "penalties", "end_cost")  # they add up to the cost
# The columns of a day. The last is the part of the bill that is settled over several days.
BILL, OTHER, PENALTIES, END, PENALTY_KWH, PERIODIC = range(6)
COLUMNS = 6
UTILITY = Supply, DemandCharge, EnergyCharge, FixedCharge
FREQUENCIES = {"month": "M", "week": "W", "day": "D"}

BLOCKS = 12  # into which an interval cuts the days of runs


def itemise(
    plant: Plant, network: Network, table: pd.DataFrame, first_steps: NDArray[np.intp]
) -> tuple[Floats, dict[str, float]]:
    """An episode's [day, column], and its penalties by cause."""
    by_day = np.add.reduceat(table.to_numpy(), first_steps)
    daily, causes = np.zeros((len(by_day), COLUMNS)), defaultdict[str, float](float)
    devices, penalties = plant.all_devices, penalty_causes(network)
    for name, amounts in zip(table.columns, by_day.T, strict=True):
        if name == "penalty_kwh":
            daily[:, PENALTY_KWH] = amounts
        if not name.endswith("_cost") or name.startswith(SERIES):
            continue
        item = name.removesuffix("_cost")
        device = devices.get(item.rpartition(".")[0])
        if item in penalties:
            daily[:, PENALTIES] += amounts
            causes[penalties[item]] += float(amounts.sum())
        elif item.endswith(".end"):
            daily[:, END] += amounts
        else:
            daily[:, BILL if isinstance(device, UTILITY) else OTHER] += amounts
            if device and longest_days(device.billing_period or 1) > 1:
                daily[:, PERIODIC] += amounts
    return daily, {cause: cost for cause, cost in causes.items() if cost}


def costs_of(daily: Floats) -> Floats:
    return daily[..., : len(PARTS)].sum(axis=-1)


def by_period(
    eval_set: EvaluationSet, names: list[str], daily: Floats, period: str
) -> pd.DataFrame:
    """A row for each controller and calendar period. `daily` is [controller, day, column]."""
    calendar = eval_set.calendar
    firsts = pd.DatetimeIndex(calendar.dates).to_period(FREQUENCIES[period]).start_time
    places, starts = pd.factorize(firsts, sort=True)
    sums = np.zeros((len(names), len(starts), COLUMNS))
    np.add.at(sums.swapaxes(0, 1), places, daily.swapaxes(0, 1))
    costs = costs_of(sums)
    savings = costs[0] - costs
    can_save = savings[-1] > LEAST_SAVING * np.abs(costs).max(axis=0)
    columns = {
        "controller": np.repeat(names, len(starts)),
        "plant": eval_set.plant.name,
        "start": np.tile(starts, len(names)),
        "days": np.tile(np.bincount(places, calendar.lengths), len(names)),
        "cost": costs.ravel(),
        **{part: sums[..., column].ravel() for column, part in enumerate(PARTS)},
        "penalty_kwh": sums[..., PENALTY_KWH].ravel(),
        "saving": savings.ravel(),
        "score": (savings / np.where(can_save, savings[-1], np.nan)).ravel(),
    }
    return pd.DataFrame(columns)


class Samples(NamedTuple):
    """The stretches of time whose spread gives a score its interval."""

    costs: Floats  # [controller, sample]
    dates: NDArray[np.datetime64]  # of their first days
    # Samples that lie this far apart correlate as neighbouring episodes do. For sums over n days,
    # of which only the edges are alike, that is about √n.
    spacing_days: float
    # Under charges that are settled over several days: each controller's total of those, of which
    # `costs` has an even share on each day; and the billing periods as samples of the whole cost.
    periodic: Floats | None = None
    periods: "Samples | None" = None

    @property
    def billing_periods(self) -> int:
        return len(self.periods.dates) if self.periods else 0


def samples_of_runs(eval_set: EvaluationSet, daily: Floats) -> Samples:
    """Blocks of days, so long that what a store carries over their edges counts for little."""
    calendar, costs = eval_set.calendar, costs_of(daily)

    def cut(costs: Floats, period: BillingPeriod) -> Samples:
        firsts = _first_days(eval_set, period)
        sums = np.add.reduceat(costs, firsts, axis=1)
        return Samples(sums, calendar.dates[firsts], np.sqrt(eval_set.total_days / len(firsts)))

    days = max(round(eval_set.total_days / BLOCKS), 1)
    if longest_days(eval_set.billing_period) == 1:
        return cut(costs, days)
    periodic = daily[..., PERIODIC].sum(axis=1)
    even = costs - daily[..., PERIODIC] + np.outer(periodic, calendar.lengths / eval_set.total_days)
    return cut(even, days)._replace(periodic=periodic, periods=cut(costs, eval_set.billing_period))


def _first_days(eval_set: EvaluationSet, period: BillingPeriod) -> NDArray[np.intp]:
    """Where each period begins. Under half a period at a run's edge joins its neighbour."""
    firsts, offset, half = [], 0, longest_days(period) / 2
    for days in eval_set.days.values():
        before = np.cumsum(days.lengths) - days.lengths
        if isinstance(period, int):
            numbers = np.arange(len(before)) // period
        else:
            numbers = days.dates.astype(f"M8[{period[0].upper()}]").astype(int)
        is_new = np.diff(numbers, prepend=numbers[0]) > 0
        is_inner = is_new & (before >= half) & (days.lengths.sum() - before >= half)
        firsts += [offset, *(offset + np.flatnonzero(is_inner))]
        offset += len(before)
    return np.array(firsts)
