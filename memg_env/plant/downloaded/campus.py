"""Twelve metered buildings of the University of Cambridge, each with the devices of `building`."""

from datetime import date
from itertools import pairwise
from pathlib import Path

import pandas as pd

from memg_env.data.splits import Splits
from memg_env.devices import (
    PV,
    Converter,
    Device,
    Emissions,
    Load,
    Rebound,
    Shift,
    Storage,
    Supply,
)
from memg_env.plant.downloaded.pinned import DownloadedSite, PinnedFile
from memg_env.plant.forecasts import Publication
from memg_env.plant.plant import Plant

BUILDINGS = ("b0", "b25", "b27", "b31", "b35", "b57", "b58", "b70", "b77", "b97", "b105", "b113")
YEARS = (2019, 2020, 2021, 2022)
# In order of their mean electric load before 2022, the middle one of each three.
HELD_OUT = ("b57", "b113", "b31", "b58")
GAS_IN_KWH = ("b57", "b70", "b77", "b113")  # the other meters read far too little for kWh
BOILER_RESTS = ("b0", "b27", "b70", "b97", "b113")  # for days or months, mostly in summer
ALL_GAS_METERS_OUT = slice("2021-07-03", "2021-07-06")
GAS_DAY_START_HOUR = 6
TEST_FROM = date(2022, 1, 1)
BUILDING_ELECTRIC_KW, BUILDING_HEAT_KW = 70.0, 40.0  # the mean loads of `building`
BOILER_EFFICIENCY = 0.85
PEAK_MARGIN = 1.5
NOTE = (
    "On campus, costs are in £ for a day. Loads, weather, electricity prices and the grid's CO₂ "
    "are measured. The devices, the prices of gas and CO₂, and the size of most heat loads are "
    "assumed."
)


def build(name: str, *files: Path) -> Plant:
    building = name.partition("/")[2]
    electricity, gas, weather, price, carbon = (
        pd.concat(pd.read_csv(file, index_col=0, parse_dates=True) for file in files[first:end])
        for first, end in pairwise(range(0, len(files) + 1, len(YEARS)))
    )
    loads = pd.DataFrame(
        {
            "electric_kw": _electricity_kw(electricity.iloc[:, 0]),
            "heat_kw": BOILER_EFFICIENCY * _gas_kw(gas.iloc[:, 0], building in BOILER_RESTS),
        }
    )
    is_training = loads.index < pd.Timestamp(TEST_FROM)
    if building not in GAS_IN_KWH:
        mean_kw = loads[is_training].mean()
        heat_kw = mean_kw["electric_kw"] * BUILDING_HEAT_KW / BUILDING_ELECTRIC_KW
        loads["heat_kw"] *= heat_kw / mean_kw["heat_kw"]
    series = loads.round(3).assign(
        # It is stamped at the end of its hour. The very last hour is at night.
        irradiance=weather["glbl_irad_amt [W/m2]"].shift(-1, fill_value=0.0),
        temperature=weather["air_temperature [degC]"],
        price=price.iloc[:, 0],
        grid_kg_per_kwh=carbon.iloc[:, 0],
    )
    return Plant(
        name=name,
        currency="GBP",
        series=series.tz_localize("UTC"),
        timezone="Europe/London",
        fill_gaps_hours=28 * 24,  # so that all sites have the same days
        issued={"price": Publication(time="16:00", day_starts="23:00")},  # as Agile Octopus is
        splits=Splits(test_from=TEST_FROM),
        penalty_price=10.0,  # assumed
        devices=_devices(series[is_training]),
    )


def _electricity_kw(metered: pd.Series) -> pd.Series:
    """Blank where a reading is lost, which the archive stores as 0, or is a meter's spike."""
    return metered.where((metered > 0) & (metered < 4 * _yearly_mean(metered)))


def _gas_kw(metered: pd.Series, boiler_rests: bool) -> pd.Series:
    """Blank where a reading is lost or clipped. Unlike electricity, gas can really be 0."""
    is_zero = metered == 0
    hour = pd.Series(pd.DatetimeIndex(metered.index).hour, metered.index)
    runs = hour.groupby((is_zero != is_zero.shift()).cumsum())
    is_lost = is_zero & (runs.transform("size") >= 23)
    if boiler_rests:
        is_lost &= runs.transform("first") == GAS_DAY_START_HOUR  # meters lose whole gas days
    is_lost.loc[ALL_GAS_METERS_OUT] = is_zero.loc[ALL_GAS_METERS_OUT]
    return metered.mask(is_lost | (metered > 9.9 * _yearly_mean(metered)))


def _yearly_mean(metered: pd.Series) -> pd.Series:
    return metered.groupby(pd.DatetimeIndex(metered.index).year).transform("mean")


def _devices(training: pd.DataFrame) -> dict[str, Device]:
    """The devices of `building`, scaled by this site's mean loads; its prices at 9 ¥ to the £.

    Only the connections and the boiler follow the peak, so that all load can be served.
    """
    electric = float(training["electric_kw"].mean()) / BUILDING_ELECTRIC_KW
    heat = float(training["heat_kw"].mean()) / BUILDING_HEAT_KW
    chp_kw = 55 * min(electric, heat)
    grid_kw = PEAK_MARGIN * float(training["electric_kw"].max())
    boiler_kw = PEAK_MARGIN * float(training["heat_kw"].max())
    pipeline_kw = boiler_kw / BOILER_EFFICIENCY + chp_kw / 0.35
    return {
        "grid": Supply(carrier="electricity", price="price", max_kw=_rounded(grid_kw)),
        "pipeline": Supply(carrier="gas", price=0.05, max_kw=_rounded(pipeline_kw)),
        "pv": PV(
            carrier="electricity",
            rated_kw=_rounded(180 * electric),
            irradiance="irradiance",
            temperature="temperature",
        ),
        "chp": Converter(
            input="gas",
            outputs={"electricity": 0.35, "heat": 0.45},
            max_kw={"electricity": _rounded(chp_kw)},
        ),
        "boiler": Converter(
            input="gas", outputs={"heat": BOILER_EFFICIENCY}, max_kw={"heat": _rounded(boiler_kw)}
        ),
        "heat_pump": Converter(
            input="electricity", outputs={"heat": 2.3}, max_kw={"heat": _rounded(35 * heat)}
        ),
        "battery": _store("electricity", 10 * electric, 90 * electric, 20 * electric),
        # Some sites take no heat for months, and could not empty it.
        "heat_tank": _store("heat", 0, 48 * heat, 10 * heat).replace(end="at_least"),
        "electric_load": Load(carrier="electricity", demand_kw="electric_kw"),
        "heat_load": Load(carrier="heat", demand_kw="heat_kw"),
        "electric_shift": Shift(load="electric_load", up_share=0.1, down_share=0.1, price=0.03),
        "heat_shift": Shift(load="heat_load", up_share=0.1, down_share=0.1, price=0.03),
        "electric_cut": Rebound(
            load="electric_load", returns=(0.6, 0.3, 0.1), down_share=0.1, price=0.011
        ),
        "co2": Emissions(price=0.075, kg_per_kwh={"grid": "grid_kg_per_kwh", "pipeline": 0.183}),
    }


def _store(carrier: str, min_kwh: float, max_kwh: float, max_kw: float) -> Storage:
    return Storage(
        carrier=carrier,
        min_kwh=_rounded(min_kwh),
        max_kwh=_rounded(max_kwh),
        initial_kwh=_rounded((min_kwh + max_kwh) / 2),
        max_charge_kw=_rounded(max_kw),
        max_discharge_kw=_rounded(max_kw),
        charge_efficiency=0.9,
        discharge_efficiency=0.9,
        loss_per_hour=0.001,
        throughput_price=0.0011,
    )


def _rounded(size: float) -> float:
    """Three digits, so that the plant is the same however a library sums."""
    return float(f"{size:.3g}")


def _files_of(building: str) -> tuple[PinnedFile, ...]:
    """Its electricity and gas, then the weather, prices and CO₂; each year by year."""
    folders = (
        f"building_data/processed_data/UCam_Building_{building}/electricity",
        f"building_data/processed_data/UCam_Building_{building}/gas",
        "aux_data/MetOffice Weather Data/processed_data/bedford",
        "aux_data/AgileOctopus Pricing Data/processed_data/import_price_regA",
        "aux_data/NationalGridESO Carbon Intensity Data/processed_data",
    )
    return tuple(
        PinnedFile(
            "EECi/Cambridge-Estates-Building-Energy-Archive",
            "97b8a6b79a66296f54bf4f0c74c23b7d6b541bae",
            f"{folder}/{year}.csv",
        )
        for folder in folders
        for year in YEARS
    )


SITES = tuple(
    DownloadedSite(
        f"campus/{building}",
        _files_of(building),
        build,
        NOTE,
        group="campus/held-out" if building in HELD_OUT else "campus/training",
    )
    for building in BUILDINGS
)
