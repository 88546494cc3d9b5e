"""Whether a log's clock is shifted against the plant's, as by a wrong time zone."""

import numpy as np
import pandas as pd

from memg_env.model.network import Network
from memg_env.utils.array_types import Floats

EXPLAINS = 0.6  # a cause explains an error if no more than this share of it remains
LONGEST_SHIFT_HOURS = 14
WINDOW_DAYS = 7  # each is searched by itself, since a clock may be off in summer alone


def find_shift(
    network: Network, time: pd.Index, error_kw: Floats, logged_kw: Floats
) -> tuple[float, str] | None:
    """If moving `logged_kw` in time explains the error: the share that remains, and a sentence.

    `error_kw` is what was logged less what the plant expects, and NaN where nothing was measured.
    """
    found = []
    is_measured, error_kw = ~np.isnan(error_kw), np.nan_to_num(error_kw)
    most = LONGEST_SHIFT_HOURS * network.steps_per_hour
    count = max(len(error_kw) // (WINDOW_DAYS * network.day_steps), 1)
    firsts = np.linspace(0, len(error_kw), count, endpoint=False).astype(int)
    seconds = time.to_numpy("M8[s]").astype(np.int64)

    def spread(kw: Floats, counts: Floats) -> Floats:
        n, total, squares = (np.add.reduceat(counts * kw**k, firsts) for k in range(3))
        variance = (squares - total**2 / n.clip(min=1)) / n.clip(min=1)
        return np.where(n >= network.day_steps / 2, np.sqrt(variance.clip(min=0)), np.nan)

    for steps in (each for each in range(-most, most + 1) if each):
        is_apart = np.roll(seconds, -steps) - seconds == steps * 3600 // network.steps_per_hour
        counts = 1.0 * (is_apart & is_measured & np.roll(is_measured, -steps))
        before = spread(error_kw, counts)
        after = spread(error_kw + np.roll(logged_kw, -steps) - logged_kw, counts)
        is_large = before > 0.01 * np.abs(logged_kw).mean() + 1e-6 * network.typical_kw
        is_large &= after < EXPLAINS * spread(logged_kw - error_kw, counts)  # they are alike
        for window in np.flatnonzero(is_large & (after < EXPLAINS * before)):
            found.append((after[window] / before[window], abs(steps), steps, firsts[window]))
    if not found:
        return None
    remains, _, steps, _ = min(found)
    first = min(each[-1] for each in found if each[2] == steps)
    way = "ahead of" if steps > 0 else "behind"
    return remains, (
        f"the log's clock is {abs(steps) * network.step_hours:g} h {way} the plant's from "
        f"about {time[first]:%Y-%m-%d}; give its times their zone, as in "
        "13:00+02:00, and let each mark the start of its row"
    )
