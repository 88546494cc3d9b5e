from itertools import combinations
from typing import Annotated, Self

from pydantic import Field, StrictBool, model_validator

from memg_env.devices.base import Device
from memg_env.devices.conversion import Limits, Outputs, check_carriers, lower_yields, most_input_kw
from memg_env.model.expr import Expr
from memg_env.model.site import Site
from memg_env.parameters.field_types import Name


class Multimode(Device):
    """A converter with several sets of outputs. The env dispatches it.

        output[c] = Σₘ modes[m][c] · (the input in mode m)

    ## Fields
    - `input`: the carrier that it takes in.
    - `modes`: two to eight modes by name, each with outputs like a `Converter`'s, in kWh per kWh of
      input: `{"heating": {"heat": 3.5}, "cooling": {"cooling": 3.0}}`.
    - `max_kw`: limits by carrier, on the input or any output.
    - `exclusive`: whether it runs in one mode at a time, as a reversible heat pump does. Otherwise
      it blends them, as a CHP unit does between its lowest and its highest ratio of heat to power.
    """

    type = "multimode"
    sized_fields = ("max_kw",)

    input: Name
    modes: Annotated[dict[Name, Outputs], Field(min_length=2, max_length=8)]
    max_kw: Limits
    exclusive: StrictBool = True

    @model_validator(mode="after")
    def _check_carriers(self) -> Self:
        outputs = {carrier: None for outputs in self.modes.values() for carrier in outputs}
        check_carriers(self.input, outputs, max_kw=self.max_kw)
        return self

    def lower(self, site: Site) -> None:
        flows = []
        powers: dict[str, list[Expr]] = {}
        for mode, outputs in self.modes.items():
            yields = lower_yields(site, outputs, f"{mode}_")
            full_kw = most_input_kw(self.input, outputs, self.max_kw, f"max_kw, for {mode}")
            flows.append(site.flow(mode, {self.input: -1, **yields}, max_kw=full_kw))
            site.action(flows[-1], optional=True, name=mode)
            for carrier, share in {self.input: Expr.of(1), **yields}.items():
                powers.setdefault(carrier, []).append(share * flows[-1])
        names = {flow.name for flow in flows}
        for carrier, parts in powers.items():
            total = Expr.sum(parts)
            if carrier != self.input:
                site.report(f"{carrier}_output_kw", total)
            varies = total.symbols - names
            is_shared = len(parts) > 1 and not self.exclusive
            if carrier in self.max_kw and (varies or is_shared):
                site.limit(f"{carrier}_limit", total, self.max_kw[carrier])
        if self.exclusive:
            for first, second in combinations(flows, 2):
                site.switch(second, first)  # so the env tries the earlier mode first
        site.meter(Expr.sum(flows), Expr.sum(map(site.max_kw, flows)))
