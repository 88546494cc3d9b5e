"""Stamps that lie a little off their steps."""

from dataclasses import replace

import numpy as np

from memg_env.importer.table.sheet import Sheet
from memg_env.importer.time.clock import HOUR_S, usual_step_s
from memg_env.importer.time.stamps import Stamps

STEPS_S = np.array([5, 10, 15, 20, 30, 60, *(60 * m for m in (2, 3, 5, 6, 10, 15, 20, 30, 60))])
LEEWAY = 0.2  # of a step


def on_steps(sheet: Sheet, stamps: Stamps) -> Stamps:
    """Moves stamps to their steps if all are near them. Otherwise it moves none."""
    written = stamps.written
    jumps = np.diff(np.unique(written)).astype(np.int64)
    if not len(jumps):
        return stamps
    step_s = usual_step_s(written)
    if is_regular := step_s % STEPS_S[0] == 0 and not (jumps % min(step_s, HOUR_S)).any():
        if step_s not in STEPS_S:
            return stamps
    elif (usual_s := np.quantile(jumps, 0.5, method="lower")) < STEPS_S[0] * (1 - LEEWAY):
        return stamps
    else:
        step_s = int(STEPS_S[np.abs(np.log(STEPS_S / usual_s)).argmin()])
    late_s = (written + step_s // 2) % step_s - step_s // 2
    if is_regular and step_s > 300 and late_s[0] in (-1, -60):
        sheet.note("each stamp is the last moment of its interval")
        return replace(stamps, written=written - late_s, side="end")
    if np.abs(late_s).max() > LEEWAY * step_s or not late_s.any():
        return stamps
    sheet.note(
        f"{np.count_nonzero(late_s):,} stamp(s) lie up to {np.abs(late_s).max() / 60:.2g} minutes "
        f"off steps of {step_s / 60:g} minutes, and were moved onto them"
    )
    return replace(stamps, written=written - late_s)
