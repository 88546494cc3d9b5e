"""The oracle, the p-efficient point and the baseline controllers."""

from memg_baselines.controllers.mpc import MPC
from memg_baselines.controllers.p_efficient import PEfficient
from memg_baselines.controllers.rule import Rule
from memg_baselines.controllers.simple import Idle, Random
from memg_baselines.optimize.highs import SolverError
from memg_baselines.oracle import Oracle, Solution
from memg_baselines.p_efficient import PEfficientPoint, p_efficient_point

__all__ = [
    "MPC",
    "Idle",
    "Oracle",
    "PEfficient",
    "PEfficientPoint",
    "Random",
    "Rule",
    "Solution",
    "SolverError",
    "p_efficient_point",
]
