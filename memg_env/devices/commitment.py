"""Unit commitment and ramps: the rules by which a unit starts, stops and changes its load."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from memg_env.devices.outages import availability, outages_of
from memg_env.model.expr import UNLIMITED, ZERO, Expr
from memg_env.model.primitives import ASKED, Following, Hold
from memg_env.model.site import Site

ACTION_ROUNDING = 1e-6  # of full load; what a float32 action may miss a threshold by
SHORT_OF_FUEL = 1 - 1e-4  # a unit with less than this share of the fuel that it needs may trip
STEEP = 1e6  # the slope of a formula that stands for a step function
TRACE = 1e-9  # scales a reserve that only says whether the unit stays on


class Operation(NamedTuple):
    """How a unit runs in a step. Its headroom is `most_kw · on − load`."""

    load: Expr
    on: Expr  # 0 or 1; a unit that has no on/off decision is on whenever it is available
    most_kw: float  # full load; a finite number, even if the unit has no limit


@dataclass(frozen=True)
class Commitment:
    """A unit's operating rules. All powers are in kW of its load; see `Converter`."""

    fuel: str
    full_kw: float
    min_load_share: float
    no_load_kw: float
    ramp_up_kw: float | None
    ramp_down_kw: float | None
    start_cost: float
    min_up_hours: float
    min_down_hours: float
    initial_load_share: float
    stop_cost: float
    running_cost_per_hour: float
    max_starts_per_day: int | None
    initial_hours: float | None
    load_name: str = "input"  # what its load is called in the episode table

    @property
    def least_kw(self) -> float:
        return self.min_load_share * min(self.full_kw, UNLIMITED)

    @property
    def has_ramps(self) -> bool:
        return self.ramp_up_kw is not None or self.ramp_down_kw is not None

    @property
    def has_status(self) -> bool:
        """Whether it matters if the unit is on."""
        return bool(self.min_load_share or self.no_load_kw or self.running_cost_per_hour)

    @property
    def has_memory(self) -> bool:
        """Whether a step binds later ones, so that the agent has a say."""
        rules = self.start_cost, self.stop_cost, self.min_up_hours, self.min_down_hours
        return any(rules) or self.has_ramps or self.max_starts_per_day is not None

    def lower(self, site: Site, carriers: Mapping[str, Expr], price: Expr) -> Operation:
        """Declare the unit's load, which moves the `carriers` at this `price`, and its action."""
        may_overrun = self.has_memory or self.min_load_share
        terms: dict[str, Any] = {"max_kw": self.full_kw, "price": price}
        requested = site.flow("requested" if may_overrun else self.load_name, carriers, **terms)
        overrun = site.flow("overrun", carriers, **terms) if may_overrun else None
        site.action(requested, overrun=overrun, optional=not self.has_memory)
        most_kw = site.max_kw(requested).constant  # full load, unless that means "no limit"
        load = requested + (overrun or ZERO)

        if self.has_memory:
            on = _RulesOverTime(self, site, carriers, requested, load, most_kw).on
        elif self.has_status:
            burns = {self.fuel: -self.no_load_kw} if self.no_load_kw else {}
            on = site.flow("on", burns, max_kw=availability(site), binary=True, reluctant=True)
            site.describe(holds=_min_load_holds(self, load, on))
        else:
            on = availability(site)
        if may_overrun or self.has_status:
            site.limit("full_load", load, most_kw * on)
        if self.min_load_share:
            site.limit("min_load", self.least_kw * on, load)
        if self.running_cost_per_hour:
            site.charge("running", self.running_cost_per_hour * on)
        if may_overrun:
            site.report(f"{self.load_name}_kw", load)
        return Operation(load, on, most_kw)


def _min_load_holds(unit: Commitment, load: Expr, on: Expr) -> list[Hold]:
    above_minimum = load - unit.least_kw + unit.least_kw * (1 - on) * 2
    holds = [Hold("min_load", 1, above_minimum), Hold("min_load", -1, ASKED - unit.least_kw)]
    return holds if unit.least_kw else []


class _RulesOverTime:
    """The three-binary formulation with the turn-on and turn-off inequalities of Rajan and Takriti.

        on = was on + start − stop
        start ≤ 1 − was on − Σ stops within the minimum down time
        stop ≤ was on − Σ starts within the minimum up time
        load − previous load ≤ ramp up · on + jump · start
        previous load − load ≤ ramp down · was on + jump · stop

    A trip lifts the minimum up time and the ramp down. Whether one can happen depends on the other
    devices, so those two rules are written last.
    """

    def __init__(
        self,
        unit: Commitment,
        site: Site,
        carriers: Mapping[str, Expr],
        requested: Expr,
        load: Expr,
        most_kw: float,
    ) -> None:
        self._unit, self._site, self._carriers = unit, site, carriers
        self._requested, self._load, self._most_kw = requested, load, most_kw
        self._outages = outages_of(site)
        self._was_on, self._start, self._stop, self._before = Expr.of(1), ZERO, ZERO, ZERO
        self._recent_starts: list[Expr] = []
        self._recent_stops: list[Expr] = []
        self._starts_left: Expr | None = None  # after this step, if it does not start
        self._holds: list[Hold] = []
        self.on = self._lower_status() if unit.has_status else availability(site)
        if unit.has_ramps:
            initial_kw = unit.initial_load_share * min(unit.full_kw, UNLIMITED)
            self._before = site.stock("load_kw", size=most_kw, initial=initial_kw)
            site.update(self._before, load)
        if unit.ramp_up_kw is not None:
            room = self._ramp(unit.ramp_up_kw, self.on if self._start else 1, self._start)
            site.limit("ramp_up_kw", load - self._before, room)
            self._holds.append(Hold("ramp_up", -1, room + self._before - load + self._while_off))
        if unit.max_starts_per_day is not None:
            self._count_starts(unit.max_starts_per_day)
        ramp_hours = most_kw / unit.ramp_up_kw if unit.ramp_up_kw else 0.0
        site.lags(max(math.ceil((unit.min_down_hours + ramp_hours) * site.steps_per_hour) - 1, 0))
        self._declare_ready(stays_on=False)
        site.finally_(self._finish)

    @property
    def _ramp_up_steps(self) -> int:
        """The steps in which it still falls short of full load, when it rises from 0."""
        step_kw = (self._unit.ramp_up_kw or math.inf) * self._site.step_hours
        return max(math.ceil(min(self._most_kw / step_kw, self._site.day_steps) - 1e-9) - 1, 0)

    @property
    def _first_kw(self) -> float:
        """Its highest load in the step of a start."""
        step_kw = (self._unit.ramp_up_kw or math.inf) * self._site.step_hours
        return min(max(step_kw, self._unit.least_kw), self._most_kw)

    def _declare_ready(self, stays_on: bool) -> None:
        """Two units must not both stop by counting on each other.

        So a running one counts only for those that come after it: if they need it, it `stays_on`.
        """
        if not (self._recent_stops or self._ramp_up_steps or self._starts_left):
            return
        may_start = 1 - self._was_on - Expr.sum(self._recent_stops)
        kw = ZERO if self._starts_left else self._first_kw * may_start
        if stays_on:
            kw += self._most_kw * self._was_on
        elif not (self._recent_stops or self._starts_left):
            kw += self._first_kw * self._was_on
        self._site.ready(self._requested, kw)

    @property
    def _while_off(self) -> Expr:
        """Added to a hold's margin, it keeps that from applying to a unit that is off."""
        return self._most_kw * (1 - self.on)

    def _lower_status(self) -> Expr:
        unit, site = self._unit, self._site
        is_on = unit.initial_load_share > 0
        self._was_on = was_on = site.stock("on", size=1, initial=float(is_on))
        self._start, self._stop = start, stop = site.symbol("start"), site.symbol("stop")
        self._recent_stops = self._history("stop", stop, unit.min_down_hours, is_latest=not is_on)
        stops = Expr.sum(self._recent_stops)
        self._recent_starts = self._history("start", start, unit.min_up_hours, is_latest=is_on)
        self._switching_flow("start", 1, unit.start_cost, 1 - was_on - stops)
        if unit.no_load_kw:
            site.flow("was_on", {unit.fuel: -unit.no_load_kw}, max_kw=was_on, fixed=True, unit="")
        on = was_on + start - stop
        site.update(was_on, on)
        if self._outages:
            site.limit("available", on, availability(site))
        if stops:
            self._holds.append(Hold("min_down", -1, 1 - stops))
        return on

    def _switching_flow(self, name: str, sign: int, cost: float, allowed: Expr) -> None:
        unit, site = self._unit, self._site
        burns = {unit.fuel: -sign * unit.no_load_kw} if unit.no_load_kw else {}
        price = cost / site.step_hours
        site.flow(name, burns, max_kw=allowed, price=price, binary=True, reluctant=sign > 0)

    def _history(self, name: str, event: Expr, hours: float, is_latest: bool) -> list[Expr]:
        """Whether the event happened in each earlier step that a minimum time reaches from."""
        site, initial_hours = self._site, self._unit.initial_hours

        def steps(hours: float) -> int:
            return math.ceil(hours * site.steps_per_hour - 1e-9)

        ago = 0
        if is_latest and initial_hours is not None:
            ago = max(steps(hours) - steps(hours - initial_hours), 1)
        return site.history(name, event, max(steps(hours) - 1, 0), last_ago=ago)

    def _count_starts(self, most: int) -> None:
        site = self._site
        left = site.stock("starts_left", size=max(most, 1), initial=most)
        goes_on = site.timetable("goes_on", np.arange(site.day_steps, 0, -1) > 1)
        site.update(left, goes_on * (left - self._start) + (1 - goes_on) * most)
        self._starts_left = left + (1 - goes_on) * most
        site.limit("max_starts", self._start, left)
        self._holds.append(Hold("max_starts", -1, left + self._was_on))

    def _ramp(self, kw_per_hour: float, running: Expr | float, event: Expr) -> Expr:
        """The largest change in a step. A start or stop may always jump the minimum load."""
        step_kw = min(kw_per_hour * self._site.step_hours, self._most_kw)
        return step_kw * Expr.of(running) + max(self._unit.least_kw - step_kw, 0) * event

    def _finish(self) -> None:
        unit, site = self._unit, self._site
        may_be_held_on = bool(self._recent_starts) or unit.ramp_down_kw is not None
        trip = self._lower_trip() if may_be_held_on else ZERO
        if unit.has_status:
            self._lower_stop(trip)
        if unit.ramp_down_kw is not None:
            room = self._ramp(unit.ramp_down_kw, self._was_on, self._stop) + self._most_kw * trip
            rounding = ACTION_ROUNDING * self._most_kw * self._stop
            site.limit("ramp_down_kw", self._before - self._load, room, rounding)
            self._holds.insert(0, Hold("ramp_down", 1, room + self._load - self._before))
        if may_be_held_on:
            site.backstop(unit.fuel)
        start, stop = (event.name if event else None for event in (self._start, self._stop))
        holds = [*self._holds, *_min_load_holds(unit, self._load, self.on)]
        following = Following(self._safe_loads(), start, stop, self._reserves(), unit.least_kw)
        site.describe(following=following, holds=holds)
        self._declare_ready(stays_on=True)

    def _lower_trip(self) -> Expr:
        """A unit may trip in its own outage, or when its fuel fails or runs short."""
        unit, site = self._unit, self._site
        per_kw = -self._carriers[unit.fuel].constant or 1.0
        ramps_down = unit.ramp_down_kw is not None
        most_kw = per_kw * (self._most_kw if ramps_down else unit.least_kw) + unit.no_load_kw
        fuel = site.fuel_supply(unit.fuel, most_kw)
        outages = Expr.sum(self._outages) + (fuel.outages if fuel else ZERO)
        supply_kw = fuel.bought_kw + fuel.stored_kw if fuel else Expr.of(most_kw)
        may_run_short = bool(supply_kw.symbols) or supply_kw.constant < most_kw
        if not (outages or may_run_short):
            return ZERO
        allowed = 1 if may_run_short else outages
        trip = site.flow("trip", {}, max_kw=allowed, binary=True, reluctant=True)
        if fuel and may_run_short:
            needed_kw = per_kw * self._before + unit.no_load_kw if ramps_down else Expr.of(most_kw)
            stored_kw = fuel.stored_kw - fuel.most_stored_kw * (1 - trip)
            excused_kw = (site.highest(fuel.bought_kw) + fuel.most_stored_kw) * outages
            at_hand_kw = fuel.bought_kw * trip + stored_kw
            site.limit("trip_cause", at_hand_kw, SHORT_OF_FUEL * needed_kw + excused_kw)
        if unit.has_status:
            site.limit("trip_stops", trip, self._stop)
        return trip

    def _lower_stop(self, trip: Expr) -> None:
        """A trip cancels the latest start, which then binds the unit no more."""
        site, starts = self._site, self._recent_starts
        if starts:
            self._holds.insert(0, Hold("min_up", 1, 1 - Expr.sum(starts) + self._above_minimum))
        may_stop = self._was_on - Expr.sum(starts)
        if not (trip and starts):
            self._switching_flow("stop", -1, self._unit.stop_cost, may_stop)
            return
        self._switching_flow("stop", -1, self._unit.stop_cost, self._was_on)
        cancelled = [
            site.flow(f"start_{ago}_cancelled", {}, max_kw=start, binary=True, reluctant=True)
            for ago, start in enumerate(starts, start=1)
        ]
        for older, start, cancel in zip(starts[1:], starts, cancelled, strict=False):
            site.update(older, start - cancel)
        site.limit("cancelled", Expr.sum(cancelled), trip)
        site.limit("min_up", self._stop, may_stop + Expr.sum(cancelled))

    @property
    def _above_minimum(self) -> Expr:
        return (self._load - self._unit.least_kw * self.on) / (self._most_kw or 1.0)

    def _safe_loads(self) -> tuple[Expr, ...]:
        """Left idle, it runs for economy only as far as it will have takers for what that forces.

        A start forces its minimum load for the minimum up time, and a load forces its ramp down.
        """
        unit, site = self._unit, self._site
        step_kw = (unit.ramp_down_kw or math.inf) * site.step_hours
        ramp_steps = math.ceil(min(self._most_kw / step_kw, site.day_steps)) - 1
        steps = max(len(self._recent_starts), ramp_steps)
        forced_kw = self._most_kw - step_kw if ramp_steps > 0 else 0.0
        limits = [Expr.of(self._most_kw)]
        for carrier, share in self._carriers.items() if steps > 0 else ():
            if carrier == unit.fuel:
                continue
            per_kw = site.highest(share)
            claimed_kw = per_kw * max(forced_kw, unit.least_kw)
            for taken_kw in site.assured_demand(carrier, steps, claimed_kw):
                safe_kw = taken_kw / per_kw
                if ramp_steps > 0:
                    limits.append(safe_kw + step_kw)
                if self._recent_starts:
                    once_on = abs(safe_kw.constant) + 2 * self._most_kw
                    spare_kw = safe_kw - (1 - 1e-4) * unit.least_kw + once_on * self._was_on
                    limits.append(STEEP * spare_kw)
        return tuple(limits)

    def _reserves(self) -> tuple[Expr, ...]:
        """Left idle, it keeps up the load from which it can meet what no other source could.

        It stays on if it may be missed in its down time, or with no start left, within a day. And
        it stays within its ramp of what may be asked of it.
        """
        unit, site, far_kw = self._unit, self._site, STEEP * self._most_kw
        was_off, ramp_steps = 1 - self._was_on, self._ramp_up_steps
        pauses = [(len(self._recent_stops) + ramp_steps, was_off)] if self._recent_stops else []
        if self._starts_left:
            pauses.append((site.day_steps - 1, was_off + self._starts_left))
        reserves = []
        for steps, is_safe in pauses:
            excused_kw = far_kw * is_safe + ACTION_ROUNDING * self._most_kw
            reserves += [TRACE * (kw - excused_kw) for kw in self._uncovered_loads(steps)]
        step_kw = (unit.ramp_up_kw or 0.0) * site.step_hours
        for steps in np.unique(np.geomspace(1, ramp_steps, 6).round()) if ramp_steps else ():
            reach_kw = steps * step_kw + (self._first_kw - step_kw) * was_off
            reserves += [kw - reach_kw for kw in self._uncovered_loads(int(steps))]
        return tuple(reserves)

    def _uncovered_loads(self, steps: int) -> list[Expr]:
        site, outputs = self._site, self._carriers.keys() - {self._unit.fuel}
        yields = {
            c: float(np.mean(site.on_training_days(self._carriers[c]))) for c in sorted(outputs)
        }
        return [
            kw / per_kw
            for carrier, per_kw in yields.items()
            if per_kw > 0
            for kw in site.uncovered_demand(carrier, self._requested, steps)
        ]
