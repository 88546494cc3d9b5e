"""Which columns tell apart the rows that share a time."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.importer.values.units import VOLUME, parse_unit
from memg_env.utils.text import shell_quote


def flags_for_one_kind(
    frame: pd.DataFrame, times: NDArray[np.int64], row: int, is_placed: NDArray[np.bool_]
) -> str:
    """The --where flags that keep one of this row's twins, and no time twice; empty if none do."""
    kept = np.ones(len(frame), bool)
    flags: list[str] = []
    is_twin, all_times = times == times[row], len(np.unique(times))
    twins = [[str(cell) for cell in frame.iloc[twin]] for twin in np.flatnonzero(is_twin)[:20]]
    own = min(twins, key=_is_volume)  # of gas in m³ and in kWh, the latter can be read as it is
    for place in sorted(range(len(own)), key=lambda place: not own[place][:1].isalpha()):
        name, column = str(frame.columns[place]), frame.iloc[:, place]
        if not name or (column[kept & is_twin].map(str) == own[place]).all():
            continue
        same = kept & (column.map(str) == own[place]).to_numpy()
        # A number names a kind, such as a meter, only if it comes with nearly every time.
        is_constant = len(np.unique(times[same])) >= max(0.9 * all_times, 2)
        if own[place][:1].isalpha() or is_constant:
            kept, flags = same, [*flags, f"--where {shell_quote(f'{name}={own[place]}')}"]
    kept &= is_placed
    return " ".join(flags) if len(np.unique(times[kept])) == kept.sum() else ""


def _is_volume(cells: list[str]) -> bool:
    return any(unit and unit.becomes == VOLUME for unit in map(parse_unit, cells))
