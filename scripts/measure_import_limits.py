"""The time and memory of refusing oversized tables, under a cap of 2 GB. It needs Linux."""

import argparse
import io
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

CAP_BYTES = 2_000_000_000
SHEET = "xl/worksheets/sheet1.xml"


def read(path):
    """In a process of its own: the outcome, CPU seconds without the imports, and peak memory."""
    resource.setrlimit(resource.RLIMIT_AS, (CAP_BYTES, CAP_BYTES))
    import numpy as np
    import pandas as pd

    from memg_env import InputError, import_series

    shapes = {"long frame": (3_000_001, 1), "wide frame": (1_000_000, 41)}
    source = pd.DataFrame(np.ones(shapes[path])) if path in shapes else path
    started = time.process_time()
    try:
        outcome = f"read {len(import_series(source, {'x': 'load'}, timezone='UTC')[0]):,} steps"
    except InputError as error:
        outcome = str(error).removeprefix(f"{path}: ")
    took_s = time.process_time() - started
    peak_kb = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    print(json.dumps([outcome, took_s, int(peak_kb) / 1e3]))


def measure(path):
    env = os.environ | {"OMP_NUM_THREADS": "1"}
    command = [sys.executable, __file__, "--read", str(path)]
    return json.loads(subprocess.run(command, env=env, check=True, stdout=subprocess.PIPE).stdout)


def quarter_hours(count):
    import numpy as np
    import pandas as pd

    stamps = pd.date_range("2014-01-01", periods=count, freq="15min").astype(str)
    kw = np.random.default_rng(0).uniform(0, 99, count).round(3)
    return pd.DataFrame({"time": stamps, "load [kW]": kw})


def workbook(path, rows, far_cell=None):
    import openpyxl

    book = openpyxl.Workbook()
    table = quarter_hours(rows)
    for row in [table.columns.tolist(), *table.to_numpy().tolist()]:
        book.active.append(row)
    if far_cell is not None:
        book.active["XFD1"].number_format = "0.00"
        book.active["XFD1"] = far_cell or None
    book.save(path)
    return path


def packed(path, part, start, piece, millions, end):
    """A workbook, one part of which repeats a piece of XML millions of times."""
    with (
        zipfile.ZipFile(workbook(io.BytesIO(), 2)) as small,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as large,
    ):
        for name in set(small.namelist()) - {part}:
            large.writestr(name, small.read(name))
        with large.open(part, "w") as stream:
            stream.writelines([start, *[piece * 100_000] * round(10 * millions), end])
    return path


def written(path, start, piece, count, end):
    path.write_text(start + piece * count + end)
    return path


def large_inputs(folder):
    start, end, cell = b"<worksheet><sheetData>", b"</sheetData></worksheet>", b"<c><v>1</v></c>"
    yield workbook(folder / "formatted-last-column.xlsx", 26_000, "")
    yield workbook(folder / "remark-in-last-column.xlsx", 26_000, "checked")
    yield packed(folder / "rows.xlsx", SHEET, start, b"<row>%b</row>" % cell, 4, end)
    yield packed(folder / "cells.xlsx", SHEET, start, b"<row>%b</row>" % (45 * cell), 1, end)
    yield packed(folder / "texts.xlsx", "xl/sharedStrings.xml", b"<sst>", b"<si/>", 20, b"</sst>")
    yield written(folder / "records.json", "[", '{"t":1,"load":2},', 4_000_000, "{}]")
    yield written(folder / "array.json", '{"load":[', "10,", 30_000_000, "1]}")
    yield written(folder / "cells.json", "[", "[" + "10," * 49 + "1],", 1_000_000, "[]]")
    yield written(folder / "lines.json", "", '{"t":1,"load":2}\n', 4_000_000, "")
    reading = "<IntervalReading><value>1</value></IntervalReading>"
    yield written(folder / "readings.xml", "<feed>", reading, 4_000_000, "</feed>")
    yield written(folder / "tags.xml", "<feed>" + reading, "<a/>", 50_000_000, "</feed>")
    yield from ("long frame", "wide frame")


def main():
    with tempfile.TemporaryDirectory() as name:
        for path in large_inputs(Path(name)):
            outcome, took_s, peak_mb = measure(path)
            size = f" ({path.stat().st_size / 1e6:.2f} MB)" if isinstance(path, Path) else ""
            print(
                f"{Path(path).name}{size}: {took_s:.2f} s, {peak_mb:.0f} MB: {outcome}", flush=True
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--read", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.read:
        read(options.read)
    else:
        main()
