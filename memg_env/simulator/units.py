"""The step's LP with every column and row measured in kW, so that one tolerance suits them all.

An on/off decision then counts as the power that it switches. Its coefficients stay near 1 whether
the unit has 5 kW or 500 MW, and the LP of a larger plant is the same LP with larger bounds.
"""

from collections.abc import Container, Iterable, Mapping

from memg_env.model.expr import Expr
from memg_env.model.network import Network

Row = tuple[dict[str, Expr], Expr]  # each column's coefficient, and the terms without a column

NEAR = 10.0  # a flow that only keeps accounts stays in its own unit, if that is this near to a kW


def column_units(
    network: Network, rows: Iterable[Expr], columns: Container[str]
) -> dict[str, float]:
    """How many kW one of its own units counts as, for each column that is not a power."""
    units: dict[str, float] = {}
    for row in rows:
        sizes = {name: network.magnitude_of(share) for name, share in row.split(columns)[0].items()}
        powers = {n for n in sizes if network.flows[n].carriers and not network.flows[n].binary}
        for name in sizes.keys() - powers if powers else ():
            unit = sizes[name] / max(sizes[power] for power in powers)
            units[name] = max(units.get(name, 0.0), unit)
    binaries = [name for name, flow in network.flows.items() if flow.binary]
    units = {n: unit for n, unit in units.items() if n in binaries or not 1 / NEAR < unit < NEAR}
    return dict.fromkeys(binaries, network.largest_kw) | units


def in_units(formula: Expr, units: Mapping[str, float]) -> Expr:
    """The same formula, for columns that are counted in kW."""
    terms = dict(formula.terms)
    for factors in terms:
        for factor in factors:
            terms[factors] /= units.get(factor, 1.0)
    return Expr(terms)


def normalised(network: Network, margin: Expr, columns: Container[str]) -> Expr:
    """The same condition, with 1 as its largest coefficient."""
    shares, _ = margin.split(columns)
    return margin / max(map(network.magnitude_of, shares.values()), default=1.0)
