"""What converters with one mode and with several have in common."""

from collections.abc import Iterable, Mapping
from typing import Annotated

from pydantic import Field

from memg_env.model.expr import Expr
from memg_env.model.site import Site
from memg_env.parameters.field_types import Maximum, Name, Yield
from memg_env.parameters.lookup_tables import Curve
from memg_env.utils.errors import InputError, suggest

Outputs = Annotated[dict[Name, Yield], Field(min_length=1)]
Limits = Annotated[dict[Name, Maximum], Field(min_length=1)]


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


def lower_yields(site: Site, outputs: Outputs, prefix: str = "") -> dict[str, Expr]:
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
