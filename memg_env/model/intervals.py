"""Interval arithmetic: the lowest and highest value that an expression can take."""

from collections.abc import Mapping
from typing import NamedTuple

from memg_env.model.expr import Expr
from memg_env.utils.array_types import Floats

HEADROOM = 2.0


class Interval(NamedTuple):
    low: float
    high: float

    @staticmethod
    def around(values: Floats) -> "Interval":
        return Interval(float(values.min()), float(values.max()))

    @property
    def size(self) -> float:
        return max(-self.low, self.high)

    def times(self, other: "Interval") -> "Interval":
        corners = [one * another for one in self for another in other]
        return Interval(min(corners), max(corners))

    def widened(self) -> "Interval":
        """By `HEADROOM` each way. Neither end changes its sign."""
        return self.times(Interval(1 / HEADROOM, HEADROOM))


def interval_of(formula: Expr, intervals: Mapping[str, Interval]) -> Interval:
    low = high = 0.0
    for factors, scale in formula.terms.items():
        term = Interval(scale, scale)
        for factor in factors:
            term = term.times(intervals[factor])
        low, high = low + term.low, high + term.high
    return Interval(low, high)


def covering(training: Floats, every_day: Floats) -> Interval:
    """An interval with room for new days.

    The training days set it, unless other days go beyond that room. A task is lowered without those
    other days; see `Sources.without_held_out_days`.
    """
    covered, needed = Interval.around(training).widened(), Interval.around(every_day)
    is_enough = covered.low <= needed.low and needed.high <= covered.high
    return covered if is_enough else needed.widened()
