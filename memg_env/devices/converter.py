import math
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from memg_env.devices.base import Device
from memg_env.devices.conversion import Limits, Outputs, check_carriers, lower_yields, most_input_kw
from memg_env.model.expr import UNLIMITED, ZERO, Expr
from memg_env.model.site import Site
from memg_env.parameters.field_types import Name, NonNegative, Price, Share
from memg_env.utils.errors import InputError

Hours = Annotated[NonNegative, Field(le=168)]
ACTION_ROUNDING = 1e-6  # of full load; what a float32 action may miss a threshold by


class Converter(Device):
    """Turns one carrier into others: a boiler, heat pump, chiller, generator or CHP unit.

    With a minimum load, starts or minimum times, this is the unit commitment model. Its load is the
    input that it converts, in kW:

        output[c] = outputs[c] · load
        input = load + no_load_kw · on
        min_load_share · full load · on ≤ load ≤ full load · on
        −ramp_down · dt ≤ load − previous load ≤ ramp_up · dt
        cost = price · load · dt + start_cost · start

    The env dispatches it, unless it has ramps, a start cost or minimum times. The agent drives such
    a unit, and a positive action is the share of full load. Whatever its ramps, a unit may start at
    its minimum load and stop from there.

    ## Fields
    - `input`: the carrier that it takes in.
    - `outputs`: for each carrier that it gives, the kWh out per kWh of load, as in `{"heat": 0.9}`.
      A yield may also be a column, or a curve of one, such as
      `{"series": "temperature", "points": [[-10, 2.0], [15, 4.0]]}`.
    - `max_kw`: limits by carrier, on the input or any output, as in `{"heat": 90}`. The tightest is
      full load. At least one must be on a carrier whose yield is not a column.
    - `price`: paid for each kWh of load, besides what the input costs. A number, a column or a
      time-of-use table.
    - `min_load_share`: it is either off, or runs at this share of full load or more.
    - `no_load_kw`: input that it burns whenever it is on, for no output.
    - `ramp_up_kw`: by carrier, the largest rise within an hour. None is no limit.
    - `ramp_down_kw`: by carrier, the largest fall within an hour. None is no limit.
    - `start_cost`: paid for each start. It needs a `min_load_share`.
    - `min_up_hours`: how long it stays on after a start. It needs a `min_load_share`.
    - `min_down_hours`: how long it stays off after a stop. It needs a `min_load_share`.
    - `initial_load_share`: its share of full load just before the episode; 0 is off. Minimum times
      do not keep it from starting or stopping in the first step.
    """

    type = "converter"
    sized_fields = ("max_kw", "no_load_kw", "ramp_up_kw", "ramp_down_kw", "start_cost")

    input: Name
    outputs: Outputs
    max_kw: Limits
    price: Price = 0.0
    min_load_share: Share = 0.0
    no_load_kw: NonNegative = 0.0
    ramp_up_kw: Limits | None = None
    ramp_down_kw: Limits | None = None
    start_cost: NonNegative = 0.0
    min_up_hours: Hours = 0.0
    min_down_hours: Hours = 0.0
    initial_load_share: Share = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        ramps = {"ramp_up_kw": self.ramp_up_kw, "ramp_down_kw": self.ramp_down_kw}
        check_carriers(self.input, self.outputs, max_kw=self.max_kw, **ramps)
        for field, ramp in ramps.items():
            if any(map(self._has_varying_yield, ramp or ())):
                raise InputError(f"{field}: give it for the input, as that output's yield varies")
        if self.no_load_kw > self.max_kw.get(self.input, self.no_load_kw):
            raise InputError("no_load_kw is above the input's max_kw")
        if min(self.max_kw.values()) == math.inf and self.min_load_share + self.initial_load_share:
            raise InputError("min_load_share and initial_load_share need a finite max_kw")
        if self._is_committed and not self.min_load_share:
            raise InputError("start_cost, min_up_hours and min_down_hours need a min_load_share")
        if 0 < self.initial_load_share < self.min_load_share:
            raise InputError("initial_load_share must be 0, or at least min_load_share")
        if self.min_load_share and any(map(self._has_varying_yield, self.max_kw)):
            raise InputError(
                "with a min_load_share, max_kw cannot limit an output whose yield varies"
            )
        return self

    def _has_varying_yield(self, carrier: str) -> bool:
        return not isinstance(self.outputs.get(carrier, 1.0), float)

    @property
    def _is_committed(self) -> bool:
        return bool(self.start_cost or self.min_up_hours or self.min_down_hours)

    @property
    def _has_memory(self) -> bool:
        """Whether a step binds later ones, so that the env cannot dispatch it step by step."""
        return bool(self._is_committed or self.ramp_up_kw or self.ramp_down_kw)

    def lower(self, site: Site) -> None:
        limits = {c: kw - self.no_load_kw * (c == self.input) for c, kw in self.max_kw.items()}
        full_kw = most_input_kw(self.input, self.outputs, limits, "max_kw")
        yields = lower_yields(site, self.outputs)
        carriers = {self.input: Expr.of(-1), **yields}
        price = site.price(self.price)
        may_overrun = self._has_memory or self.min_load_share
        terms: dict[str, Any] = {"max_kw": full_kw, "price": price}
        load = site.flow("requested" if may_overrun else "input", carriers, **terms)
        overrun = site.flow("overrun", carriers, **terms) if may_overrun else None
        site.action(load, overrun=overrun, optional=not self._has_memory)
        most_kw = site.max_kw(load).constant  # full load, unless that means "no limit"
        load += overrun or ZERO

        on, start, stop = self._lower_commitment(site)
        if may_overrun or self.no_load_kw:
            site.limit("full_load", load, most_kw * on)
        if self.min_load_share:
            site.limit("min_load", self.min_load_share * full_kw * on, load)
        if self.ramp_up_kw or self.ramp_down_kw:
            self._lower_ramps(site, load, min(full_kw, UNLIMITED), most_kw, start, stop)
        if self._has_memory:
            site.backstop(self.input)
        for carrier, share in yields.items():
            site.report(f"{carrier}_output_kw", share * load)
            if share.symbols and carrier in self.max_kw:
                site.limit(f"{carrier}_limit", share * load, self.max_kw[carrier])
        if may_overrun:
            site.report("input_kw", load)
        site.meter(load + self.no_load_kw * on, most_kw + self.no_load_kw)

    def _lower_commitment(self, site: Site) -> tuple[Expr, Expr, Expr]:
        """Unit commitment: whether the unit is on, starts and stops in this step.

        on = was on + start − stop
        start ≤ 1 − was on − Σ stops within the minimum down time
        stop ≤ was on − Σ starts within the minimum up time
        """
        if not self.min_load_share and not self.no_load_kw:
            return Expr.of(1), ZERO, ZERO
        burns = {self.input: -self.no_load_kw} if self.no_load_kw else {}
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

    def _lower_ramps(
        self, site: Site, load: Expr, full_kw: float, most_kw: float, start: Expr, stop: Expr
    ) -> None:
        before = site.stock("load_kw", size=most_kw, initial=self.initial_load_share * full_kw)
        site.update(before, load)
        for field, change, event in (
            ("ramp_up_kw", load - before, start),
            ("ramp_down_kw", before - load, stop),
        ):
            if ramp := getattr(self, field):
                step_kw = most_input_kw(self.input, self.outputs, ramp, field) * site.step_hours
                jump_kw = max(self.min_load_share * full_kw - step_kw, 0)
                rounding = ACTION_ROUNDING * full_kw * stop if event is stop else ZERO
                site.limit(field, change, step_kw + jump_kw * event, rounding)
