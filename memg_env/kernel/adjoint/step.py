"""One step of a batch, backwards. It is compiled only when a derivative is first asked for."""

from pathlib import Path

from memg_env.kernel.adjoint.arrays import Slopes, Taken
from memg_env.kernel.adjoint.basis import back_through_balance, find_holders, take_basis
from memg_env.kernel.adjoint.requests import back_through_caps, back_through_request
from memg_env.kernel.arrays import Program
from memg_env.kernel.dispatch import (
    PRIORITY,
    apply_caps,
    end_price,
    evaluate,
    open_penalties,
    place_requests,
    set_plain_costs,
)
from memg_env.kernel.idle import follow_demand
from memg_env.kernel.jit import entry, inline
from memg_env.kernel.linear_program import Records
from memg_env.kernel.simplex import start_cold
from memg_env.utils.array_types import Floats

ENVS_A_BASIS = 64  # each env pivots on from the basis of the one before, so rounding adds up


@entry(watch=Path(__file__).parent.glob("*.py"))
def step_back(
    program: Program,
    slopes: Slopes,
    taken: Taken,
    day_ends: bool,
    episode_ends: bool,
    by_cost: Floats,
    by_stocks: Floats,
    by_actions: Floats,
) -> None:
    """`by_stocks` has the slopes of the stocks after the step, and is left with those before it."""
    for env in range(len(by_cost)):
        _lay_out(program, slopes, taken, env)
        _back_through_stocks(
            program, slopes, taken.start[env], by_cost[env], by_stocks[env], day_ends, episode_ends
        )
        _back_through_cost(program, slopes, by_cost[env])
        _back_through(program.excesses, program.work, slopes.work, True)

        is_penalised = _set_costs(program)
        find_holders(program, slopes, taken.viable_bounds[env])
        if env % ENVS_A_BASIS == 0 or not program.constant_matrix:
            start_cold(slopes.basis, slopes.inverse, len(program.lp.x))
        take_basis(program.lp, slopes, taken.basis[env])
        back_through_balance(program.lp, slopes)
        if is_penalised:
            _back_through(program.unserved_caps, program.work, slopes.work, False)
            for j in range(program.plain_columns, program.penalty_end):
                slopes.upper[j] = 0.0  # these bounds are not those of `before`

        back_through_caps(program, slopes)
        actions, viable = taken.actions[env], taken.viable_bounds[env]
        for index in range(len(actions)):
            by_actions[env, index] = back_through_request(
                program, slopes, index, actions[index], viable
            )
        _back_through(program.before, program.work, slopes.work, False)
        for index in range(len(slopes.stocks)):
            by_stocks[env, index] = slopes.stocks[index]


@inline
def _lay_out(program: Program, slopes: Slopes, taken: Taken, env: int) -> None:
    """Fill the program as the step did, but read its solution instead of solving."""
    for index in range(len(slopes.work)):
        slopes.work[index] = 0.0
    for index in range(len(program.inputs)):
        program.inputs[index] = taken.inputs[env, index]
    for index in range(len(program.stocks)):
        program.stocks[index] = taken.stocks[env, index]
    evaluate(program.before, program.work)
    columns, upper = slopes.columns, program.lp.upper
    for j in range(len(columns)):
        columns[j]["widest"], columns[j]["is_capped"] = upper[j], False
    place_requests(program, taken.actions[env], taken.viable_bounds[env])
    follow_demand(program)
    for j in range(len(columns)):
        columns[j]["requested"] = upper[j]
    apply_caps(program)
    for index in range(len(program.flows)):
        program.flows[index] = taken.record[env, index]
    evaluate(program.updates, program.work)


@inline
def _set_costs(program: Program) -> bool:
    """As `balance` does. Returns whether the step is penalised."""
    lp, bonus, is_penalised = program.lp, set_plain_costs(program), False
    for j in range(program.plain_columns, program.penalty_end):
        is_penalised |= lp.x[j] > lp.tolerance_kw
    if is_penalised:
        open_penalties(program, PRIORITY * bonus)
    return is_penalised


@inline
def _back_through(terms: Records, work: Floats, slopes: Floats, are_excesses: bool) -> None:
    """`evaluate`, backwards. An excess that is 0 passes nothing on."""
    for index in range(len(terms) - 1, -1, -1):
        term = terms[index]
        slope = slopes[term["slot"]]
        if slope == 0.0 or (are_excesses and work[term["slot"]] <= 0.0):
            continue
        slopes[term["a"]] += slope * term["scale"] * work[term["b"]]
        slopes[term["b"]] += slope * term["scale"] * work[term["a"]]


@inline
def _back_through_stocks(
    program: Program,
    slopes: Slopes,
    start: Floats,
    by_cost: float,
    by_stocks: Floats,
    day_ends: bool,
    episode_ends: bool,
) -> None:
    """The second half of `settle`: targets, end prices, clips and updates."""
    for index in range(len(by_stocks)):
        rule, unclipped = program.stock_rules[index], program.next_stocks[index]
        level = min(max(unclipped, rule["minimum"]), rule["maximum"])
        by_level, by_miss = by_stocks[index], by_cost * (program.penalty_price + rule["surcharge"])
        if rule["has_target"] and (day_ends if rule["daily"] else episode_ends):
            by_level *= episode_ends
            if rule["target"] - level > rule["negligible"]:
                by_level -= by_miss
            elif level - rule["target"] > rule["negligible"] and not rule["may_exceed"]:
                by_level += by_miss
        if rule["due_scale"] > 0.0:
            miss = rule["due_scale"] * program.inputs[rule["due_input"]] - level
            by_level -= by_miss * (miss > rule["negligible"])
        if episode_ends:
            by_level -= by_cost * end_price(program, index, level - start[index])
        slopes.next_stocks[index] = by_level * (abs(level - unclipped) <= rule["negligible"])
    _back_through(program.updates, program.work, slopes.work, False)


@inline
def _back_through_cost(program: Program, slopes: Slopes, by_cost: float) -> None:
    """The first half of `settle`. It leaves the flows in the LP's units."""
    for j in program.rescaled:
        program.flows[j] *= program.search.columns[j]["unit"]
        slopes.flows[j] /= program.search.columns[j]["unit"]
    by_rate = by_cost * program.step_hours
    for index in range(len(program.flows)):
        slopes.flows[index] += by_rate * program.prices[index]
        slopes.prices[index] = by_rate * program.flows[index]
    slopes.prices[len(program.flows)] = by_rate
