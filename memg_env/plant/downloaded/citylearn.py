"""Eight measured homes of the CityLearn Challenge 2022, each with PV and a battery."""

import json
import math
from pathlib import Path

import pandas as pd

from memg_env.data.splits import Splits
from memg_env.devices import Load, Renewable, Storage, Supply
from memg_env.plant.downloaded.pinned import DownloadedSite, PinnedFile
from memg_env.plant.plant import Plant

HOMES = (1, 2, 3, 4, 5, 6, 8, 9)
# Rows have no dates. From here on, every row's month, hour and weekday are the calendar's.
FIRST_ROW = "2016-07-31 23:00"
NOTE = (
    "On citylearn, the battery is linear here and not in CityLearn, so scores are not comparable "
    "with its leaderboard."
)


def build(name: str, home: Path, pricing: Path, schema: Path) -> Plant:
    sizes = json.loads(schema.read_bytes())["buildings"][home.stem]
    battery = sizes["electrical_storage"]["attributes"]
    metered = pd.read_csv(home)
    series = pd.DataFrame(
        {
            "load_kw": metered["non_shiftable_load"],
            "pv_share": metered["solar_generation"] / 1000,  # from W per kW installed
            "price": pd.read_csv(pricing)["electricity_pricing"],
        }
    )
    series.index = pd.date_range(FIRST_ROW, periods=len(series), freq="h")
    one_way = math.sqrt(battery["efficiency"])  # the schema's is for the round trip
    return Plant(
        name=name,
        series=series.iloc[1:],  # weeks then run from Monday's midnight
        splits=Splits(train_weeks=2, validation_weeks=1, test_weeks=1),
        penalty_price=10.0,  # assumed
        devices={
            "grid": Supply(carrier="electricity", price="price", max_kw=math.inf),
            "pv": Renewable(
                carrier="electricity",
                available_kw="pv_share",
                scale=sizes["pv"]["attributes"]["nominal_power"],
            ),
            "battery": Storage(
                carrier="electricity",
                max_kwh=battery["capacity"],
                initial_kwh=0.0,
                max_charge_kw=battery["nominal_power"],
                max_discharge_kw=battery["nominal_power"],
                charge_efficiency=one_way,
                discharge_efficiency=one_way,
                loss_per_hour=battery["loss_coefficient"],
            ),
            "load": Load(carrier="electricity", demand_kw="load_kw"),
        },
    )


def _pinned(name: str) -> PinnedFile:
    return PinnedFile(
        "intelligent-environments-lab/CityLearn",
        "b8bad3141f5efca1a78ed94090af1820b541e467",
        f"data/datasets/citylearn_challenge_2022_phase_all/{name}",
    )


SITES = tuple(
    DownloadedSite(
        f"citylearn/{number}",
        tuple(map(_pinned, (f"Building_{number}.csv", "pricing.csv", "schema.json"))),
        build,
        NOTE,
    )
    for number in HOMES
)
