"""Unit commitment and ramps: the rules by which a unit starts, stops and changes its load."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from memg_env.model.expr import UNLIMITED, ZERO, Expr
from memg_env.model.site import Site

ACTION_ROUNDING = 1e-6  # of full load; what a float32 action may miss a threshold by


class Operation(NamedTuple):
    """How a unit runs in a step. Its headroom is `most_kw · on − load`."""

    load: Expr
    on: Expr  # 0 or 1; always 1 for a unit without a minimum load or no-load input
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
    load_name: str = "input"  # what its load is called in the episode table

    @property
    def _has_ramps(self) -> bool:
        return self.ramp_up_kw is not None or self.ramp_down_kw is not None

    @property
    def _has_memory(self) -> bool:
        """Whether a step binds later ones, so that the env cannot dispatch it step by step."""
        return bool(self.start_cost or self.min_up_hours or self.min_down_hours or self._has_ramps)

    def lower(self, site: Site, carriers: Mapping[str, Expr], price: Expr) -> Operation:
        """Declare the unit's load, which moves the `carriers` at this `price`, and its action."""
        may_overrun = self._has_memory or self.min_load_share
        terms: dict[str, Any] = {"max_kw": self.full_kw, "price": price}
        load = site.flow("requested" if may_overrun else self.load_name, carriers, **terms)
        overrun = site.flow("overrun", carriers, **terms) if may_overrun else None
        site.action(load, overrun=overrun, optional=not self._has_memory)
        most_kw = site.max_kw(load).constant  # full load, unless that means "no limit"
        load += overrun or ZERO

        on, start, stop = self._lower_status(site)
        if may_overrun or self.no_load_kw:
            site.limit("full_load", load, most_kw * on)
        if self.min_load_share:
            site.limit("min_load", self.min_load_share * self.full_kw * on, load)
        if self._has_ramps:
            self._lower_ramps(site, load, most_kw, start, stop)
        if self._has_memory:
            site.backstop(self.fuel)
        if may_overrun:
            site.report(f"{self.load_name}_kw", load)
        return Operation(load, on, most_kw)

    def _lower_status(self, site: Site) -> tuple[Expr, Expr, Expr]:
        """Whether the unit is on, starts and stops in this step.

        on = was on + start − stop
        start ≤ 1 − was on − Σ stops within the minimum down time
        stop ≤ was on − Σ starts within the minimum up time
        """
        if not self.min_load_share and not self.no_load_kw:
            return Expr.of(1), ZERO, ZERO
        burns = {self.fuel: -self.no_load_kw} if self.no_load_kw else {}
        if not self._has_memory:
            return site.flow("on", burns, max_kw=1, binary=True, reluctant=True), ZERO, ZERO
        was_on = site.stock("on", size=1, initial=float(self.initial_load_share > 0))
        up_steps, down_steps = (
            max(math.ceil(hours * site.steps_per_hour - 1e-9) - 1, 0)
            for hours in (self.min_up_hours, self.min_down_hours)
        )
        start, stop = site.symbol("start"), site.symbol("stop")
        may_start = 1 - was_on - Expr.sum(site.history("stop", stop, down_steps))
        may_stop = was_on - Expr.sum(site.history("start", start, up_steps))
        price = self.start_cost / site.step_hours
        site.flow("start", burns, max_kw=may_start, price=price, binary=True, reluctant=True)
        site.flow("stop", {c: -kw for c, kw in burns.items()}, max_kw=may_stop, binary=True)
        if burns:
            site.flow("was_on", burns, max_kw=was_on, fixed=True, unit="")
        site.update(was_on, was_on + start - stop)
        return was_on + start - stop, start, stop

    def _lower_ramps(self, site: Site, load: Expr, most_kw: float, start: Expr, stop: Expr) -> None:
        full_kw = min(self.full_kw, UNLIMITED)
        before = site.stock("load_kw", size=most_kw, initial=self.initial_load_share * full_kw)
        site.update(before, load)
        for field, change, event in (
            ("ramp_up_kw", load - before, start),
            ("ramp_down_kw", before - load, stop),
        ):
            if (ramp_kw := getattr(self, field)) is not None:
                step_kw = ramp_kw * site.step_hours
                jump_kw = max(self.min_load_share * full_kw - step_kw, 0)
                rounding = ACTION_ROUNDING * full_kw * stop if event is stop else ZERO
                site.limit(field, change, step_kw + jump_kw * event, rounding)
