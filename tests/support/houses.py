"""A house with a thermal zone."""

from memg_env import Zone
from plants import shop

COOLED = {"cooling_carrier": "power", "max_cooling_kw": 30}
ONLY_COOLED = COOLED | {"heat_carrier": None, "max_heat_kw": None}


def room(**changes):
    """It loses 20 kW at 20 °C, and has a time constant of 10 hours."""
    fields = {
        "capacity_kwh_per_k": 10,
        "loss_kw_per_k": 1,
        "outside_c": 0,
        "initial_c": 20,
        "low_c": 20,
        "high_c": 24,
        "discomfort_price": 50,
        "heat_carrier": "power",
        "max_heat_kw": 60,
    }
    return Zone(**fields | changes)


def house(minutes=60, price=1.0, max_kw=1000.0, demand_kw=0.0, series=None, **changes):
    fields = {"step_minutes": minutes}
    return shop(series, price, demand_kw, max_kw, fields, room=room(**changes))
