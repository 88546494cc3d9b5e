"""Eight measured homes of the CityLearn Challenge 2022, each with PV and a battery."""

import json
import math
from pathlib import Path

import pandas as pd

from memg_env.devices import Load, Renewable, Storage, Supply
from memg_env.plant.downloaded.pinned import DownloadedSite, PinnedFile
from memg_env.plant.plant import Plant
from memg_env.series.splits import Splits

HOMES = {
    1: "7c80028c65f636dfdaea168447fddc1cd71da4cc16329e2e0fba1f723d2c916e",
    2: "9742af5be4e83606b0f0c9a83ecc6312b860a049cbced7e6142a169769b57cf9",
    3: "981b24cd13fdfc1ffc688fa7a96e83e138be073b5ec3e27cd4ce3e457bbe87f1",
    4: "eff80b585e2e839b95f591914c83e6daefad01884ab8acdd381cc0ba5134a530",
    5: "0579790ee34c11b8ba6b7430e1b85d0506353399da76621d018b552f8d5d62d9",
    6: "ead9a4c2a6c5ca2526dbf747584a84c06d5990eb62c9482db607dc5719c02176",
    8: "a912f82d8e11aef7e40f6e1af087ac975c5d41dd570dbba50eb5ac0a5f715db5",
    9: "9be368c246f58050f56fc64d31df2966be2e74127aade0b330b2c40849ca08d6",
}
SHARED = {
    "pricing.csv": "bb94629d83146658c38015ebf8dade815c2557cd8a6c1abb7e1edc5012a483c6",
    "schema.json": "b1c3546de688298f428ca61d6300826dba0f73147534d3953b9378db789db6c3",
}
# Rows have no dates. From here on, every row's month, hour and weekday are the calendar's.
FIRST_ROW = "2016-07-31 23:00"
NOTE = (
    "On citylearn, costs are for a week. The battery is linear here and not in CityLearn, so "
    "scores are not comparable with its leaderboard."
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
        episode_days=7,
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
                end="free",
            ),
            "load": Load(carrier="electricity", demand_kw="load_kw"),
        },
    )


def _pinned(name: str, sha256: str) -> PinnedFile:
    return PinnedFile(
        "intelligent-environments-lab/CityLearn",
        "b8bad3141f5efca1a78ed94090af1820b541e467",
        f"data/datasets/citylearn_challenge_2022_phase_all/{name}",
        sha256,
    )


SITES = tuple(
    DownloadedSite(
        f"citylearn/{number}",
        (_pinned(f"Building_{number}.csv", sha256), *(_pinned(*file) for file in SHARED.items())),
        build,
        NOTE,
    )
    for number, sha256 in HOMES.items()
)
