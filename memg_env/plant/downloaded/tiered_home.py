"""Pérez-Piñeiro, Skogestad and Boyd's Norwegian home, which pays a fee in steps on its peaks."""

from datetime import date
from pathlib import Path

import pandas as pd

from memg_env.data.splits import Splits
from memg_env.devices import DemandCharge, Load, Storage, Supply
from memg_env.devices.demand_charge import DemandStep
from memg_env.parameters.field_types import GrossPrice
from memg_env.plant.downloaded.pinned import DownloadedSite, PinnedFile
from memg_env.plant.forecasts import Publication
from memg_env.plant.plant import Plant

FILES = tuple(
    PinnedFile(
        "cvxgrp/home-energy-management", "7ad69ed9518beb674298d251217f5328918f0688", f"data/{name}"
    )
    for name in ("loads.csv", "tou_prices.csv", "da_prices.csv")
)
TEST_FROM = date(2022, 1, 1)
DAILY_PEAKS = 3
FEES = {0: 83, 2: 147, 5: 252, 10: 371, 15: 490}  # NOK a month, above so many kW
NOTE = (
    "On tiered-home, costs are in NOK. The test is the whole of 2022, and the battery must end it "
    "at 20 kWh, as published."
)


def build(name: str, *files: Path) -> Plant:
    load_kw, grid_fee, spot = (
        pd.read_csv(file, index_col=0, parse_dates=True, float_precision="round_trip").iloc[:, 0]
        for file in files
    )
    series = pd.DataFrame({"load_kw": load_kw, "spot": spot, "grid_fee": grid_fee})
    return Plant(
        name=name,
        currency="NOK",
        series=series.loc[load_kw.index],  # the prices go on after the loads
        issued={"spot": Publication(time="13:00")},
        splits=Splits(test_from=TEST_FROM),
        devices={
            "grid": Supply(
                carrier="electricity",
                price=GrossPrice(base="spot", fees={"grid": "grid_fee"}),
                max_kw=20.0,
            ),
            "capacity": DemandCharge(
                supply="grid",
                daily_peaks=DAILY_PEAKS,
                steps=tuple(DemandStep(above_kw=kw, fee=fee) for kw, fee in FEES.items()),
            ),
            "battery": Storage(
                carrier="electricity",
                max_kwh=40.0,
                initial_kwh=20.0,
                max_charge_kw=20.0,
                max_discharge_kw=20.0,
                charge_efficiency=0.95,
                discharge_efficiency=0.95,
                loss_per_hour=2e-5,
                end="exact",
            ),
            "load": Load(carrier="electricity", demand_kw="load_kw"),
        },
    )


SITES = (DownloadedSite("tiered-home", FILES, build, NOTE),)
