"""Episodes of several days whose optimum is known."""

import math

import numpy as np

from memg_env import Converter, Supply
from plants import frame, shop

DAYS = 6


def network_and_series(plant):
    network = plant.task().network
    return network, network.series(plant.episodes("test")[0].to_numpy())


def with_generator(days=DAYS, power=1, price=1):
    """The LP dodges its minimum load and much of its start cost."""
    draw, steps = np.random.default_rng(0).uniform, 24 * days
    series = frame(days, price=price * draw(0.2, 1.6, steps), kw=power * draw(20, 60, steps))
    limits = {"max_kw": {"power": 80 * power}, "min_load_share": 0.25}
    unit = Converter(input="gas", outputs={"power": 1}, start_cost=20 * power * price, **limits)
    gas = Supply(carrier="gas", price=0.8 * price, max_kw=math.inf)
    fields = {"episode_days": days, "penalty_price": 100 * price}
    return shop(series, "price", "kw", math.inf, fields, unit=unit, gas=gas)


def generator_optimum(plant):
    """By dynamic programming over on and off."""
    inputs, off, on = plant.episodes("test")[0], 0.0, math.inf
    for price, kw in zip(inputs["price"], inputs["kw"], strict=True):
        running = min(0.8 * kw, 0.8 * 20 + price * (kw - 20))
        off, on = min(off, on) + price * kw, min(off + 20, on) + running
    return min(off, on)
