"""Rebuild the series in memg_env/bundled from their pinned sources: `make series`."""

from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pandas as pd
from demandlib import bdew

BUNDLED = Path(__file__).parents[1] / "memg_env" / "bundled"
DENVER = "America/Denver"
DENVER_STANDARD_TIME = "Etc/GMT+7"
SYSTEM_50 = "pvanalytics/data/system_50_ac_power_2_full_DST"


def source_file(package: str, path: str) -> Path:
    return Path(str(distribution(package).locate_file(path)))


def on_wall_clock(naive: pd.Series, time: pd.DatetimeIndex) -> pd.Series:
    """Read a series that follows the wall clock at the instants in `time`."""
    return naive.reindex(time.tz_localize(None)).ffill().set_axis(time)


def noise(rng: np.random.Generator, hours: int, *, hourly: float, daily: float) -> np.ndarray:
    """A factor with mean 1: two autoregressive terms, one lasting hours and one lasting days."""
    log_factor = np.zeros(hours)
    for deviation, memory in ((hourly, 0.7), (daily, 0.98)):
        level = rng.normal()
        for hour, shock in enumerate(rng.normal(size=hours)):
            level = memory * level + np.sqrt(1 - memory**2) * shock
            log_factor[hour] += deviation * level - deviation**2 / 2
    return np.exp(log_factor)


def measured_pv_share(time: pd.DatetimeIndex) -> pd.Series:
    """System 50's output as a share of its 3.4 kW peak; NaN on days with a missing reading."""
    table = pd.read_parquet(source_file("pvanalytics", f"{SYSTEM_50}.parquet"))
    # The stamps claim -07:00 all year, but the logger's clock follows daylight saving.
    watts = table.set_index("measured_on")["ac_power_2"].tz_localize(None).astype(float)
    complete = watts.notna().groupby(watts.index.date).all()
    hourly = watts.mask(watts < 1, 0).resample("h").mean()  # under 1 W is night-time meter noise
    share = on_wall_clock(hourly, time) / 3400
    days = time.tz_convert(DENVER_STANDARD_TIME).date
    return share.where(complete.reindex(days, fill_value=False).to_numpy())


def site_weather(time: pd.DatetimeIndex) -> pd.DataFrame:
    table = pd.read_parquet(source_file("pvanalytics", f"{SYSTEM_50}_psm3.parquet"))
    hourly = table.set_index("index")[["temp_air", "ghi"]].astype(float).resample("h").mean()
    return hourly.tz_convert(DENVER).reindex(time)


def standard_electricity(kind: str, time: pd.DatetimeIndex) -> pd.Series:
    """A BDEW electricity profile with mean 1."""
    years = [bdew.ElecSlp(year).get_profiles(kind)[kind] for year in sorted(set(time.year))]
    profile = on_wall_clock(pd.concat(y / y.mean() for y in years).resample("h").mean(), time)
    return profile / profile.mean()


def standard_heat(kind: str, temperature_c: pd.Series) -> pd.Series:
    """A BDEW profile of space heating and hot water, with mean 1."""
    naive = temperature_c.tz_localize(None).resample("h").mean().ffill()
    building = bdew.HeatBuilding(
        naive.index, temperature=naive, shlp_type=kind, wind_class=0, annual_heat_demand=1
    )
    profile = on_wall_clock(
        pd.Series(np.asarray(building.get_bdew_profile()), naive.index), temperature_c.index
    )
    return profile / profile.mean()


def building() -> pd.DataFrame:
    time = pd.date_range(
        "2011-01-01", "2013-12-31 23:00", freq="h", tz=DENVER_STANDARD_TIME
    ).tz_convert(DENVER)
    rng = np.random.default_rng(2021)
    weather = site_weather(time)
    commerce = standard_electricity("g0", time)
    occupancy = commerce / commerce.max()
    felt_c = (weather["temp_air"] + weather["ghi"] / 250).ewm(halflife=2).mean()
    server_room_kw = 10
    cooling_kw = server_room_kw + 3.0 * (felt_c - 16).clip(lower=0) * (0.25 + 0.75 * occupancy)
    hot_water_kw = 8
    heat_kw = hot_water_kw + 32 * standard_heat("ghd", weather["temp_air"])
    table = pd.DataFrame(
        {
            "pv_kw": 180 * measured_pv_share(time),
            "electric_kw": (30 + 40 * commerce) * noise(rng, len(time), hourly=0.04, daily=0.05),
            "heat_kw": heat_kw * noise(rng, len(time), hourly=0.04, daily=0.04),
            "cooling_kw": cooling_kw * noise(rng, len(time), hourly=0.04, daily=0.04),
        }
    )
    return table.dropna()


def write(name: str, table: pd.DataFrame, decimals: int = 2) -> None:
    stamps = [stamp.isoformat(timespec="minutes") for stamp in table.index]
    table.set_axis(stamps).round(decimals).to_csv(BUNDLED / f"{name}.csv", index_label="time")
    print(name, table.describe().round(2), sep="\n")


if __name__ == "__main__":
    write("building", building())
