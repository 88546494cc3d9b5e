"""How many decimals to show."""

import math
from collections.abc import Iterable


def decimals_for(amounts: Iterable[float | None]) -> str:
    """A format with two decimals; or more, so that the largest amount keeps three digits."""
    largest = max((abs(each) for each in amounts if each and math.isfinite(each)), default=1.0)
    return f"z,.{min(max(2, 2 - math.floor(math.log10(largest))), 12)}f"
