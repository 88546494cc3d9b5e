"""A store's power and efficiency as functions of its level."""

from itertools import pairwise
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from memg_env.model.expr import ZERO, Expr
from memg_env.model.site import Site
from memg_env.parameters.field_types import Efficiency, Share
from memg_env.utils.errors import InputError

STRAIGHT = 1e-9  # of the store's power: a smaller bend in a curve is rounding

Points = tuple[tuple[float, float], ...]


def _rising(points: Points) -> Points:
    for (level, _), (later, _) in pairwise(points):
        if later <= level:
            raise InputError(f"the levels must rise, but {later:g} follows {level:g}")
    return points


_ORDERED = Field(min_length=1, max_length=10), AfterValidator(_rising)
Taper = Annotated[tuple[tuple[Share, Share], ...], *_ORDERED]
Bands = Annotated[tuple[tuple[Share, Efficiency], ...], *_ORDERED]


def power_limits(taper: Points, max_kw: float, lowest_kwh: float, highest_kwh: float) -> Points:
    """A taper as pairs of kWh and kW, from the store's lowest level to its highest."""
    shares, powers = np.array(taper).T
    corners = (shares * highest_kwh).clip(lowest_kwh, highest_kwh).tolist()
    levels = sorted({lowest_kwh, *corners, highest_kwh})
    return tuple(
        (kwh, max_kw * float(np.interp(kwh / highest_kwh, shares, powers))) for kwh in levels
    )


def without_overtaking(limits: Points, retention: float, kwh_per_kw: float) -> Points:
    """Lower them until no step gets further than it could from a level that lies ahead of it.

    A long step would otherwise jump a steep taper. The level that a step can reach is then monotone
    in the level that it starts from, so the viable levels stay an interval. `kwh_per_kw` is what a
    step adds to the level; it is negative for discharge.
    """
    sign = 1 if kwh_per_kw > 0 else -1
    reach = [(kwh, sign * (retention * kwh + kwh_per_kw * kw)) for kwh, kw in limits][::-sign]
    envelope = reach[:1]
    for (ahead, farther), (kwh, reached) in pairwise(reach):
        least = envelope[-1][1]
        if reached < least < farther:
            envelope.append((kwh + (ahead - kwh) * (least - reached) / (farther - reached), least))
        envelope.append((kwh, min(reached, least)))
    lowered = ((kwh, (sign * reached - retention * kwh) / kwh_per_kw) for kwh, reached in envelope)
    return tuple(sorted({kwh: max(kw, 0.0) for kwh, kw in lowered}.items()))


def lower_taper(site: Site, name: str, flow: Expr, level: Expr, limits: Points) -> None:
    """flow ≤ limits(level), as a concave function plus a hinge for each convex corner.

    The concave part is the least of its lines. Only a hinge needs a binary.
    """
    (lowest, first_kw), (highest, _) = limits[0], limits[-1]
    least_bend = STRAIGHT * max(kw for _, kw in limits) / (highest - lowest)
    slopes = [(later - kw) / (end - kwh) for (kwh, kw), (end, later) in pairwise(limits)]
    lines, hinges = [first_kw + slopes[0] * (level - lowest)], ZERO
    for k, (before, after) in enumerate(pairwise(slopes), start=1):
        corner, bend = limits[k][0], after - before
        if bend < -least_bend:
            lines.append(lines[-1] + bend * (level - corner))
        elif bend > least_bend:
            span = lowest - corner, highest - corner
            hinges += bend * _hinge(site, f"{name}_{k}", level - corner, *span, is_exact=False)
    for k, line in enumerate(lines):
        if hinges:
            site.limit(f"{name}_taper_{k}", flow, line + hinges)
        else:
            site.cap(flow, line, name=f"taper_{k}")


def further_loss_kw(
    site: Site,
    bands: Points,
    level: Expr,
    span_kwh: tuple[float, float],
    added_kwh: Expr,
    taken_kwh: Expr,
    efficiencies: tuple[float, float],
) -> Expr:
    """What the `bands` lose besides, as a step adds to this `level` or takes from it.

    Each kWh has the efficiency of the band that it passes through, whatever the step's length.
    """
    lowest, highest = span_kwh
    loss_kwh, before = ZERO, 1.0
    for k, (share, factor) in enumerate(bands):
        edge = share * highest
        added, taken = (added_kwh, taken_kwh) if edge <= lowest else (ZERO, ZERO)  # above the edge
        if lowest < edge < highest:
            span = lowest - edge, highest - edge
            began = _hinge(site, f"band_{k}_before", level - edge, *span)
            ended = _hinge(site, f"band_{k}_after", level + added_kwh - taken_kwh - edge, *span)
            added = site.flow(f"band_{k}_added", {}, max_kw=highest - edge, unit="kwh")
            taken = added - (ended - began)
            site.limit(f"band_{k}_charging", added, added_kwh)
            site.limit(f"band_{k}_discharging", taken, taken_kwh)
            site.limit(f"band_{k}_taken", ZERO, taken)
        loss_kwh += (1 / factor - 1 / before) / efficiencies[0] * added
        loss_kwh += (before - factor) * efficiencies[1] * taken
        before = factor
    return loss_kwh / site.step_hours


def _hinge(
    site: Site, name: str, kwh: Expr, lowest: float, highest: float, is_exact: bool = True
) -> Expr:
    """max(kwh, 0), by a big-M binary. Unless it `is_exact`, it may be less."""
    above = site.flow(f"{name}_above", {}, max_kw=highest, unit="kwh")
    is_above = site.flow(f"{name}_is_above", {}, max_kw=1, binary=True)
    site.limit(f"{name}_if_above", above, highest * is_above)
    site.limit(f"{name}_at_most", above, kwh - lowest * (1 - is_above))
    if is_exact:
        site.limit(f"{name}_at_least", kwh, above)
    return above
