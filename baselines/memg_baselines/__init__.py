"""The oracle, the p-efficient point and the baseline controllers."""

from memg_env.utils.collector import no_collection

with no_collection():
    import memg_baselines.milp  # noqa: F401  # first, as it decides how Pyomo loads
    from memg_baselines.heuristics.rule import Rule
    from memg_baselines.heuristics.self_consumption import SelfConsumption
    from memg_baselines.heuristics.simple import Idle, Random
    from memg_baselines.milp.highs import SolverError
    from memg_baselines.mpc.controllers import MPC, StochasticMPC
    from memg_baselines.mpc.value_function import Cuts, HorizonEnd
    from memg_baselines.oracle.oracle import Oracle
    from memg_baselines.oracle.solution import Solution
    from memg_baselines.oracle.two_level import TwoLevel, solve_two_level
    from memg_baselines.p_efficient.controller import PEfficient
    from memg_baselines.p_efficient.point import PEfficientPoint, p_efficient_point
    from memg_baselines.p_efficient.schedule import PEfficientSolution
    from memg_baselines.policies.policy import Policy
    from memg_baselines.policies.predictor import AsTrained

__all__ = [
    "MPC",
    "AsTrained",
    "Cuts",
    "HorizonEnd",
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
