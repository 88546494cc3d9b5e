"""Weather files, through pvlib's readers."""

import io
import warnings
from pathlib import Path

import pandas as pd

from memg_env.errors import InputError
from memg_env.extras import require

TYPICAL_YEAR = 2021


def read_weather(path: Path, text: str, year: int | None) -> tuple[pd.DataFrame, str] | None:
    """The data by interval start, under the file's names and pvlib's, and what was assumed."""
    if (kind := _kind(text[:3000])) is None:
        return None
    require("weather")
    from pvlib import iotools

    def read(mapped: bool) -> pd.DataFrame:
        stream = io.StringIO(text, newline=None)
        match kind:
            case "EPW":
                return iotools.read_epw(stream)[0]
            case "TMY3":
                data = iotools.read_tmy3(stream, map_variables=mapped)[0]
                return data.set_axis(data.index - pd.Timedelta(hours=1))
            case "NSRDB":
                return iotools.read_nsrdb_psm4(stream, map_variables=mapped)[0]
            case "PVGIS":
                return iotools.read_pvgis_tmy(
                    io.BytesIO(text.encode()), "csv", map_variables=mapped
                )[0]
        return iotools.read_pvgis_hourly(stream, "csv", map_variables=mapped)[0]

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            data, mapped = read(False), read(True)
    except Exception as error:  # pvlib's parsers raise whatever a damaged line leads to
        raise InputError(
            f"{path}: looks like {kind}, but pvlib cannot read it ({error!r:.80})"
        ) from None
    data = data.assign(
        **{name: mapped[name].to_numpy() for name in mapped.columns.difference(data.columns)}
    )
    data, note = data.select_dtypes("number"), f"read as {kind} by pvlib"
    time = pd.DatetimeIndex(data.index)
    if len(data) == 8760 and (kind == "PVGIS" or time.year.nunique() > 1 or year):
        hours = pd.date_range(f"{TYPICAL_YEAR}", periods=8760, freq="h", tz=time.tz)
        time = hours + pd.DateOffset(years=(year or TYPICAL_YEAR) - TYPICAL_YEAR)
        note += f"; its typical year is placed in {time[0].year} (--year changes that)"
    elif len(time) > 1 and time[1] - time[0] == pd.Timedelta(hours=1) and time[0].minute:
        time, note = time.floor("h"), f"{note}; each value stands for the hour that it lies in"
    return data.set_axis(time), note


def _kind(start: str) -> str | None:
    if start.startswith("LOCATION,"):
        return "EPW"
    if "\nDate (MM/DD/YYYY),Time (HH:MM)" in start:
        return "TMY3"
    if start.startswith("Source,Location ID"):
        return "NSRDB"
    if start.startswith("Latitude (decimal degrees)"):
        return "PVGIS" if "month,year" in start else "PVGIS series"
    return None
