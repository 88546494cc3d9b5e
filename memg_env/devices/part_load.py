"""Part-load curves: a converter's powers as a piecewise-linear function of its load.

This is the convex combination model. Each point k of the curve has a weight w_k, in kW of rating:

    Σ w_k = rating · on        Σ share_k · w_k = load        power[c] = Σ p_k[c] · w_k

Only two neighbouring weights may be positive: they are a special ordered set of type 2, written as
switches. Without those, an LP has the curve's convex hull. So it branches only where it has left
the curve: in a stretch that is not convex, or where waste is welcome.

The load moves each carrier at the best of the points' yields, and a weight takes away what its
point loses against that. So no weight looks like a source of anything.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from memg_env.devices.commitment import Operation
from memg_env.devices.conversion import note_high_yield
from memg_env.model.expr import ZERO, Expr
from memg_env.model.site import Site
from memg_env.model.sources import Series
from memg_env.parameters.field_types import PartLoadYield, Yield
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

STRAIGHT = 1e-12  # a smaller bend or loss, relative to the powers, is rounding


class _Point(NamedTuple):
    share: float  # of the rating
    losses: dict[str, Expr]  # by carrier, per kW of its weight


@dataclass(frozen=True)
class PartLoadCurve:
    """A data sheet on one plant's series. The load is the power of the rated carrier."""

    source: str
    carriers: dict[str, Expr]  # the kW into each carrier per kW of load, at the best yields
    points: list[_Point]

    @staticmethod
    def read(
        site: Site,
        source: str,
        outputs: Mapping[str, PartLoadYield],
        *,
        rated: str,
        load_shares: Sequence[float],
        min_load_share: float,
    ) -> "PartLoadCurve":
        yields = {
            carrier: each if isinstance(each, tuple) else (each,) * len(load_shares)
            for carrier, each in {source: 1.0, **outputs}.items()
        }
        tables = {carrier: _table(site, each) for carrier, each in yields.items()}
        for carrier in outputs:
            note_high_yield(site, carrier, yields[carrier][-1])
        powers = _powers(tables, source, rated, load_shares)
        shares = np.array([min_load_share, *(s for s in load_shares if s > min_load_share)])
        powers = {c: _interpolated(shares, load_shares, kw) for c, kw in powers.items()}
        varying = {c for c, each in yields.items() if not all(isinstance(y, float) for y in each)}
        if not varying:
            bends = _bends(shares, list(powers.values()))
            shares, powers = shares[bends], {c: kw[bends] for c, kw in powers.items()}

        def formula(carrier: str, name: str, values: Floats) -> Expr:
            if carrier == rated or varying.isdisjoint((carrier, rated)):
                return Expr.of(float(values[0]))
            published = tables[carrier].published and tables[rated].published
            return site.derived(f"{carrier}_{name}", Series(values, published))

        carriers, points = {}, [_Point(share, {}) for share in shares.tolist()]
        running = np.flatnonzero(shares)
        for carrier, kw in powers.items():
            sign = -1 if carrier == source else 1
            best = (sign * kw[running] / shares[running, None]).max(axis=0)
            carriers[carrier] = sign * formula(carrier, "per_load", sign * best)
            for k in running:
                loss = best * shares[k] - sign * kw[k]
                loss = np.where(loss < STRAIGHT * kw[k], 0.0, loss)
                if lost := formula(carrier, f"loss_{k}", loss):
                    points[k].losses[carrier] = lost
        return PartLoadCurve(source, carriers, points)

    def per_kw_at_full_load(self, carrier: str) -> Expr:
        return self.carriers[carrier] - self.points[-1].losses.get(carrier, ZERO)

    def lower(
        self, site: Site, operation: Operation, rating_kw: float, price: Expr
    ) -> dict[str, Expr]:
        """Declare the weights. Returns the kW that the unit puts into each carrier."""
        load, on = operation.load, operation.on
        powers = {carrier: share * load for carrier, share in self.carriers.items()}
        weights = []
        for k, (_, losses) in enumerate(self.points):
            taken = {carrier: -loss for carrier, loss in losses.items()}
            burnt = losses.get(self.source, ZERO)
            weights.append(site.flow(f"point_{k}", taken, max_kw=rating_kw, price=price * burnt))
            for carrier, share in taken.items():
                powers[carrier] += share * weights[k]
        mixed = (point.share * weight for point, weight in zip(self.points, weights, strict=True))
        site.equate("weights", Expr.sum(weights), rating_kw * on)
        site.equate("curve", Expr.sum(mixed), load)
        site.implies(rating_kw * on - load, load - self.points[0].share * rating_kw * on)
        for first, second in combinations(range(len(weights)), 2):
            if second > first + 1:
                site.switch(weights[first], weights[second])
        return powers


def _table(site: Site, yields: Sequence[Yield]) -> Series:
    """Its values are [point, row]."""
    read = [site.sources.read(each, minimum=0) for each in yields]
    return Series(np.array([each.values for each in read]), all(each.published for each in read))


def _powers(
    tables: Mapping[str, Series], source: str, rated: str, load_shares: Sequence[float]
) -> dict[str, Floats]:
    """For each carrier, [point, row]: its kW per kW of rating."""
    if (tables[rated].values == 0).any():
        raise InputError(f"outputs.{rated}: a yield is 0; then give max_kw for {source!r}")
    taken = np.array(load_shares)[:, None] / tables[rated].values
    for k in np.flatnonzero((np.diff(taken, axis=0) <= 0).any(axis=1)).tolist():
        raise InputError(
            f"outputs.{rated}: with these yields it takes no more {source} at a load of "
            f"{load_shares[k + 1]:g} than at {load_shares[k]:g}; they must follow load_shares"
        )
    return {carrier: taken * table.values for carrier, table in tables.items()}


def _interpolated(shares: Floats, load_shares: Sequence[float], kw: Floats) -> Floats:
    """[share, row]: linear between the points, and from the origin to the first."""
    units = np.eye(len(load_shares) + 1)[1:]
    return np.array([np.interp(shares, [0, *load_shares], unit) for unit in units]).T @ kw


def _bends(shares: Floats, powers: Sequence[Floats]) -> list[int]:
    """The points that do not lie on a straight line between their neighbours."""
    kw = np.array([each[:, 0] for each in powers])
    bent = np.abs(np.diff(np.diff(kw) / np.diff(shares))) > STRAIGHT * kw[:, -1:]
    return sorted({0, *(np.flatnonzero(bent.any(axis=0)) + 1).tolist(), len(shares) - 1})
