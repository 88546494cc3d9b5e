"""Polynomials in named symbols: the language in which devices state their equations."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

UNLIMITED = 1e30  # takes the place of infinity, so that zero times it is zero


def is_unlimited(value: float) -> bool:
    """Also after some yield or share has been applied to it."""
    return abs(value) > 1e-9 * UNLIMITED


@dataclass(frozen=True)
class Expr:
    """A sum of terms, each a number times some symbols.

    A symbol names an input series, a stock (at the start of the step) or a flow.
    """

    terms: Mapping[tuple[str, ...], float]

    @staticmethod
    def symbol(name: str) -> Expr:
        return Expr({(name,): 1.0})

    @staticmethod
    def of(value: Expr | float) -> Expr:
        if isinstance(value, Expr):
            return value
        return Expr({(): min(float(value), UNLIMITED)} if value else {})

    @staticmethod
    def sum(addends: Iterable[Expr]) -> Expr:
        """Like `sum`, in linear time."""
        terms: dict[tuple[str, ...], float] = {}
        for addend in addends:
            for factors, scale in addend.terms.items():
                terms[factors] = terms.get(factors, 0.0) + scale
        return Expr({factors: scale for factors, scale in terms.items() if scale})

    @property
    def name(self) -> str:
        """The name of an expression that is one bare symbol."""
        ((name,),) = self.terms
        return name

    @property
    def symbols(self) -> set[str]:
        return {symbol for factors in self.terms for symbol in factors}

    @property
    def constant(self) -> float:
        """The term without symbols."""
        return self.terms.get((), 0.0)

    def coefficient(self, symbol: str) -> Expr:
        return Expr(
            {
                tuple(factor for factor in factors if factor != symbol): scale
                for factors, scale in self.terms.items()
                if symbol in factors
            }
        )

    def split(self, variables: Container[str]) -> tuple[dict[str, Expr], Expr]:
        """The coefficient of each variable that occurs, and the terms that hold none."""
        coefficients: dict[str, dict[tuple[str, ...], float]] = {}
        rest = {}
        for factors, scale in self.terms.items():
            found = [factor for factor in factors if factor in variables]
            if len(found) > 1:
                raise ValueError(f"{' times '.join(found)} is not linear")
            if found:
                others = tuple(factor for factor in factors if factor != found[0])
                coefficients.setdefault(found[0], {})[others] = scale
            else:
                rest[factors] = scale
        return {name: Expr(terms) for name, terms in coefficients.items()}, Expr(rest)

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """Put in numbers, arrays, Pyomo components or other expressions for the symbols."""
        total: Any = 0
        for factors, scale in self.terms.items():
            term: Any = scale
            for factor in factors:
                term = term * values[factor]
            total = total + term
        return total

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __add__(self, other: Expr | float) -> Expr:
        return Expr.sum([self, Expr.of(other)])

    def __mul__(self, other: Expr | float) -> Expr:
        if not isinstance(other, Expr):
            scale = min(float(other), UNLIMITED)
            return Expr({own: value * scale for own, value in self.terms.items() if value * scale})
        product = ZERO
        for factors, scale in other.terms.items():
            product += Expr(
                {tuple(sorted(own + factors)): value * scale for own, value in self.terms.items()}
            )
        return product

    def __neg__(self) -> Expr:
        return self * -1.0

    def __sub__(self, other: Expr | float) -> Expr:
        return self + -Expr.of(other)

    def __rsub__(self, other: float) -> Expr:
        return -self + other

    def __truediv__(self, divisor: float) -> Expr:
        return self * (1 / divisor)

    __radd__ = __add__
    __rmul__ = __mul__


ZERO = Expr({})
