"""Named slots in one array, and the formulas that the kernel evaluates on them."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from memg_env.kernel.arrays import TERM
from memg_env.kernel.jit import scratch
from memg_env.kernel.linear_program import Records
from memg_env.model.expr import Expr
from memg_env.utils.array_types import Floats

Formulas = Iterable[tuple[str, Expr]]


def slot(*parts: Hashable) -> str:
    """The name of a slot that is not one of the network's symbols. No user's name holds a NUL."""
    return "".join(f"\0{part}" for part in parts)


class SlotArray:
    def __init__(self, **groups: Sequence[str]) -> None:
        self._position: dict[str, int] = {}
        self.work = scratch(1 + sum(len(names) for names in groups.values()))
        self.work[0] = 1.0
        self.views: dict[str, Floats] = {}
        for group, names in groups.items():
            start = 1 + len(self._position)
            self.views[group] = self.work[start : start + len(names)]
            self._position.update({name: start + offset for offset, name in enumerate(names)})

    def position(self, name: str) -> int:
        """Where `work` holds the slot; 0 if there is none."""
        return self._position.get(name, 0)

    def compile(self, formulas: Formulas) -> Records:
        terms = []
        for name, formula in formulas:
            for index, (factors, scale) in enumerate((formula.terms or {(): 0.0}).items()):
                if len(factors) > 2:
                    raise ValueError(f"a term may multiply two symbols at most, not {factors}")
                a, b = [*(self._position[factor] for factor in factors), 0, 0][:2]
                terms.append((self._position[name], a, b, index > 0, scale))
        return np.array(terms, TERM)

    def fill_constants(self, formulas: Formulas) -> list[tuple[str, Expr]]:
        """Write the formulas that never change, and return the others."""
        varying = []
        for name, formula in formulas:
            if formula.symbols:
                varying.append((name, formula))
            else:
                self.work[self._position[name]] = formula.constant
        return varying
