from typing import Annotated, Self

from pydantic import Field, model_validator

from memg_env.devices.base import Device
from memg_env.errors import InputError, suggest
from memg_env.fields import Name, NonNegative, Positive
from memg_env.model.site import Site


class Converter(Device):
    """Turns one carrier into others: output[c] = outputs[c] · input.

    `max_kw` limits the input or any of the outputs; the tightest limit binds.
    """

    type = "converter"

    input: Name
    outputs: Annotated[dict[Name, Positive], Field(min_length=1)]
    max_kw: Annotated[dict[Name, NonNegative], Field(min_length=1)]

    @model_validator(mode="after")
    def _check_carriers(self) -> Self:
        if self.input in self.outputs:
            raise InputError(f"outputs: {self.input!r} is the input, so it cannot be an output")
        carriers = [self.input, *self.outputs]
        for carrier in self.max_kw:
            if carrier not in carriers:
                raise InputError(
                    f"max_kw: {carrier!r} is neither the input nor an output; "
                    f"{suggest(carrier, carriers)}"
                )
        return self

    def lower(self, site: Site) -> None:
        shares = {self.input: -1.0, **self.outputs}
        max_input_kw = min(limit / abs(shares[carrier]) for carrier, limit in self.max_kw.items())
        site.action(site.flow("input", shares, max_kw=max_input_kw), optional=True)
