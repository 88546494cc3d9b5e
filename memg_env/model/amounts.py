"""Named amounts that are summed many times, each time without a few of them."""

from collections.abc import Collection, Mapping

BLOCK = 64


class Amounts:
    """It sums in blocks. Subtracting from the total would lose small amounts beside vast ones."""

    def __init__(self, amounts: Mapping[str, float]) -> None:
        values = list(amounts.values())
        self._places = {name: divmod(index, BLOCK) for index, name in enumerate(amounts)}
        self._blocks = [values[first : first + BLOCK] for first in range(0, len(values), BLOCK)]
        self._sums = [sum(block) for block in self._blocks]

    def total_without(self, names: Collection[str]) -> float:
        changed: dict[int, list[float]] = {}
        for block, place in (self._places[name] for name in names if name in self._places):
            changed.setdefault(block, self._blocks[block].copy())[place] = 0.0
        sums = self._sums.copy()
        for block, values in changed.items():
            sums[block] = sum(values)
        return sum(sums)
