"""Weather files, through pvlib's readers."""

import csv
import io
import json
import re
import warnings
from dataclasses import replace
from datetime import timedelta, timezone

import numpy as np
import pandas as pd

from memg_env.data.clock import offset_name
from memg_env.importer.sheet import Sheet, frame_sheet, legend_in
from memg_env.importer.time.spellings import TYPICAL_YEAR
from memg_env.importer.time.zones import offset_seconds
from memg_env.utils.errors import InputError
from memg_env.utils.extras import require

# PVGIS writes its rows in UTC, under a header that names the local zone.
PVGIS_EPW = re.compile(r"Irradiance Time Offset|^LOCATION,unknown,-,unknown,ECMWF/ERA")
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


def read_weather(source: str, text: str, year: int | None) -> Sheet | None:
    """The data by interval start, under the file's names and pvlib's."""
    if (kind := _kind(text[:5000])) is None:
        return None
    if kind != "PVGIS JSON":
        require("weather")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            data, legend = _parsed(kind, text)
    except Exception as error:  # pvlib's parsers raise whatever a damaged line leads to
        raise InputError(f"{source}: looks like {kind}, but is damaged ({error!r:.80})") from None
    data, note = _without_codes(data.select_dtypes("number"), kind), f"read as {kind}"
    time = pd.DatetimeIndex(data.index)
    zone, time = offset_name(offset_seconds(f"{time[0]:%z}")), time.tz_localize(None)
    if kind == "EPW" and PVGIS_EPW.search(text[:5000]):
        zone = "UTC"
    jumps = time[1:] - time[:-1]
    is_patchwork = ((jumps < pd.Timedelta(days=-1)) | (jumps > pd.Timedelta(days=300))).any()
    if is_patchwork or (len(data) == 8760 and (kind == "PVGIS" or year)):
        time = _placed(source, time, year or TYPICAL_YEAR)
        note += f"; its typical year is placed in {time[0].year} (--year changes that)"
    if len(time) > 1 and time[1] > time[0] and time[0] != time[0].floor(time[1] - time[0]):
        time = time.floor(time[1] - time[0])
        note += "; each value stands for the step that it lies in"
    elif kind == "NSRDB":  # instants on the steps' edges, so by the trapezoidal rule
        measured = data.select_dtypes(float)
        data = data.assign(**((measured + measured.shift(-1).fillna(measured)) / 2))
        note += "; each step is the mean of the instants at its start and end"
    sheet = replace(frame_sheet(data.set_axis(time), source), zone=zone, legend=legend)
    sheet.note(note)
    return sheet


def _parsed(kind: str, text: str) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table, and what the file says about its columns."""
    if kind == "PVGIS JSON":
        document = json.loads(text)
        key = next(key for key in document["outputs"] if key.endswith("hourly"))
        data = pd.DataFrame(document["outputs"][key])
        variables = document.get("meta", {}).get("outputs", {}).get(key, {}).get("variables", {})
        time = pd.to_datetime(data.filter(like="time").iloc[:, 0], format="%Y%m%d:%H%M", utc=True)
        return data.set_axis(time), {name: v.get("units", "") for name, v in variables.items()}
    data, mapped = _by_pvlib(kind, text, False), _by_pvlib(kind, text, True)
    others = {name: mapped[name].to_numpy() for name in mapped.columns.difference(data.columns)}
    return data.assign(**others), legend_in(text[-3000:].splitlines())


def _by_pvlib(kind: str, text: str, mapped: bool) -> pd.DataFrame:
    from pvlib import iotools

    stream = io.StringIO(text, newline=None)
    match kind:
        case "EPW":
            return iotools.read_epw(stream)[0]
        case "TMY3":
            data = iotools.read_tmy3(stream, map_variables=mapped)[0]
            return data.set_axis(data.index - pd.Timedelta(hours=1))
        case "NSRDB":  # pvlib takes only zones of whole hours
            hours = float(next(csv.DictReader(stream))["Time Zone"])
            site = "Time Zone,Local Time Zone,Latitude,Longitude,Elevation\n0,0,0,0,0\n"
            in_utc = io.StringIO(site + stream.read())
            data = iotools.read_nsrdb_psm4(in_utc, map_variables=mapped)[0]
            return data.tz_localize(None).tz_localize(timezone(timedelta(hours=hours)))
        case "PVGIS":
            return iotools.read_pvgis_tmy(io.BytesIO(text.encode()), "csv", map_variables=mapped)[0]
    return iotools.read_pvgis_hourly(stream, "csv", map_variables=mapped)[0]


def _placed(source: str, time: pd.DatetimeIndex, year: int) -> pd.DatetimeIndex:
    """The same months, days and hours from `year` on."""
    years = year + np.cumsum(np.diff(time.month, prepend=time.month[0]) < 0)
    is_leap_day = (time.month == 2) & (time.day == 29)
    days = time.day - (is_leap_day & (is_leap_day.sum() == 1))  # pvlib's 28 February, 24:00
    parts = {"year": years, "month": time.month, "day": days, "hour": time.hour}
    placed = pd.to_datetime(pd.DataFrame(parts | {"minute": time.minute}), errors="coerce")
    if placed.isna().any():
        leap = year - years[placed.isna().argmax()] % 4
        raise InputError(f"{source}: it has a 29 February; pass a year such as --year {leap}")
    return pd.DatetimeIndex(placed)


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
    if re.search(r'"outputs".*hourly".*"time[^"]*":\s*"\d{8}:\d{4}"', start, re.S):
        return "PVGIS JSON"
    return None
