"""What converters with one mode and with several have in common."""

from collections.abc import Iterable, Mapping
from typing import Annotated

import numpy as np
from pydantic import Field

from memg_env.model.expr import Expr
from memg_env.model.site import Site
from memg_env.parameters.field_types import Maximum, Name, Yield
from memg_env.parameters.lookup_tables import Curve
from memg_env.utils.errors import InputError, suggest

Outputs = Annotated[dict[Name, Yield], Field(min_length=1)]
Limits = Annotated[dict[Name, Maximum], Field(min_length=1)]

HIGHEST_COP = 15.0  # a higher yield is a slip, unless a carrier is not counted in kW
HIGHEST_PERCENT = 120.0  # a condensing boiler exceeds 100% of the lower heating value


def check_carriers(
    source: str, outputs: Iterable[str], **limits: Mapping[str, float] | None
) -> None:
    carriers = [source, *outputs]
    if source in carriers[1:]:
        raise InputError(f"{source!r} is the input, so it cannot be an output")
    for field, values in limits.items():
        for carrier in values or ():
            if carrier not in carriers:
                raise InputError(
                    f"{field}: {carrier!r} is neither the input nor an output; "
                    f"{suggest(carrier, carriers)}"
                )


def refuse_percentages(carrier: str, table: Iterable[Yield]) -> None:
    """In a part-load table, which is copied from a data sheet."""
    for share in table:
        if isinstance(share, float) and HIGHEST_COP < share <= HIGHEST_PERCENT:
            raise InputError(
                f"outputs.{carrier}: {share:g} looks like a percentage; write {share / 100:g}. "
                f"If it is meant, count {carrier!r} in a unit 1000 times as large"
            )


def note_high_yield(site: Site, carrier: str, share: Yield) -> None:
    if np.median(site.sources.read(share, minimum=0).values) > HIGHEST_COP:
        site.note(
            f"its yield of {carrier!r} is above {HIGHEST_COP:g} kWh per kWh, which no real unit "
            "reaches if both carriers are in kW; write 90% as 0.9"
        )


def lower_yields(site: Site, outputs: Outputs, prefix: str = "") -> dict[str, Expr]:
    for carrier, share in outputs.items():
        note_high_yield(site, carrier, share)
    return {c: site.power(share, f"{prefix}{c}_per_input") for c, share in outputs.items()}


def most_input_kw(source: str, outputs: Outputs, limits: Mapping[str, float], field: str) -> float:
    """The input at which the first of the limits is surely reached."""
    bounds = []
    for carrier, kw in limits.items():
        share = 1.0 if carrier == source else outputs.get(carrier)
        lowest = share.lowest if isinstance(share, Curve) else share
        if isinstance(lowest, float):
            bounds.append(kw / lowest)
    if not bounds:
        raise InputError(f"{field}: needs a limit on {source!r}, or on an output of known yield")
    return min(bounds)
