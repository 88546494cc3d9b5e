"""Costing variants of a plan that differ in the settings of one action, by parametric LP.

Most of their steps need no solve. When the request of column j changes by δ, the basic flows change
by −δ · B⁻¹ A_j, and the basis B stays optimal until one of them meets a bound. Up to there the cost
changes by δ · (c_j − c_B · B⁻¹ A_j), so each variant's step follows from that of the one before.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_env.kernel.arrays import Program, State
from memg_env.kernel.batch import advance_env
from memg_env.kernel.dispatch import evaluate
from memg_env.kernel.jit import copy_into, entry, inline, specialise
from memg_env.kernel.linear_program import Indices
from memg_env.kernel.simplex import move_column, start_cold
from memg_env.model.network import Network
from memg_env.simulator.program import new_state
from memg_env.simulator.rollout_model import RolloutModel
from memg_env.utils.array_types import Floats

NO_VARIANT = -1


class VariantResults(NamedTuple):
    """Each is [variant, step], and has room for more of both than were run."""

    costs: Floats
    positive_kw: Floats  # the flows of the action that was varied
    negative_kw: Floats


class _Sweep(NamedTuple):
    """What the kernel reads and writes beside a `State`, in which each variant is an env."""

    inputs: Floats  # [step, series]
    initial_stocks: Floats
    bounds: Floats  # [action, 3], for every step
    costs: Floats  # [variant, step]
    cost_relevant: Indices  # the stocks whose level can change a cost, also through other stocks
    moves_relevant_stock: NDArray[np.bool_]  # [flow]
    is_plain_lp: bool  # a step is one LP, in which a request's bound is proportional to its setting


class VariantModel(RolloutModel):
    """A relaxed rollout model of a day, which also runs up to `variants` variants of a plan.

    `results` has those of each action, and holds until the next `vary`.
    """

    def __init__(self, network: Network, variants: int) -> None:
        super().__init__(network, network.day_steps, relaxed=True)
        self._rebuild = partial(VariantModel, network, variants)
        program = self.program
        relevant = _cost_relevant_stocks(network, program)
        moving = {symbol for name in relevant for symbol in network.stocks[name].update.symbols}
        is_relevant = [name in relevant for name in network.stocks]
        beyond_lp = program.search.switches, program.caps, program.excesses, program.rescaled
        sweep = _Sweep(
            inputs=self.inputs[0],
            initial_stocks=self.initial_stocks[0],
            bounds=self.bounds[0, 0],
            costs=np.zeros((variants, self.steps)),
            cost_relevant=np.flatnonzero(is_relevant).astype(np.uint32),
            moves_relevant_stock=np.array([name in moving for name in self.columns], bool),
            is_plain_lp=not any(map(len, beyond_lp)) and not program.actions["idle"].any(),
        )
        # Variants keep no track of the other stores, so none may force a charge up to its minimum.
        stores = program.actions["stock"][program.actions["fill_gain"] > 0]
        program.stock_rules["minimum"][np.setdiff1d(stores, sweep.cost_relevant)] = -np.inf

        state = new_state(network, variants, record=True, steps=self.steps)
        kw = {name: state.record[..., column] for name, column in self.columns.items()}
        self.results = [
            VariantResults(sweep.costs, kw[action.flows[0]], kw[action.flows[-1]])
            for action in network.actions
        ]
        kernel = specialise(_run_variants, program, state, sweep, state.actions, 0, sweep.costs)
        self._run_variants = partial(kernel, program, state, sweep)
        self._variants = variants

    def vary(self, plan: Floats, index: int, settings: Floats) -> VariantResults:
        """Run `plan`, [step, action], with each row of `settings` as its column `index`.

        `settings` is [variant, step], from -1 to 1.
        """
        variants, steps = settings.shape
        if variants > self._variants or not len(plan) <= steps <= self.steps:
            raise ValueError(f"there is room for {self._variants} variants of {self.steps} steps")
        plan, settings = np.ascontiguousarray(plan, float), np.ascontiguousarray(settings, float)
        self._run_variants(plan, index, settings)
        return self.results[index]


def _cost_relevant_stocks(network: Network, program: Program) -> set[str]:
    """Those that a step's formulas read or that have a level due, and all that feed them."""
    stocks = network.stocks
    terms = np.concatenate([program.before, program.unserved_caps, program.excesses])
    read = {*terms["a"].tolist(), *terms["b"].tolist()}
    slots = enumerate(stocks, start=1 + len(program.inputs))  # in `program.work`
    relevant = {name for slot, name in slots if slot in read or stocks[name].due}
    while True:
        feeding = {symbol for name in relevant for symbol in stocks[name].update.symbols}
        feeding &= stocks.keys()
        if feeding <= relevant:
            return relevant
        relevant |= feeding


@entry
def _run_variants(
    program: Program, state: State, sweep: _Sweep, plan: Floats, index: int, settings: Floats
) -> None:
    """Of a variant's record, only the flows of action `index` are sure to be written."""
    stocks, action = state.stocks, state.actions[0]
    for variant in range(len(settings)):
        start_cold(state.basis[variant], state.inverse[variant], len(program.lp.x))
        copy_into(sweep.initial_stocks, stocks[variant])
    for step in range(len(plan)):
        copy_into(plan[step], action)
        solved = NO_VARIANT  # the one whose LP is still in `program`
        limits_kw = (0.0, 0.0)
        for variant in range(len(settings)):
            if solved != NO_VARIANT and _derive_step(
                program, state, sweep, step, variant, solved, index, settings, limits_kw
            ):
                continue
            if sweep.is_plain_lp:
                if solved != NO_VARIANT:
                    _copy_basis(state, solved, variant)
                limits_kw = _limits_kw(program, index, sweep.inputs[step], stocks[variant])
            copy_into(sweep.inputs[step], state.inputs[variant, step])
            action[index] = settings[variant, step]
            sweep.costs[variant, step], penalty_kwh = advance_env(
                program, state, variant, step, action, sweep.bounds, False, False
            )
            solved = variant if penalty_kwh == 0.0 else NO_VARIANT  # a penalised step is another LP


@inline
def _limits_kw(program: Program, index: int, inputs: Floats, stocks: Floats) -> tuple[float, float]:
    """What the settings 1 and -1 ask for."""
    copy_into(inputs, program.inputs)
    copy_into(stocks, program.stocks)
    evaluate(program.before, program.work)
    rule, upper = program.actions[index], program.lp.upper
    return upper[rule["positive"]], upper[rule["negative"]]


@inline
def _derive_step(
    program: Program,
    state: State,
    sweep: _Sweep,
    step: int,
    variant: int,
    solved: int,
    index: int,
    settings: Floats,
    limits_kw: tuple[float, float],
) -> bool:
    """Derive this variant's step from the one before. False if the basis of `solved` won't do."""
    for stock in sweep.cost_relevant:
        if state.stocks[variant, stock] != program.stocks[stock]:
            return False
    setting, before = settings[variant, step], settings[variant - 1, step]
    if setting != before and not sweep.is_plain_lp:
        return False
    rule = program.actions[index]
    basis, inverse = state.basis[solved], state.inverse[solved]
    cost = sweep.costs[variant - 1, step]
    for side in range(1 + rule["two_sided"]):
        column, sign = (rule["negative"], -1.0) if side else (rule["positive"], 1.0)
        more_kw = (max(sign * setting, 0.0) - max(sign * before, 0.0)) * limits_kw[side]
        state.record[variant, step, column] = state.record[variant - 1, step, column] + more_kw
        if more_kw != 0.0:
            cost += _parametric_step(program, sweep, basis, inverse, column, more_kw)
    if np.isnan(cost):
        return False
    sweep.costs[variant, step] = cost
    copy_into(state.stocks[solved], state.stocks[variant])  # right for the cost-relevant ones
    return True


@inline
def _parametric_step(
    program: Program,
    sweep: _Sweep,
    basis: Indices,
    inverse: Floats,
    column: np.uint32,
    more_kw: float,
) -> float:
    """Change a request, and let the basic flows make up for it. Returns the further cost.

    That is NaN if the basis would change, or a cost-relevant stock.
    """
    if sweep.moves_relevant_stock[column]:
        return np.nan
    lp = program.lp
    price, reduced_cost = program.prices[column], lp.cost[column]
    move_column(lp, basis, inverse, column, more_kw)
    holds = True
    for i in range(len(basis)):
        j, response = basis[i], lp.vector[i]
        price -= response * program.prices[j]
        reduced_cost -= response * lp.cost[j]
        holds &= lp.lower[j] - lp.tolerance_kw <= lp.basic[i] <= lp.upper[j] + lp.tolerance_kw
        holds &= response == 0.0 or not sweep.moves_relevant_stock[j]
    # A request's cost is mostly its bonus. With that left, it is met, and no other gives way.
    is_met = reduced_cost < lp.cost[column] / 2
    return price * more_kw * program.step_hours if holds and is_met else np.nan


@inline
def _copy_basis(state: State, source: int, target: int) -> None:
    for k in range(state.basis.shape[1]):
        state.basis[target, k] = state.basis[source, k]
        copy_into(state.inverse[source, k], state.inverse[target, k])
