"""The oracle, the p-efficient point and the baseline controllers."""

from memg_env.utils.collector import importing

with importing():
    from memg_baselines.controllers.as_trained import AsTrained
    from memg_baselines.controllers.mpc import MPC
    from memg_baselines.controllers.p_efficient import PEfficient
    from memg_baselines.controllers.rule import Rule
    from memg_baselines.controllers.self_consumption import SelfConsumption
    from memg_baselines.controllers.simple import Idle, Random
    from memg_baselines.controllers.stochastic_mpc import StochasticMPC
    from memg_baselines.optimize.highs import SolverError
    from memg_baselines.schedules.day_ahead import PEfficientSolution
    from memg_baselines.schedules.oracle import Oracle
    from memg_baselines.schedules.solution import Solution
    from memg_baselines.schedules.two_level import TwoLevel, solve_two_level
    from memg_baselines.trained.policy import Policy
    from memg_baselines.uncertainty.p_efficient import PEfficientPoint, p_efficient_point

__all__ = [
    "MPC",
    "AsTrained",
    "Idle",
    "Oracle",
    "PEfficient",
    "PEfficientPoint",
    "PEfficientSolution",
    "Policy",
    "Random",
    "Rule",
    "SelfConsumption",
    "Solution",
    "SolverError",
    "StochasticMPC",
    "TwoLevel",
    "p_efficient_point",
    "solve_two_level",
]
