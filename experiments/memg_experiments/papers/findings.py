"""What the papers' cases share. A verdict on a printed result is computed, never written in."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import pandas as pd
from matplotlib.figure import Figure

from memg_env import Load, Plant, load_plant

Advance = Callable[[int], None]


class Findings:
    def __init__(self) -> None:
        self._rows: list[tuple[str, str, str, str]] = []

    def number(self, claim: str, printed: float, ours: float) -> None:
        """For a figure that follows from printed inputs alone."""
        is_same = abs(ours - printed) <= 1e-3 * abs(printed)
        self.add(claim, f"{printed:,.2f}", f"{ours:,.2f}", "same number", is_same)

    def saving(self, claim: str, printed: float, ours: float) -> None:
        self.add(claim, f"{printed:.2%}", f"{ours:.2%}", "same trend", ours > 1e-6)

    def order(
        self, claim: str, printed: Sequence[float], ours: Sequence[float], form: str = ",.0f"
    ) -> None:
        """The same trend if each step from one value to the next goes the same way."""
        is_same = _directions(printed) == _directions(ours)
        printed_text = " / ".join(format(value, form) for value in printed)
        our_text = " / ".join(format(value, form) for value in ours)
        self.add(claim, printed_text, our_text, "same trend", is_same)

    def add(self, claim: str, printed: str, ours: str, agreement: str, agrees: bool) -> None:
        """The verdict is `agreement` if the two agree."""
        self._rows.append((claim, printed, ours, agreement if agrees else "disagreement"))

    @property
    def table(self) -> pd.DataFrame:
        table = pd.DataFrame(self._rows, columns=["claim", "printed", "ours", "verdict"])
        return table.set_index("claim")


def _directions(values: Sequence[float]) -> list[int]:
    tolerance = 1e-6 * float(max(map(abs, values)))
    return [(b - a > tolerance) - (a - b > tolerance) for a, b in pairwise(map(float, values))]


Reproduction = tuple[Findings, dict[str, pd.DataFrame], Figure]


def with_known_loads(name: str) -> Plant:
    """The bundled plant with its loads published, as the papers' day-ahead models take them."""
    plant = load_plant(name)
    loads = (device for device in plant.all_devices.values() if isinstance(device, Load))
    columns = {load.demand_kw for load in loads if isinstance(load.demand_kw, str)}
    return plant.replace(published=sorted(columns))
