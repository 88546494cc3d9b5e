"""Trying actions in the kernel, and what follows from a stock's limits."""

from memg_env.kernel.jit import Function, entry, inline, specialise
from memg_env.kernel.rounding import ACTION_ROUNDING
from memg_env.simulator.derivatives import DifferentiableSimulator
from memg_env.simulator.reach import Reservoir, find_reservoir, reachable_levels
from memg_env.simulator.rehearsal import ALL, Rehearsal, owed_levels
from memg_env.simulator.start_levels import given_start
from memg_env.simulator.tended import Tended, find_tended
from memg_env.simulator.typical_prices import typical_stock_prices
from memg_env.simulator.varied import read_share
from memg_env.simulator.what_if import Playback, Varied, WhatIf

__all__ = [
    "ACTION_ROUNDING",
    "ALL",
    "DifferentiableSimulator",
    "Function",
    "Playback",
    "Rehearsal",
    "Reservoir",
    "Tended",
    "Varied",
    "WhatIf",
    "entry",
    "find_reservoir",
    "find_tended",
    "given_start",
    "inline",
    "owed_levels",
    "reachable_levels",
    "read_share",
    "specialise",
    "typical_stock_prices",
]
