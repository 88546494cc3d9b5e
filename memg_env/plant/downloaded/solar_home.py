"""Pierre Haessig's solar home control bench: customer 12 of Ausgrid's solar homes, in Sydney."""

import math
from datetime import date
from functools import cache
from pathlib import Path

import pandas as pd

from memg_env.data.splits import Splits
from memg_env.devices import Load, Renewable, Storage, Supply
from memg_env.plant.downloaded.pinned import DownloadedSite, PinnedFile
from memg_env.plant.plant import Plant

DATA = PinnedFile(
    "pierre-haessig/solarhome-control-bench",
    "92f794b1e71f999b182219e35140b6e3ba4d59d0",
    "data/data_2011-2012.csv",
)
TEST_FROM, TEST_DAYS = date(2011, 11, 29), 30
RATED_KW, METERED_RATED_KW = 4.0, 1.04
NOTE = (
    "On solar-home, costs are in € for 30 days; the published ones are for a day. The battery's "
    "last level is priced; `memg reproduce solar-home` ends it as the published methods do."
)


def build(name: str, data: Path) -> Plant:
    metered = pd.read_csv(data, index_col=0, parse_dates=True, dtype={"GC": str, "GG": str})
    metered = metered[metered.index < pd.Timestamp(TEST_FROM) + pd.Timedelta(days=TEST_DAYS)]
    metered = metered[["GC", "GG"]].map(_number)
    series = {"load_kw": metered["GC"], "pv_share": metered["GG"] / METERED_RATED_KW}
    return Plant(
        name=name,
        currency="EUR",
        series=pd.DataFrame(series),
        step_minutes=30,
        # The 46 days before the test are training days.
        splits=Splits(test_from=TEST_FROM, train_weeks=10, validation_weeks=5),
        penalty_price=10.0,  # assumed
        devices={
            "grid": Supply(carrier="electricity", price={"00:00": 0.1, "06:00": 0.2}, max_kw=3.0),
            "pv": Renewable(carrier="electricity", available_kw="pv_share", scale=RATED_KW),
            "battery": Storage(
                carrier="electricity",
                max_kwh=8.0,
                initial_kwh=4.0,
                max_charge_kw=math.inf,
                max_discharge_kw=math.inf,
                charge_efficiency=1.0,
                discharge_efficiency=1.0,
            ),
            "load": Load(carrier="electricity", demand_kw="load_kw"),
        },
    )


@cache
def _number(text: str) -> float:
    """From its first 17 digits, one by one, as pandas 2 reads it and later releases do not.

    The last bit can differ from `float`'s. It is part of the fingerprint, which commitments hash.
    """
    whole, _, fraction = text.partition(".")
    digits, number = (whole + fraction)[:17], 0.0
    for digit in digits:
        number = 10 * number + int(digit)
    return number / 10 ** (len(digits) - len(whole))


SITES = (DownloadedSite("solar-home", (DATA,), build, NOTE),)
