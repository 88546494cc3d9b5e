"""A load with demand response, over a clock change or on an ordinary day."""

from memg_env import Block
from plants import shop, zoned_frame


def kiln(**changes):
    fields = {"carrier": "power", "power_kw": 10, "hours": 3, "window": ("05:00", "14:00")}
    return Block(**fields | {"usual_start": "08:00", "price": 0.1} | changes)


def over_a_clock_change(start, episode_days=3, minutes=60, price=1.0, **devices):
    fields = {"episode_days": episode_days, "step_minutes": minutes}
    return shop(zoned_frame(start, 3, minutes), price, fields=fields, **devices)
