"""Entries for competitions, and a plant on which their scores are known by hand."""

import numpy as np

from plants import battery, frame, shop

# 50 kW, and a store that can move 20 kWh from dear hours to cheap ones, 10 in a step.
ARBITRAGE = shop(frame(2, price=np.repeat([1, 3, 1, 2], 12)), "price", store=battery())
ENTRY = """
import os, sys, time

class Controller:
    def __init__(self, task):
        self.calls = 0

    def act(self, observation):
        self.calls += 1
        {}
"""


def write_entries(folder, **bodies):
    folder.mkdir(exist_ok=True)
    for name, body in bodies.items():
        (folder / f"{name}.py").write_text(ENTRY.format(body))
    return folder
