"""Which columns tell apart the rows that share a time."""

import shlex

import numpy as np
import pandas as pd
from numpy.typing import NDArray


def flags_for_one_kind(frame: pd.DataFrame, times: NDArray[np.int64], row: int) -> str:
    """The --where flags that keep this row's kind, and no time twice; empty if none do."""
    kept = np.ones(len(frame), bool)
    flags: list[str] = []
    is_twin, all_times = times == times[row], len(np.unique(times))
    own = [str(cell) for cell in frame.iloc[row]]
    for place in sorted(range(len(own)), key=lambda place: not own[place][:1].isalpha()):
        name, column = str(frame.columns[place]), frame.iloc[:, place]
        if not name or (column[kept & is_twin].map(str) == own[place]).all():
            continue
        same = kept & (column.map(str) == own[place]).to_numpy()
        # A number names a kind, such as a meter, only if it comes with nearly every time.
        is_constant = len(np.unique(times[same])) >= max(0.9 * all_times, 2)
        if own[place][:1].isalpha() or is_constant:
            kept, flags = same, [*flags, f"--where {shlex.quote(f'{name}={own[place]}')}"]
    return " ".join(flags) if len(np.unique(times[kept])) == kept.sum() else ""
