"""The bundled plants' series, whose layout is known and need not be searched for."""

from pathlib import Path

import numpy as np
import pandas as pd

from memg_env.reading.table.sheet import Sheet
from memg_env.reading.time.stamps import Stamps
from memg_env.reading.time.zone_names import offset_seconds

FOLDER = Path(__file__).parents[1] / "bundled"
TO_THE_MINUTE = len("2024-06-18T13:00")


def is_bundled(path: Path) -> bool:
    return path.parent == FOLDER and path.suffix == ".csv" and path.with_suffix(".toml").is_file()


def read_bundled(path: Path) -> tuple[Sheet, Stamps]:
    """What `read_sheet` and `read_stamps` would find, in a tenth of their time."""
    frame = pd.read_csv(path)  # few digits, so it rounds as `float` does; a test checks that
    texts = frame["time"].tolist()
    written = np.array([text[:TO_THE_MINUTE] for text in texts], "M8[s]").astype(np.int64)
    marks = [text[TO_THE_MINUTE:] for text in texts]
    seconds = {mark: offset_seconds(mark) for mark in set(marks) if mark}
    offsets = np.array([seconds[mark] for mark in marks], np.int64) if seconds else None
    sheet = Sheet(str(path), frame, lines=np.arange(len(frame)) + 2)
    return sheet, Stamps(written, offsets, columns=("time",))
