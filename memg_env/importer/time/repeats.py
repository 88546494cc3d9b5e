"""Rows that a file holds twice, as overlapping downloads do."""

import numpy as np

from memg_env.importer.time.clock import HOUR_S, Seconds, as_times, find_zone, wall_clock
from memg_env.importer.time.stamps import Stamps
from memg_env.importer.time.timeline import Timeline
from memg_env.importer.time.zone_names import REGIONS
from memg_env.utils.errors import InputError


def without_repeats(timeline: Timeline, stamps: Stamps) -> Timeline:
    """Leaves out each row that equals the one before, in its time and in all other cells."""
    rows = np.flatnonzero(np.diff(timeline.steady) == 0) + 1
    frame = timeline.sheet.frame.loc[:, ~timeline.sheet.frame.columns.isin(stamps.columns)]
    one, other = (frame.iloc[each].astype(str).to_numpy() for each in (rows - 1, rows))
    if not len(rows := rows[(one == other).all(axis=1)]):
        return timeline
    if timeline.zone is not None and stamps.zone is None and timeline.step_s <= HOUR_S:
        _refuse_autumn_hour(timeline, rows, wall_clock(timeline.steady[rows], timeline.zone))
    timeline.sheet.note(f"left out {len(rows):,} row(s) that repeat others exactly")
    return timeline.rows(np.delete(np.arange(len(timeline.steady)), rows))


def _refuse_autumn_hour(timeline: Timeline, rows: Seconds, written: Seconds) -> None:
    """If the only repeated rows are an hour that some clocks repeat, the zone is wrong."""
    if len(np.unique(written)) < len(written) or len(written) * timeline.step_s % HOUR_S:
        return
    times = as_times(written)
    if times.tz_localize(timeline.zone, "NaT", "shift_forward").isna().any():
        return
    for zone in (region.zone for region in REGIONS if region.zone):
        if times.tz_localize(find_zone(zone), "NaT", "shift_forward").isna().all():
            raise InputError(
                f"{timeline.sheet.locate(int(rows[0]))}: {times[0]} is a duplicate, and some "
                f"clocks went back just then; remove one, or give their zone: --timezone {zone}"
            )
