"""The functions that Python calls."""

import numpy as np
from numpy.typing import NDArray

from memg_env.kernel.arrays import Draws, Library, Observer, Program, Singles, State
from memg_env.kernel.dispatch import balance, evaluate, place_requests, settle
from memg_env.kernel.jit import entry
from memg_env.kernel.observe import observe
from memg_env.kernel.reset import begin_episode
from memg_env.kernel.simplex import Floats, Indices, find_duals, start_cold

OK, BAD_ACTION, UNSOLVED = 0, 1, 2


@entry
def reset_batch(
    program: Program,
    library: Library,
    observer: Observer,
    draws: Draws,
    state: State,
    chosen: NDArray[np.int64],
    observations: Singles,
) -> None:
    for env in range(len(observations)):
        begin_episode(program, library, draws, state, env, chosen[env])
        observe(observer, library, state, env, 0, observations[env])


@entry
def step_batch(
    program: Program,
    library: Library,
    observer: Observer,
    state: State,
    step: int,
    observations: Singles,
) -> int:
    """Apply `state.actions`. If one of them is not finite, no env moves."""
    finite = True
    for action in state.actions.flat:
        finite &= np.isfinite(action)
    if not finite:
        return BAD_ACTION
    day_ends = (step + 1) % observer.day_steps == 0
    episode_ends = step + 1 == state.inputs.shape[1]
    for env in range(len(observations)):
        stocks = state.stocks[env]
        for index in range(len(program.inputs)):
            program.inputs[index] = state.inputs[env, step, index]
        for index in range(len(stocks)):
            program.stocks[index] = stocks[index]
        evaluate(program.before, program.work)
        place_requests(program, state.actions[env], library.reach[state.episode[env], step])
        if not balance(program, state.basis[env], state.inverse[env]):
            return UNSOLVED
        cost, penalty_kwh = settle(program, stocks, day_ends, episode_ends)
        state.outcome[0, env], state.outcome[1, env] = cost, penalty_kwh
        if state.record.shape[1]:
            record = state.record[env, step]
            for index in range(len(program.flows)):
                record[index] = program.flows[index]
            for index in range(len(stocks)):
                record[len(program.flows) + index] = program.next_stocks[index]
        observe(observer, library, state, env, step + 1, observations[env])
    return OK


@entry
def price_batch(
    program: Program, cases: Floats, basis: Indices, inverse: Floats, flows: Floats, prices: Floats
) -> None:
    """Dispatch each case, a row of inputs then stocks, with no request; report marginal prices."""
    lp = program.lp
    for case in range(len(cases)):
        for index in range(cases.shape[1]):
            program.work[1 + index] = cases[case, index]
        evaluate(program.before, program.work)
        for j in range(len(lp.x)):
            lp.upper[j] *= 1.0 - program.requested[j]
        start_cold(basis, inverse, len(lp.x))
        balance(program, basis, inverse)
        for index in range(len(program.flows)):
            flows[case, index] = program.flows[index]
        find_duals(lp, basis, inverse, prices[case])
