"""Solving the dispatch model through Pyomo, which sees a user's changes and knows other solvers."""

import logging
import math
from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept

from memg_baselines.optimize.highs import OPTIONS, SolverError
from memg_baselines.optimize.model import Block, fill_series
from memg_baselines.optimize.planner import Plan
from memg_env.array_types import Floats
from memg_env.errors import InputError
from memg_env.model.network import Network

STATUS = {
    pyo.TerminationCondition.optimal: "optimal",
    pyo.TerminationCondition.maxTimeLimit: "time_limit",
}


def find_solver(name: str) -> Any:
    with LoggingIntercept(module="pyomo", level=logging.WARNING):  # it logs a traceback
        solver = pyo.SolverFactory(name)
        if not solver.available(exception_flag=False):
            raise InputError(f"solver: Pyomo cannot find {name!r}; install it, or use 'highs'")
    return solver


def solve_with_pyomo(
    model: Block,
    network: Network,
    series: Mapping[str, Floats],
    solver_name: str,
    options: Mapping[str, Any],
    time_limit_s: float,
) -> Plan:
    """Solve the MILP from scratch, and leave its solution in the model's variables."""
    fill_series(model, series)
    if "highs" in solver_name:
        options = {**OPTIONS, **options}
        highspy.Highs.resetGlobalScheduler(True)  # it may have been started with other threads
    results = find_solver(solver_name).solve(
        model, options=dict(options), timelimit=math.ceil(time_limit_s), load_solutions=False
    )
    ending = results.solver.termination_condition
    if ending not in STATUS or not len(results.solution):
        raise SolverError(f"{solver_name} found no solution: {ending}")
    model.solutions.load_from(results)

    def values(variable: Any, name: str) -> Floats:
        return np.array([variable[name, t].value or 0.0 for t in model.steps])

    cost, bound = pyo.value(model.cost), results.problem.lower_bound
    return Plan(
        {name: values(model.flow, name) for name in network.flows},
        {name: values(model.stock, name) for name in network.stocks},
        cost,
        -math.inf if bound is None else min(float(bound), cost),
        STATUS[ending],
    )
