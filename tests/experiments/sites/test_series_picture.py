"""The picture of an imported table."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.image import imread

from memg_env import Take, import_series
from memg_experiments.sites.series_picture import series_figure
from remedies import run_import

HOUR = np.arange(24 * 12) % 24 + 0.5
NOISE = np.random.default_rng(0).uniform(0.8, 1.2, len(HOUR))
LOAD = ((30 + 10 * np.sin(HOUR * np.pi / 12)) * NOISE).round(2)


def export(name, values, header="value", zone="UTC", start="2024-06-03", form="%Y-%m-%d %H:%M"):
    """The arguments that import these hourly values."""
    time = pd.date_range(start, periods=len(values), freq="h").strftime(form)
    pd.DataFrame({"time": time, header: values}).to_csv("in.csv", index=False)
    return "in.csv", "--take", f"{name}={header}", "--timezone", zone


def changed(values, where, to):
    values = values.copy()
    values[where] = to
    return values


def test_the_picture_marks_filled_steps():
    time = pd.date_range("2024-06-03", periods=48, freq="h", tz="UTC")
    frame = pd.DataFrame({"kW": changed(LOAD[:48], [5, 6, 30], np.nan)}, time)
    table, _ = import_series(frame, {"load": Take(column="kW", fill="zero")})
    (filled,) = series_figure(table).axes[0].lines
    assert list(pd.DatetimeIndex(filled.get_xdata())) == list(time[[5, 6, 30]].tz_localize(None))


def test_the_picture_takes_any_name_and_overwrites_nothing(memg):
    arguments = (*export(r"$\no{$", LOAD[:48]), "--picture", "a.png")
    assert run_import(memg, *arguments)[0].code == 0
    picture = Path("a.png").read_bytes()
    assert imread(io.BytesIO(picture)).std() > 0.05
    run, table = run_import(memg, *arguments)
    assert ("already exists" in run.err, table, Path("a.png").read_bytes()) == (True, None, picture)
