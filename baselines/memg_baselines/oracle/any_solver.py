"""Solving the dispatch model through Pyomo, which sees a user's changes and knows other solvers."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.opt import SolverFactory
from pyomo.opt import TerminationCondition as Ending

from memg_baselines.milp.decisions import OnOffDecisions
from memg_baselines.milp.highs import OPTIONS, SolverError, own_thread_pool
from memg_baselines.milp.matrix import Matrix
from memg_baselines.milp.model import Block, fill_series, variable_size
from memg_baselines.milp.plan import Plan, item_totals, verified
from memg_baselines.milp.scaling import Scaling
from memg_baselines.oracle.warm_start import Replay
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

STOPPED = (Ending.maxTimeLimit, Ending.feasible, Ending.intermediateNonInteger)


def load_plugins() -> None:
    """Pyomo's solvers, writers and transformations, which load slowly and are seldom needed."""
    import_module("pyomo.environ")


def find_solver(name: str) -> Any:
    load_plugins()
    with LoggingIntercept(module="pyomo", level=logging.WARNING):  # it logs a traceback
        try:
            solver = SolverFactory(name)
            if solver.available(exception_flag=False):
                return solver
        except Exception:  # each of Pyomo's interfaces fails in a way of its own
            pass
    raise InputError(f"solver: Pyomo cannot find {name!r}; install it, or use 'highs'")


def solve_with_pyomo(
    model: Block,
    network: Network,
    series: Mapping[str, Floats],
    solver_name: str,
    options: Mapping[str, Any],
    time_limit_s: float,
    is_users: bool = False,
) -> Plan:
    """Solve the MILP from scratch, and leave its solution in the model's variables."""
    load_plugins()
    fill_series(model, network.with_corridors(series))
    model.initial_level.store_values(dict(network.initial_levels))
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    with LoggingIntercept(module="pyomo", level=logging.WARNING):  # it logs to standard output
        status, found, bound = _solve(model, network, solver_name, options, time_limit_s)
        if status == "time_limit":
            idle = Replay(network, network.episode_steps).idle(series, network.initial_levels)
            to_beat = objective.sense * pyo.value(objective) if found else math.inf
            found |= adopt(model, network, idle, to_beat)
    if not found:
        raise SolverError(f"{solver_name} found no solution within {time_limit_s:g} s")

    def values(variable: Any, name: str) -> Floats:
        return np.array([variable[name, t].value or 0.0 for t in model.steps], float)

    cost = pyo.value(model.cost)
    plan = Plan(
        {name: values(model.flow, name) for name in network.flows},
        {name: values(model.stock, name) for name in network.stocks},
        cost,
        min(bound, cost),
        status,
    )
    if is_users:  # their objective, and so its bound, need not be the cost
        plan = replace(plan, cost=float(item_totals(network, series, plan).sum()), bound=-math.inf)
    if status == "time_limit" and bound >= cost:  # some solvers give their objective as the bound
        return replace(plan, bound=-math.inf)
    gap = pyo.value(objective) - bound if objective.is_minimizing() and bound > -math.inf else 0.0
    return verified(network, series, plan, gap)


def _solve(
    model: Block, network: Network, name: str, options: Mapping[str, Any], time_limit_s: float
) -> tuple[str, bool, float]:
    """The status, whether a solution is in the model's variables, and the bound."""
    if "highs" in name:
        options = {**OPTIONS, **options}
    limit = {"timelimit": max(math.ceil(time_limit_s), 1)} if time_limit_s < 1e9 else {}
    solver = find_solver(name)
    scaled, cost_unit = _scaled(model, network)
    try:
        with own_thread_pool():
            results = solver.solve(scaled, options=dict(options), load_solutions=False, **limit)
    except Exception as error:
        raise InputError(f"solver: {name!r} cannot solve this model ({error!s:.200})") from error
    ending = results.solver.termination_condition
    is_stopped = ending in STOPPED or (bool(limit) and ending == Ending.other)
    found = bool(len(results.solution)) and ending not in (
        Ending.intermediateNonInteger,
        Ending.other,
    )
    if not is_stopped and not (ending == Ending.optimal and found):
        raise SolverError(f"{name} found no solution: {ending}")
    if found:
        scaled.solutions.load_from(results)
        if scaled is not model:
            pyo.TransformationFactory("core.scale_model").propagate_solution(scaled, model)
    bound = results.problem.lower_bound
    bound = float(bound) * cost_unit if isinstance(bound, int | float) else -math.inf
    return "time_limit" if is_stopped else "optimal", found, bound


def _scaled(model: Block, network: Network) -> tuple[Block, float]:
    """A copy in better units if the plant's are far from 1, and what 1 of its objective is."""
    sizes = [network.magnitudes[name] for name in network.flows]
    if 1e-1 < min(sizes) <= max(sizes) < 1e4 and 1e-2 < network.cost_floor < 1e3:
        return model, 1.0
    try:
        matrix = Matrix(model)
    except ValueError:  # the user's additions are not linear
        return model, 1.0
    known = np.array([variable_size(network, variable) for variable in matrix.variables])
    scaling = Scaling(replace(matrix.problem(), sizes=known))
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    try:
        parts = [*matrix.variables, *matrix.constraints, objective]
        for part, unit in zip(parts, [*scaling.column, *scaling.row, scaling.cost], strict=True):
            model.scaling_factor[part] = 1 / float(unit)
        return pyo.TransformationFactory("core.scale_model").create_using(model), scaling.cost
    finally:
        model.del_component("scaling_factor")


def adopt(model: Block, network: Network, plan: Plan, to_beat: float = math.inf) -> bool:
    """Put a plan in the variables, if the model allows it and its objective is the better one."""
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    variables = list(model.component_data_objects(pyo.Var))
    earlier = [variable.value for variable in variables]
    _write(model, network, plan)
    rules = [(c.lb, c.body, c.ub) for c in model.component_data_objects(pyo.Constraint, True)]
    rules += [
        (level, v, level) if v.fixed else (v.lb, v, v.ub)
        for v, level in zip(variables, earlier, strict=True)
    ]
    slack = 1e-6 * max(network.magnitudes[name] for name in network.flows)
    if all(_holds(*rule, slack) for rule in rules) and objective.sense * objective() < to_beat:
        return True
    for variable, level in zip(variables, earlier, strict=True):
        variable.set_value(level, skip_validation=True)
    return False


def _holds(low: float | None, body: Any, high: float | None, slack: float) -> bool:
    value = pyo.value(body, exception=False)
    if value is None:
        return False
    return (low is None or value >= low - slack) and (high is None or value <= high + slack)


def _write(model: Block, network: Network, plan: Plan) -> None:
    for (name, t), flow in model.flow.items():
        flow.set_value(plan.flows[name][t], skip_validation=True)
    for (name, t), stock in model.stock.items():
        level = plan.stocks[name][t] if t >= 0 else network.stocks[name].initial
        stock.set_value(level, skip_validation=True)
    for name, t in model.above_target:
        miss = plan.stocks[name][t] - network.stocks[name].target
        model.above_target[name, t].value = max(miss, 0)
        model.below_target[name, t].value = max(-miss, 0)
    for (name, t), short in model.below_due.items():
        series = {symbol: model.series[symbol, t].value for symbol in network.inputs}
        short.value = max(network.stocks[name].due.evaluate(series) - plan.stocks[name][t], 0)
    first_runs = OnOffDecisions(network).first_runs(plan.flow_array(network))
    for switch, by_step in zip(network.switches, first_runs, strict=True):
        for t, runs in enumerate(by_step):
            model.switches.first_runs[switch.first, switch.second, t].value = float(runs)
