"""Playing variants of a plan side by side, which differ in the settings of one action.

Most of their steps need no LP. As a request changes, the basis of the variant before stays optimal
until one of its flows meets a bound. So far, the cost follows from that basis.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_env.kernel.arrays import Program, State
from memg_env.kernel.batch import advance_env
from memg_env.kernel.dispatch import evaluate
from memg_env.kernel.jit import copy_into, entry, inline
from memg_env.kernel.linear_program import Indices
from memg_env.kernel.simplex import find_duals, move_column, start_cold
from memg_env.model.network import Network
from memg_env.simulator.program import recorded_names
from memg_env.utils.array_types import Floats

NONE = -1  # of the actions or the variants


class Variants(NamedTuple):
    """Each variant is also an env of a `State`, which has its stocks, basis and record."""

    opening: Floats  # the stocks before the first step
    costs: Floats  # [variant, step]
    duals: Floats  # [step, row of the LP], of the first variant
    felt: Indices  # the stocks whose level can change a cost, at once or through another stock
    moves_felt: NDArray[np.bool_]  # [flow]
    is_plain_lp: bool  # a step is one LP, in which a request's bound is proportional to its setting


def new_variants(network: Network, program: Program, state: State) -> Variants:
    count, steps, _ = state.inputs.shape
    felt = _felt_stocks(network, program)
    moving = {symbol for name in felt for symbol in network.stocks[name].update.symbols}
    special = program.search.switches, program.caps, program.excesses, program.rescaled
    return Variants(
        opening=np.zeros(len(network.stocks)),
        costs=np.zeros((count, steps)),
        duals=np.zeros((steps, state.basis.shape[1])),
        felt=np.flatnonzero([name in felt for name in network.stocks]).astype(np.uint32),
        moves_felt=np.array([name in moving for name in recorded_names(network)], bool),
        is_plain_lp=not any(map(len, special)) and not program.actions["idle"].any(),
    )


def drop_unfelt_minimums(program: Program, variants: Variants) -> None:
    """Variants keep no track of such stores, so none may force a charge to hold its minimum."""
    stores = program.actions["stock"][program.actions["fill_gain"] > 0]
    program.stock_rules["minimum"][np.setdiff1d(stores, variants.felt)] = -np.inf


def _felt_stocks(network: Network, program: Program) -> set[str]:
    stocks, first_slot = network.stocks, 1 + len(program.inputs)  # of the stocks in `work`
    terms = np.concatenate([program.before, program.unserved_caps, program.excesses])
    read = {*terms["a"].tolist(), *terms["b"].tolist()}
    felt = {n for slot, n in enumerate(stocks, first_slot) if slot in read or stocks[n].due}
    while more := {s for n in felt for s in stocks[n].update.symbols if s in stocks} - felt:
        felt |= more
    return felt


@entry
def play_variants(
    program: Program,
    state: State,
    variants: Variants,
    reach: Floats,
    day_steps: int,
    actions: Floats,
    index: int,
    settings: Floats,
) -> None:
    """Play `actions`, [step, action], on env 0's inputs. No target is due if `day_steps` is 0.

    Each row of `settings`, [variant, step], from -1 to 1, replaces their column `index`. The first
    variant has a whole record; the others have only that action's flows.
    """
    stocks, action, costs = state.stocks, state.actions[0], variants.costs
    for env in range(len(settings)):
        start_cold(state.basis[env], state.inverse[env], len(program.lp.x))
        copy_into(variants.opening, stocks[env])
    for step in range(len(actions)):
        day_ends, is_last = day_steps > 0 and (step + 1) % day_steps == 0, step + 1 == len(actions)
        copy_into(actions[step], action)
        solved, most_kw = NONE, (0.0, 0.0)  # the variant whose LP is still in `program`
        for env in range(len(settings)):
            if solved != NONE and _follows(
                program, state, variants, step, env, solved, index, settings, most_kw
            ):
                continue
            if variants.is_plain_lp and solved != NONE:
                _take_basis(state, solved, env)
            copy_into(state.inputs[0, step], state.inputs[env, step])
            if index != NONE:
                action[index] = settings[env, step]
            if index != NONE and variants.is_plain_lp:
                most_kw = _limits_kw(program, index, state.inputs[0, step], stocks[env])
            costs[env, step], penalty_kwh = advance_env(
                program, state, env, step, action, reach[step], day_ends, is_last
            )
            solved = env if penalty_kwh == 0.0 else NONE  # a penalised step is another LP
            if env == 0:
                find_duals(program.lp, state.basis[0], state.inverse[0], variants.duals[step])


@inline
def _limits_kw(program: Program, index: int, inputs: Floats, stocks: Floats) -> tuple[float, float]:
    """What the settings 1 and -1 ask for."""
    copy_into(inputs, program.inputs)
    copy_into(stocks, program.stocks)
    evaluate(program.before, program.work)
    rule, upper = program.actions[index], program.lp.upper
    return upper[rule["positive"]], upper[rule["negative"]]


@inline
def _follows(
    program: Program,
    state: State,
    variants: Variants,
    step: int,
    env: int,
    solved: int,
    index: int,
    settings: Floats,
    most_kw: tuple[float, float],
) -> bool:
    """Derive this variant's step from the one before, if the basis of `solved` suits it too."""
    for stock in variants.felt:
        if state.stocks[env, stock] != program.stocks[stock]:
            return False
    rule, setting, before = program.actions[index], settings[env, step], settings[env - 1, step]
    if setting != before and not variants.is_plain_lp:
        return False
    cost, basis, inverse = variants.costs[env - 1, step], state.basis[solved], state.inverse[solved]
    for side in range(1 + rule["two_sided"]):
        column, sign = (rule["negative"], -1.0) if side else (rule["positive"], 1.0)
        more_kw = (max(sign * setting, 0.0) - max(sign * before, 0.0)) * most_kw[side]
        state.record[env, step, column] = state.record[env - 1, step, column] + more_kw
        if more_kw != 0.0:
            cost += _slide(program, variants, basis, inverse, column, more_kw)
    if np.isnan(cost):
        return False
    variants.costs[env, step] = cost
    copy_into(state.stocks[solved], state.stocks[env])  # right for those that are felt
    return True


@inline
def _slide(
    program: Program,
    variants: Variants,
    basis: Indices,
    inverse: Floats,
    column: np.uint32,
    more_kw: float,
) -> float:
    """Change a request, and let the basic flows make up for it. Returns the further cost.

    That is NaN if the basis would change, or a stock that is felt.
    """
    if variants.moves_felt[column]:
        return np.nan
    lp, price, reduced = program.lp, program.prices[column], program.lp.cost[column]
    move_column(lp, basis, inverse, column, more_kw)
    holds = True
    for i in range(len(basis)):
        j, response = basis[i], lp.vector[i]
        price, reduced = price - response * program.prices[j], reduced - response * lp.cost[j]
        holds &= lp.lower[j] - lp.tolerance_kw <= lp.basic[i] <= lp.upper[j] + lp.tolerance_kw
        holds &= response == 0.0 or not variants.moves_felt[j]
    # A request's cost is mostly its bonus. With that left, it is met, and no other gives way.
    is_met = reduced < lp.cost[column] / 2
    return price * more_kw * program.step_hours if holds and is_met else np.nan


@inline
def _take_basis(state: State, source: int, target: int) -> None:
    for k in range(state.basis.shape[1]):
        state.basis[target, k] = state.basis[source, k]
        copy_into(state.inverse[source, k], state.inverse[target, k])
