import math
from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from memg_env.devices.base import Device
from memg_env.devices.commitment import Commitment
from memg_env.devices.conversion import (
    Limits,
    Outputs,
    check_carriers,
    lower_yields,
    most_input_kw,
    refuse_percentages,
)
from memg_env.devices.part_load import PartLoadCurve
from memg_env.model.expr import Expr
from memg_env.model.site import Site
from memg_env.parameters.field_types import (
    Count,
    Name,
    NonNegative,
    PartLoadYield,
    Positive,
    Price,
    Share,
)
from memg_env.utils.errors import InputError

Hours = Annotated[NonNegative, Field(le=168)]
LoadShares = Annotated[tuple[Positive, ...], Field(min_length=2, max_length=12)]
COMMITMENT_RULES = (
    "start_cost",
    "stop_cost",
    "min_up_hours",
    "min_down_hours",
    "max_starts_per_day",
)


class Converter(Device):
    """Turns one carrier into others: a boiler, heat pump, chiller, generator or CHP unit.

    With a minimum load, starts or minimum times, this is the unit commitment model. Its load is the
    input that it converts, in kW:

        output[c] = outputs[c] · load
        input = load + no_load_kw · on
        min_load_share · full load · on ≤ load ≤ full load · on
        −ramp_down · dt ≤ load − previous load ≤ ramp_up · dt
        cost = price · load · dt + start_cost · start + stop_cost · stop
            + running_cost_per_hour · on · dt

    With `load_shares`, its yields follow a part-load curve instead. Its load is then the power of
    the one carrier in `max_kw`. Between two points, all powers in kW are linear in each other.
    Below the first, the yields are that point's.

    The env dispatches it. If it has ramps or rules on starts and stops, the agent has an action: a
    positive one is the share of full load, a negative one is off, and at 0 the unit follows demand.
    Whatever its ramps, a unit may start at its minimum load and stop from there. It trips when its
    fuel fails.

    ## Fields
    - `input`: the carrier that it takes in.
    - `outputs`: for each carrier that it gives, the kWh out per kWh of load, as in `{"heat": 0.9}`.
      A yield may also be a column, or a curve of one, such as
      `{"series": "temperature", "points": [[-10, 2.0], [15, 4.0]]}`. With `load_shares`, it may be
      a list with a yield for each, or a curve with points such as `[-10, 2.4, 2.0]`.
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
    - `initial_load_share`: its share of full load just before the episode; 0 is off.
    - `load_shares`: the loads at which a data sheet gives the yields, as shares of `max_kw` that
      rise to 1. With None, the yields are the same at any load.
    - `initial_hours`: how long it has been on, or off, by then. It counts as one step at least.
      With None, minimum times do not keep it from starting or stopping in the first step.
    - `stop_cost`: paid for each stop, also for a trip. It needs a `min_load_share`.
    - `running_cost_per_hour`: paid for each hour that it is on, at any load.
    - `max_starts_per_day`: how often it may start in a day. None is no limit. It needs a
      `min_load_share`.
    """

    type = "converter"
    sized_fields = (
        *("max_kw", "no_load_kw", "ramp_up_kw", "ramp_down_kw"),
        *("start_cost", "stop_cost", "running_cost_per_hour"),
    )

    input: Name
    outputs: Annotated[dict[Name, PartLoadYield], Field(min_length=1)]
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
    load_shares: LoadShares | None = None
    initial_hours: Positive | None = None
    stop_cost: NonNegative = 0.0
    running_cost_per_hour: NonNegative = 0.0
    max_starts_per_day: Count | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        ramps = {"ramp_up_kw": self.ramp_up_kw, "ramp_down_kw": self.ramp_down_kw}
        check_carriers(self.input, self.outputs, max_kw=self.max_kw, **ramps)
        self._check_curve()
        for field, ramp in ramps.items():
            if self.load_shares and ramp and ramp.keys() != self.max_kw.keys():
                raise InputError(f"{field}: with load_shares, give it for the carrier of max_kw")
            if any(map(self._has_varying_yield, ramp or ())):
                raise InputError(f"{field}: give it for the input, as that output's yield varies")
        if self.no_load_kw > self.max_kw.get(self.input, self.no_load_kw):
            raise InputError("no_load_kw is above the input's max_kw")
        if min(self.max_kw.values()) == math.inf and self.min_load_share + self.initial_load_share:
            raise InputError("min_load_share and initial_load_share need a finite max_kw")
        for field in COMMITMENT_RULES if not self.min_load_share else ():
            if field in self.fields:
                raise InputError(f"{field}: needs a min_load_share, or the unit need never stop")
        if self.initial_hours and not (self.min_up_hours or self.min_down_hours):
            raise InputError("initial_hours: has no effect without min_up_hours or min_down_hours")
        if 0 < self.initial_load_share < self.min_load_share:
            raise InputError("initial_load_share must be 0, or at least min_load_share")
        if self.min_load_share and any(map(self._has_varying_yield, self.max_kw)):
            raise InputError(
                "with a min_load_share, max_kw cannot limit an output whose yield varies"
            )
        return self

    def _check_curve(self) -> None:
        shares = self.load_shares or ()
        if shares and (shares[-1] != 1 or any(low >= high for low, high in pairwise(shares))):
            raise InputError(
                f"load_shares: should rise and end at 1, as in [0.25, 0.5, 1], not {list(shares)}"
            )
        for carrier, each in self.outputs.items():
            if isinstance(each, tuple) and (len(each) != len(shares) or not shares):
                raise InputError(
                    f"outputs.{carrier}: has {len(each)} yields, for {len(shares)} load_shares"
                )
            refuse_percentages(carrier, each if isinstance(each, tuple) else ())
        if not shares:
            return
        if len(self.max_kw) > 1 or not 0 < self.size < math.inf:
            raise InputError(
                "max_kw: with load_shares, give the one rating that they are shares of"
            )
        if self.no_load_kw:
            raise InputError("no_load_kw: with load_shares, the yields already include it")

    @property
    def _plain_outputs(self) -> Outputs:
        """All of them, unless it has a part-load curve."""
        return {c: each for c, each in self.outputs.items() if not isinstance(each, tuple)}

    def _has_varying_yield(self, carrier: str) -> bool:
        """On a part-load curve, the one carrier with limits is the load itself."""
        return not self.load_shares and not isinstance(self.outputs.get(carrier, 1.0), float)

    def lower(self, site: Site) -> None:
        if self.load_shares:
            self._lower_curve(site, self.load_shares)
            return
        yields = lower_yields(site, self._plain_outputs)
        carriers = {self.input: Expr.of(-1), **yields}
        load, on, most_kw = self._commitment().lower(site, carriers, site.price(self.price))
        for carrier, share in yields.items():
            site.report(f"{carrier}_output_kw", share * load)
            capacities = [most_kw * share]
            if share.symbols and carrier in self.max_kw:
                site.limit(f"{carrier}_limit", share * load, self.max_kw[carrier])
                capacities.append(Expr.of(self.max_kw[carrier]))
            site.capacity(carrier, on, *capacities)
        site.meter(load + self.no_load_kw * on, most_kw + self.no_load_kw)

    def _lower_curve(self, site: Site, load_shares: tuple[float, ...]) -> None:
        ((rated, rating_kw),) = self.max_kw.items()
        curve = PartLoadCurve.read(
            site,
            self.input,
            self.outputs,
            rated=rated,
            load_shares=load_shares,
            min_load_share=self.min_load_share,
        )
        price = site.price(self.price)
        commitment = self._commitment("input" if rated == self.input else "output")
        operation = commitment.lower(site, curve.carriers, -price * curve.carriers[self.input])
        powers = curve.lower(site, operation, rating_kw, price)
        for carrier in self.outputs:
            site.report(f"{carrier}_output_kw", powers[carrier])
            site.capacity(carrier, operation.on, rating_kw * curve.per_kw_at_full_load(carrier))
        if rated != self.input:
            site.report("input_kw", -powers[self.input])
        site.meter(-powers[self.input], -rating_kw * curve.per_kw_at_full_load(self.input))

    def _commitment(self, load_name: str = "input") -> Commitment:
        def load_kw(field: str, limits: Limits) -> float:
            if self.load_shares:
                return min(limits.values())
            return most_input_kw(self.input, self._plain_outputs, limits, field)

        limits = {c: kw - self.no_load_kw * (c == self.input) for c, kw in self.max_kw.items()}
        return Commitment(
            fuel=self.input,
            full_kw=load_kw("max_kw", limits),
            min_load_share=self.min_load_share,
            no_load_kw=self.no_load_kw,
            ramp_up_kw=load_kw("ramp_up_kw", self.ramp_up_kw) if self.ramp_up_kw else None,
            ramp_down_kw=load_kw("ramp_down_kw", self.ramp_down_kw) if self.ramp_down_kw else None,
            start_cost=self.start_cost,
            min_up_hours=self.min_up_hours,
            min_down_hours=self.min_down_hours,
            initial_load_share=self.initial_load_share,
            load_name=load_name,
            initial_hours=self.initial_hours,
            stop_cost=self.stop_cost,
            running_cost_per_hour=self.running_cost_per_hour,
            max_starts_per_day=self.max_starts_per_day,
        )
