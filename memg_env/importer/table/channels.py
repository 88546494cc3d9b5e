"""A meter's channels, whose readings each state a start and a length, as one sheet."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.importer.table.sheet import START_TIME, Sheet, check_size, stacked
from memg_env.utils.array_types import Floats


class Channel(NamedTuple):
    name: str
    aliases: list[str]
    starts_s: NDArray[np.int64]  # since 1970
    lengths_s: NDArray[np.int64]
    values: Floats  # NaN where the meter has none
    lines: NDArray[np.intp]
    is_amount: bool  # such as an energy, which a longer reading shares among its parts
    is_register: bool = False


def channel_sheet(source: str, channels: list[Channel], zone: str | None = None) -> Sheet:
    """Readings of different lengths are cut to a common one. Their times are UTC, or on `zone`."""
    frames, lines, notes, rows = [], [], [], 0
    for channel in channels:
        step_s = int(np.gcd.reduce(np.append(channel.lengths_s, 3600)))
        parts = channel.lengths_s // step_s
        rows += int(parts.sum())
        check_size(source, rows, len(channels) + 1)
        within = np.arange(parts.sum()) - (parts.cumsum() - parts).repeat(parts)
        values = channel.values / parts if channel.is_amount else channel.values
        starts_s = channel.starts_s.repeat(parts) + step_s * within
        frames.append(pd.DataFrame({START_TIME: starts_s, channel.name: values.repeat(parts)}))
        lines.append(channel.lines.repeat(parts))
        if longer := int((parts > 1).sum()):
            notes.append(
                f"{source}: {longer:,} longer readings of {channel.name!r} are spread evenly "
                f"over steps of {step_s / 60:g} minutes"
            )
    frame = stacked(source, frames) if len(frames) > 1 else frames[0]
    starts = pd.to_datetime(frame[START_TIME].to_numpy(np.int64), unit="s", utc=not zone)
    frame[START_TIME] = starts
    aliases = {channel.name: channel.aliases for channel in channels}
    return Sheet(
        source,
        frame,
        np.concatenate(lines),
        ".",
        notes,
        zone=zone,
        registers=tuple(channel.name for channel in channels if channel.is_register),
        aliases=aliases,
        is_stacked=len(frames) > 1,
    )


def concatenated(parts: list[Channel]) -> Channel:
    return parts[0]._replace(
        starts_s=np.concatenate([part.starts_s for part in parts]),
        lengths_s=np.concatenate([part.lengths_s for part in parts]),
        values=np.concatenate([part.values for part in parts]),
        lines=np.concatenate([part.lines for part in parts]),
    )


def joined(channels: list[Channel]) -> list[Channel]:
    """Those of one name are one, or are numbered if their readings overlap."""
    named = defaultdict(list)
    for channel in channels:
        named[channel.name].append(channel)
    result = []
    for name, same in named.items():
        same.sort(key=lambda channel: channel.starts_s.min())
        spans = np.concatenate([np.unique([c.starts_s, c.lengths_s], axis=1) for c in same], axis=1)
        starts_s, lengths_s = spans[:, spans[0].argsort()]
        if len(same) == 1 or (np.diff(starts_s) >= lengths_s[:-1]).all():
            result.append(concatenated(same))
        else:
            result += [
                each._replace(name=f"#{number} every {each.lengths_s[0] // 60} min {name}")
                for number, each in enumerate(same, start=1)
            ]
    return result
