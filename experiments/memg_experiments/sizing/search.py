"""Closing the gap between the incumbent, the oracle's bill for the best sizes so far, and a bound.

The stages run until no gap is left, and large models skip some:

1. The LP relaxation without switches gives the first sizes and the first bound.
2. Cuts tighten the binaries that it violates.
3. Fix and optimise: the oracle's on/off decisions are fixed, and the sizes chosen again.
4. Bound tightening narrows the sizes' ranges, and the MILP runs with the incumbent as warm start.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from memg_baselines import SolverError
from memg_baselines.oracle.playable import PlayablePlanner
from memg_env import Plant
from memg_env.model.ledger import costs_by_device, episode_table, step_values
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats
from memg_experiments.sizing.disjunctions import violated_binaries
from memg_experiments.sizing.model import Design, SizingModel
from memg_experiments.sizing.network import state_of
from memg_experiments.sizing.ranges import (
    Ranges,
    far_ranges,
    first_ranges,
    narrowed_end,
    resized,
    widened,
)
from memg_experiments.sizing.typical_days import Year

NO_GAP, SMALL_GAP, LARGE_GAP = 1e-6, 0.01, 0.02
SMALL_GAIN = 1e-3  # of the cost, below which sizing again stops
ROUNDS = 6
STALLED_WIDTH = 0.7  # a range that keeps this share of its width was not worth narrowing
DEARER = 1000  # the factor on a penalty that the model pays on purpose
# The effort depends on the steps of all modelled episodes together.
FEW_STEPS = 350  # up to these, the MILP runs for any gap
MANY_STEPS = 3_000  # up to these, it runs for a gap above SMALL_GAP
MOST_TIGHT_STEPS = 10_000  # up to these, the relaxation may be tightened


@dataclass(frozen=True)
class Bill:
    """What given sizes cost in a year, with schedules that the env plays."""

    sizes: dict[str, float]
    costs: pd.Series  # by item
    schedules: list[dict[str, Floats]]  # each episode's flows and states
    unproven: float  # what better schedules might save, where the oracle proved no optimum
    out_of_reach: float  # the part of that which the solver saves by paying penalties on purpose

    @property
    def cost(self) -> float:
        return float(self.costs.sum())

    @property
    def scale(self) -> float:
        """What a difference in cost is measured against, even where income cancels the cost."""
        return max(abs(self.cost), 1e-3 * float(self.costs.abs().sum())) or 1.0


def yearly_bill(
    plant: Plant,
    year: Year,
    sizes: Mapping[str, float],
    peaks_kw: Sequence[Floats],
    time_limit_s: float,
    advance: Callable[[int], None],
) -> Bill:
    """The given peaks guide the oracle, but those that the schedules reach are billed."""
    assert plant.sizing is not None
    sized = resized(plant, sizes)
    network = sized.assembly.network
    for peak in year.peaks:
        network = peak.as_inputs(network)
    planner = PlayablePlanner(network)
    tables, plans = [], []
    for episode, (own, weight) in enumerate(zip(year.inputs_of(sized), year.weights, strict=True)):
        given = (
            peak.inputs(episode, weight, periods_kw, network.episode_steps)
            for peak, periods_kw in zip(year.peaks, peaks_kw, strict=True)
        )
        inputs = np.column_stack([own, *given])
        tables.append(pd.DataFrame(inputs, own.index, list(network.inputs)))
        plans.append(planner.solve(network.series(tables[-1]), time_limit_s))
        advance(1)

    owning = pd.DataFrame({name: plant.sizing.yearly_costs(name) for name in sizes})
    running = _running_costs(network, year, tables, [plan.record for plan in plans])
    costs = pd.concat([owning @ pd.Series(sizes), running]).groupby(level=0, sort=False).sum()
    gaps = year.weights * np.array([plan.cost - plan.bound for plan in plans])
    unproven = float(gaps.sum())
    out_of_reach = float(gaps @ [plan.out_of_reach is not None for plan in plans])
    schedules = []
    for plan in plans:
        states = {state_of(name): levels for name, levels in plan.stocks.items()}
        schedules.append(plan.flows | states)
    return Bill(dict(sizes), costs, schedules, unproven, out_of_reach)


def _running_costs(
    network: Network, year: Year, tables: list[pd.DataFrame], records: list[dict[str, Floats]]
) -> pd.Series:
    costs: dict[str, float] = defaultdict(float)
    values = []
    for weight, inputs, record in zip(year.weights, tables, records, strict=True):
        for item, cost in costs_by_device(network, episode_table(network, inputs, record)).items():
            costs[item] += weight * cost
        values.append(step_values(network, inputs, record))
    for peak in year.peaks:
        drawn_kw = np.array([peak.drawn_kw(network, each) for each in values])
        costs[peak.device] = float(peak.prices @ peak.billed_kw(drawn_kw))
    return pd.Series(costs)


class SizeSearch:
    """Runs when it is made, and leaves `incumbent`, `bound` and `gap`.

    After an `earlier` search, on other days, it keeps that one's sizes and only finds their bill.
    """

    def __init__(
        self,
        plant: Plant,
        year: Year,
        time_limit_s: float,
        advance: Callable[..., None] = lambda *_: None,
        earlier: "SizeSearch | None" = None,
    ) -> None:
        self._plant = plant
        self._year = year
        self._time_limit_s = time_limit_s
        self._episode_limit_s = max(time_limit_s / len(year.inputs), time_limit_s / 10)
        self._advance = advance
        self._has_fixed_sizes = earlier is not None
        self._steps = year.inputs.shape[0] * year.inputs.shape[1]
        self._bills: list[tuple[Floats, Bill]] = []
        self._needs_cuts: set[str] | None = None  # binaries without whose cuts the bound is far off
        if earlier is None:
            model, design = self._relax(first_ranges(plant))
        elif year.peaks:
            ranges = {name: (size, size) for name, size in earlier.incumbent.sizes.items()}
            self._needs_cuts = earlier._needs_cuts if self._steps <= MOST_TIGHT_STEPS else None
            model, design = self._relax(ranges, self._needs_cuts)
        else:  # nothing joins the episodes
            sizes = earlier.incumbent.sizes
            self.incumbent: Bill = yearly_bill(
                plant, year, sizes, [], self._episode_limit_s, advance
            )
            self.bound: float = self.incumbent.cost - self.incumbent.unproven
            return
        self.incumbent = self._bill(design, advance)
        self.bound = design.result.bound
        may_tighten = self._steps <= MOST_TIGHT_STEPS and not self._needs_cuts
        if self._steps <= MANY_STEPS or (self.gap > LARGE_GAP and may_tighten):
            self._tighten(model, design)
        elif self.gap > LARGE_GAP or not self._has_fixed_sizes:
            self._fix_and_optimise(model, design, self.incumbent)

    @property
    def gap(self) -> float:
        return max(self.incumbent.cost - self.bound, 0.0) / self.incumbent.scale

    def _relax(
        self, ranges: Ranges, tightened: set[str] | None = None
    ) -> tuple[SizingModel, Design]:
        """Solve the relaxation, and widen the ranges for as long as that lowers its cost."""
        model = SizingModel(self._plant, self._year, ranges, tightened)
        design = model.solve_relaxation()
        while not self._has_fixed_sizes:
            wider = widened(self._plant, model.ranges, design.sizes)
            if wider == model.ranges:
                break
            other = SizingModel(self._plant, self._year, wider, tightened)
            better = other.solve_relaxation()
            if better.result.cost >= design.result.cost - 1e-9 * abs(design.result.cost):
                break
            model, design = other, better
        return model, design

    def _tighten(self, model: SizingModel, design: Design) -> None:
        """Add cuts for the binaries that the design violates."""
        if self.gap <= NO_GAP:
            return
        tightened = violated_binaries(model.network, design.flows) | (self._needs_cuts or set())
        model, design = self._relax(model.ranges, tightened)
        if design.result.bound - self.bound > LARGE_GAP * self.incumbent.scale:
            self._needs_cuts = tightened
        # With switches, the cost may rise with a size and yet fall again far beyond its range.
        far = far_ranges(self._plant, model.ranges)
        if not self._has_fixed_sizes and far != model.ranges:
            self._fix_and_optimise(model, design, self._candidate(design))
            model, design = self._relax(far, tightened)
        self._record(model, design)
        if self._steps <= MANY_STEPS:
            self._close_gap(model, design, tightened)

    def _close_gap(self, model: SizingModel, design: Design, tightened: set[str]) -> None:
        """Narrower ranges tighten the relaxation, which narrows them again. Then the MILP runs."""
        wanted_gap = NO_GAP if self._steps <= FEW_STEPS else SMALL_GAP
        deadline = time.monotonic() + self._time_limit_s
        for _ in range(ROUNDS):
            if self.gap <= wanted_gap:
                return
            ranges = self._narrowed(model, design, deadline)
            violated = violated_binaries(model.network, design.flows)
            has_stalled = all(
                ranges[name][1] - ranges[name][0] >= STALLED_WIDTH * (high - low)
                for name, (low, high) in model.ranges.items()
            )
            if has_stalled and violated <= tightened:
                break
            tightened = tightened | violated
            model = SizingModel(self._plant, self._year, ranges, tightened)
            design = model.solve_relaxation()
            self._record(model, design)
        if self.gap > wanted_gap:
            with suppress(SolverError):  # nothing was found in time
                start = model.solve_with_decisions(self.incumbent.schedules, design)
                self._record(model, model.solve_milp(start, self._time_limit_s))

    def _narrowed(self, model: SizingModel, design: Design, deadline: float) -> Ranges:
        """The ranges outside which even the relaxed model costs more than the best bill."""
        ranges = dict(model.ranges)
        most_cost = self.incumbent.cost + 10 * NO_GAP * self.incumbent.scale
        for name, (low, high) in model.ranges.items():
            if low < high and time.monotonic() < deadline:
                cost_at = partial(model.relaxed_cost, name)
                narrow = partial(narrowed_end, cost_at, design.sizes[name], design.result.cost)
                ranges[name] = narrow(low, most_cost), narrow(high, most_cost)
        return ranges

    def _record(self, model: SizingModel, design: Design) -> None:
        """Take the design's bound, and bill its sizes unless they cannot be better."""
        self.bound = max(self.bound, design.result.bound)
        if self.incumbent.cost - design.result.cost > NO_GAP * self.incumbent.scale:
            self._fix_and_optimise(model, design, self._candidate(design))

    def _fix_and_optimise(self, model: SizingModel, design: Design, bill: Bill) -> None:
        """Size with the oracle's decisions fixed, and let it decide again, while that pays."""
        for _ in range(ROUNDS if self._steps <= MANY_STEPS else 2):
            if self.gap <= NO_GAP:
                return
            held = model.solve_with_decisions(bill.schedules, design)
            if held is None:
                return
            gain = (bill.cost - held.result.cost) / bill.scale
            if gain <= NO_GAP:
                return
            bill = self._candidate(held)
            if gain < SMALL_GAIN:
                return

    def _candidate(self, design: Design) -> Bill:
        """The design's bill, which becomes the incumbent if it is the lowest so far."""
        self._advance(0, f"closing a gap of {self.gap:.1%}")
        bill = self._bill(design, lambda _: None)
        self.incumbent = min(self.incumbent, bill, key=lambda each: each.cost)
        return bill

    def _bill(self, design: Design, advance: Callable[[int], None]) -> Bill:
        given = np.concatenate([list(design.sizes.values()), *design.peaks_kw])
        for earlier, bill in self._bills:
            if np.allclose(given, earlier, rtol=1e-9, atol=0):
                return bill
        bill = yearly_bill(
            self._plant, self._year, design.sizes, design.peaks_kw, self._episode_limit_s, advance
        )
        self._bills.append((given, bill))
        return bill


def search(
    plant: Plant,
    year: Year,
    time_limit_s: float,
    advance: Callable[..., None],
    earlier: SizeSearch | None = None,
) -> SizeSearch:
    """A model that sheds load on purpose buys too little, so a dearer penalty gets a search too."""
    found = SizeSearch(plant, year, time_limit_s, advance, earlier)
    if found.incumbent.out_of_reach and found.gap > SMALL_GAP and (earlier is None or year.peaks):
        strict = plant.replace(penalty_price=DEARER * plant.task().penalty_price)
        bill = SizeSearch(strict, year, time_limit_s, earlier=earlier).incumbent
        if bill.cost < found.incumbent.cost and not bill.costs.get(
            "penalties"
        ):  # so it is the plant's
            gap = bill.cost - found.bound
            found.incumbent = replace(bill, unproven=gap, out_of_reach=gap)
    return found
