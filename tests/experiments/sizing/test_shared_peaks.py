"""Sizing under bills by the period: right, or refused."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from memg_env import DemandCharge, EnergyCharge, FixedCharge, InputError, Wind
from memg_experiments import size
from plants import battery, frame, play, shop

MONTHLY = {"supply": "grid", "period": "month"}
KW_TIERS, KWH_TIERS = [{"above_kw": 60, "price": 1}], [{"above_kwh": 240, "price": 0.1}]


def sized(series, name, price, episode_days=1, **devices):
    """Owning a unit of the named device costs `price` a year."""
    item = {"investment": price, "lifetime_years": 1, "max_size": 100}
    sizing = {"discount_rate": 0, "years": 1, "devices": {name: item}}
    fields = {"sizing": sizing, "episode_days": episode_days, "penalty_price": 1e4}
    return shop(series, 0, "kw", fields=fields, **devices)


@pytest.mark.parametrize("typical_days", [None, 2])
def test_the_days_of_a_calendar_month_share_its_peak(typical_days):
    """June's evening peak is 70 and July's 60. The store is 4 kWh a kW, and shaves both."""
    pytest.importorskip("tsam")
    kw = np.full((12, 24), 20.0)
    kw[:, 3], kw[:, 18] = 90 + np.arange(12), 30
    kw[[1, 11], 18] = 70, 60
    plant = sized(
        frame(12, start="2024-06-27", kw=kw.ravel()),
        "store",
        1,
        store=battery(),
        peak=DemandCharge(**MONTHLY, price=10, during={"18:00": 1, "19:00": 0}),
        fee=FixedCharge(price=50),
    )
    study, june, july = size(plant, typical_days=typical_days), 4 / 30, 8 / 31
    costs = study.tables["costs"]
    assert study.tables["sizes"].loc["store", "size"] == approx(100)
    assert costs.loc["peak", "full_year_cost"] == approx(365 / 12 * 10 * (45 * june + 35 * july))
    assert costs.loc["fee"].tolist() == approx([365 / 12 * 50 * (june + july)] * 2)


def test_a_month_may_end_within_an_episode():
    """After the clocks change, days begin at 01:00. April's first hour has its peak."""
    time = pd.date_range("2024-03-30", periods=96, freq="h", tz="Europe/Berlin")
    series = pd.DataFrame({"time": time, "kw": np.where(np.arange(96) == 47, 70.0, 20.0)})
    plant = sized(series, "store", 1e6, store=battery(), peak=DemandCharge(**MONTHLY, price=10))
    figures = size(plant, typical_days=None).figures
    assert [figures["cost"], figures["bound"]] == approx(
        [365 / 4 * 10 * (20 * 2 / 31 + 70 * 49 / 720)] * 2
    )


@pytest.mark.parametrize(("price", "kw"), [(3000, 0), (1500, 20)])
def test_falling_tiers_are_sized_within_an_episode(price, kw):
    """The first 10 kW save 876 a year each, and the next 10 save 2,628."""
    charge = EnergyCharge(supply="grid", period="day", price=0.3, tiers=KWH_TIERS)
    wind = Wind(carrier="power", rated_kw=1, speed="gale")
    plant = sized(frame(2, kw=20, gale=20), "wind", price, kwh=charge, wind=wind)
    study = size(plant, typical_days=None)
    assert study.tables["sizes"].loc["wind", "size"] == approx(kw)
    assert study.figures["cost"] == approx(price * kw or 35040)


@pytest.mark.parametrize(
    ("field", "charge"),
    [
        ("tiers", DemandCharge(**MONTHLY, price=2, tiers=KW_TIERS)),
        ("tiers", DemandCharge(supply="grid", price=2, tiers=KW_TIERS)),
        ("ratchet_share", DemandCharge(supply="grid", period="day", price=2, ratchet_share=0.5)),
        ("tiers", EnergyCharge(**MONTHLY, price=2, tiers=KWH_TIERS)),
        ("surplus_price", EnergyCharge(**MONTHLY, price=2, surplus_price=1)),
    ],
)
def test_a_bill_that_joins_episodes_is_refused_and_its_remedy_works(field, charge):
    plant = sized(frame(2, kw=70), "store", 1e6, store=battery(), bill=charge)
    with pytest.raises(InputError, match=rf"devices.bill: with `{field}`.*episode_days = 2"):
        size(plant)
    whole = plant.replace(episode_days=2)
    assert size(whole).figures["cost"] == approx(365 / 2 * play(whole)["cost"].sum())
