"""The functions that Python calls."""

import numpy as np
from numpy.typing import NDArray

from memg_env.kernel.arrays import Draws, Observer, Program, SplitArrays, State
from memg_env.kernel.dispatch import (
    apply_caps,
    balance,
    evaluate,
    find_excesses,
    place_requests,
    settle,
)
from memg_env.kernel.idle import follow_demand, hand_back, look_ahead
from memg_env.kernel.jit import entry, inline
from memg_env.kernel.observe import observe
from memg_env.kernel.reset import begin_episode
from memg_env.kernel.sharing import Call, finish, first_turn, next_turn
from memg_env.utils.array_types import Floats, Singles

OK, UNFINISHED, BAD_ACTION, UNSOLVED = range(4)  # UNFINISHED: another thread is still at work


@entry
def begin_batch(
    program: Program,
    split_arrays: SplitArrays,
    draws: Draws,
    state: State,
    thread: int,
    call: Call,
    chosen: NDArray[np.int64],
) -> int:
    """Load each env's `chosen` episode, or draw one where that is negative."""
    first, end = first_turn(call, thread)
    while first < end:
        for env in range(first, end):
            begin_episode(program, split_arrays, draws, state, env, chosen[env])
        first, end = next_turn(call, thread, end - first)
    return OK if finish(call, thread) else UNFINISHED


@entry
def observe_batch(
    split_arrays: SplitArrays,
    observer: Observer,
    state: State,
    thread: int,
    call: Call,
    observations: Singles,
) -> int:
    """Write an episode's first observations. `step_batch` writes all later ones."""
    first, end = first_turn(call, thread)
    while first < end:
        observe(observer, split_arrays, state, (first, end), 0, observations)
        first, end = next_turn(call, thread, end - first)
    return OK if finish(call, thread) else UNFINISHED


@entry
def step_batch(
    program: Program,
    split_arrays: SplitArrays,
    observer: Observer,
    state: State,
    thread: int,
    call: Call,
    step: int,
    observations: Singles,
) -> int:
    """If any action is not finite, no env moves."""
    first, end = first_turn(call, thread)
    finite = True
    for action in state.actions.flat:
        finite &= np.isfinite(action)
    if not finite:
        return BAD_ACTION
    day_ends = (step + 1) % observer.day_steps == 0
    episode_ends = step + 1 == state.inputs.shape[1]
    while first < end:
        for env in range(first, end):
            viable = split_arrays.viable_bounds[state.episode[env], step]
            cost, penalty_kwh = advance_env(
                program, state, env, step, state.actions[env], viable, day_ends, episode_ends
            )
            if np.isnan(cost):
                return UNSOLVED
            state.outcome[0, env], state.outcome[1, env] = cost, penalty_kwh
        observe(observer, split_arrays, state, (first, end), step + 1, observations)
        first, end = next_turn(call, thread, end - first)
    return OK if finish(call, thread) else UNFINISHED


@inline
def advance_env(
    program: Program,
    state: State,
    env: int,
    step: int,
    actions: Floats,
    viable: Floats,
    day_ends: bool,
    episode_ends: bool,
) -> tuple[float, float]:
    """One step of one env. Returns its cost, NaN if it has no solution, and its penalised kWh."""
    stocks = state.stocks[env]
    for index in range(len(program.inputs)):
        program.inputs[index] = state.inputs[env, step, index]
    for index in range(len(stocks)):
        program.stocks[index] = stocks[index]
    evaluate(program.before, program.work)
    if program.has_inertia:
        look_ahead(program, actions, state.inputs[env, step:])
    place_requests(program, actions, viable)
    if program.has_inertia:
        follow_demand(program)
    apply_caps(program)
    lent, has_lent = state.lent[env], False
    if lent[-1]:
        has_lent = hand_back(lent, actions, step)
    if not balance(program, state.basis[env], state.inverse[env], viable, lent, has_lent):
        return np.nan, np.nan
    find_excesses(program)
    outcome = settle(program, stocks, state.start[env], day_ends, episode_ends)
    if state.record.shape[1]:
        record = state.record[env, min(step, state.record.shape[1] - 1)]
        for index in range(len(program.flows)):
            record[index] = program.flows[index]
        for index in range(len(stocks)):
            record[len(program.flows) + index] = program.next_stocks[index]
        _record_actions(actions, record[len(program.flows) + len(stocks) :])
    return outcome


@inline
def _record_actions(actions: Floats, rest: Floats) -> None:
    """If the record has room for them."""
    for index in range(min(len(actions), len(rest))):
        rest[index] = actions[index]
