"""Weather files, through pvlib's readers."""

import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from memg_env.utils.errors import InputError
from memg_env.utils.extras import require

TYPICAL_YEAR = 2021
# EPW has a code for "no value" in each field; the names are pvlib's.
EPW_CODES = {
    0.999: "aerosol_optical_depth",
    99: "total_sky_cover opaque_sky_cover days_since_last_snowfall liquid_precipitation_quantity",
    99.9: "temp_air temp_dew",
    999: "relative_humidity wind_direction wind_speed precipitable_water snow_depth albedo "
    "liquid_precipitation_depth",
    9999: "etr etrn ghi_infrared ghi dni dhi zenith_luminance visibility",
    99999: "ceiling_height",
    999999: "atmospheric_pressure global_hor_illum direct_normal_illum diffuse_horizontal_illum",
}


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
    jumps = time[1:] - time[:-1]
    is_patchwork = ((jumps < pd.Timedelta(days=-1)) | (jumps > pd.Timedelta(days=300))).any()
    if is_patchwork or (len(data) == 8760 and (kind == "PVGIS" or year)):
        time = _placed(path, time, year or TYPICAL_YEAR)
        note += f"; its typical year is placed in {time[0].year} (--year changes that)"
    if len(time) > 1 and time[1] - time[0] == pd.Timedelta(hours=1) and time[0].minute:
        time, note = time.floor("h"), f"{note}; each value stands for the hour that it lies in"
    return _without_codes(data, kind).set_axis(time), note


def _placed(path: Path, time: pd.DatetimeIndex, year: int) -> pd.DatetimeIndex:
    """The same months, days and hours from `year` on."""
    years = year + np.cumsum(np.diff(time.month, prepend=time.month[0]) < 0)
    is_leap_day = (time.month == 2) & (time.day == 29)
    days = time.day - (is_leap_day & (is_leap_day.sum() == 1))  # pvlib's 28 February, 24:00
    parts = {"year": years, "month": time.month, "day": days, "hour": time.hour}
    placed = pd.to_datetime(pd.DataFrame(parts | {"minute": time.minute}), errors="coerce")
    if placed.isna().any():
        leap = year - years[placed.isna().argmax()] % 4
        raise InputError(f"{path}: it has a 29 February; pass a year such as --year {leap}")
    return pd.DatetimeIndex(placed).tz_localize(time.tz)


def _without_codes(data: pd.DataFrame, kind: str) -> pd.DataFrame:
    if kind != "EPW":
        return data.mask(data.isin([-9900, -9999]))
    codes = {name: code for code, names in EPW_CODES.items() for name in names.split()}
    # The sky may be brighter than its code; nothing else may exceed it.
    return data.assign(
        **{
            name: data[name].mask(
                data[name] == code if name == "zenith_luminance" else data[name] >= code
            )
            for name, code in codes.items()
            if name in data
        }
    )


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
