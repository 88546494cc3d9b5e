"""Dropping conditions that the others already imply."""

from typing import TYPE_CHECKING

import numpy as np

from memg_env.utils.array_types import Floats

if TYPE_CHECKING:
    import highspy


def quiet_highs() -> "highspy.Highs":
    import highspy  # most plants are built without it

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    highspy.Highs.resetGlobalScheduler(True)  # it may have been started with other threads
    return highs


def needed_rows(rows: Floats, room: Floats, ranges: Floats) -> list[int]:
    """Which of rows @ x ≤ room can bind, for x within `ranges`, [column, low and high]."""
    from highspy import HighsModelStatus

    highs = quiet_highs()
    unit = np.abs(room[room != 0]).min(initial=np.inf) / 1e3 if room.any() else 1.0
    room, ranges = room / unit, ranges / unit
    columns = np.arange(len(ranges), dtype=np.int32)
    highs.addVars(len(columns), *np.array(ranges.T, float, order="C"))
    for row, most in zip(rows, room, strict=True):
        highs.addRow(-np.inf, most, len(columns), columns, row)
    needed = []
    for index, (row, most) in enumerate(zip(rows, room, strict=True)):
        highs.changeRowBounds(index, -np.inf, most + 1)
        highs.changeColsCost(len(columns), columns, -row)
        highs.run()
        is_solved = highs.getModelStatus() == HighsModelStatus.kOptimal
        can_bind = not is_solved or -highs.getInfo().objective_function_value > most + 1e-7
        highs.changeRowBounds(index, -np.inf, most if can_bind else np.inf)
        if can_bind:
            needed.append(index)
    return needed
