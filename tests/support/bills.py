"""A metered site and its charges, for bills that are worked out by hand."""

import numpy as np
from pytest import approx  # noqa: PT013

from memg_env import DemandCharge, EnergyCharge
from plants import frame, optimum, play, shop


def site(kw, start="2024-06-03", price=0, step_minutes=60, days=None, **devices):
    """One episode, as long as `kw` is."""
    days = days or max(np.size(kw) * step_minutes // 1440, 1)
    fields = {"episode_days": days, "step_minutes": step_minutes, "penalty_price": 1e4}
    return shop(frame(days, step_minutes, start, kw=kw), price, "kw", fields=fields, **devices)


def daily(*kw):
    return np.repeat(kw, 24)


def bill(plant):
    """Of a plant that has no choice."""
    paid = play(plant)["cost"].sum()
    assert optimum(plant) == approx(paid)
    return paid


def demand(**fields):
    return DemandCharge(**{"supply": "grid", "period": "day", "price": 10} | fields)


def energy(*tiers, **fields):
    tiers = [{"above_kwh": kwh, "price": price} for kwh, price in tiers]
    return EnergyCharge(**{"supply": "grid", "period": "day", "price": 1, "tiers": tiers} | fields)
