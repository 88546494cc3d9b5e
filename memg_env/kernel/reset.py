"""Starting one env's episode."""

import math

import numpy as np

from memg_env.kernel.arrays import Draws, Program, SplitArrays, State
from memg_env.kernel.constants import KNOTS, MAX_SCORE
from memg_env.kernel.jit import inline
from memg_env.kernel.simplex import start_cold
from memg_env.utils.array_types import Floats


@inline
def begin_episode(
    program: Program, split_arrays: SplitArrays, draws: Draws, state: State, env: int, chosen: int
) -> None:
    """Load measured episode `chosen`, or draw an episode if that is negative."""
    episode, sampled = chosen, False
    if chosen < 0:
        episode = int(_uniform(state, env) * len(split_arrays.inputs))
        sampled = _uniform(state, env) < draws.sampled_share
    state.episode[env], state.sampled[env] = episode, sampled
    for step in range(state.inputs.shape[1]):
        for index in range(state.inputs.shape[2]):
            state.inputs[env, step, index] = split_arrays.inputs[episode, step, index]
    if sampled:
        day_steps = draws.scores.shape[1]
        for day in range(split_arrays.weeks.shape[1]):
            today = state.inputs[env, day * day_steps :]
            _sample_day(draws, state, env, split_arrays.weeks[episode, day], today)
    for row in range(len(draws.outages) if chosen < 0 else 0):
        _draw_outages(draws.outages[row], state, env)
        state.sampled[env] = True
    start_cold(state.basis[env], state.inverse[env], len(program.lp.x))


@inline
def _sample_day(draws: Draws, state: State, env: int, week: int, inputs: Floats) -> None:
    season = draws.neighbours[week]
    one = int(_uniform(state, env) * len(season))
    other = (one + 1 + int(_uniform(state, env) * (len(season) - 1))) % len(season)
    first, second = draws.scores[season[one]], draws.scores[season[other]]
    angle = _uniform(state, env) * math.pi / 2
    cos, sin = math.cos(angle), math.sin(angle)
    for step in range(min(len(first), len(inputs))):  # a run's last day may be short
        for series in range(len(draws.sampled)):
            score = cos * first[step, series] + sin * second[step, series]
            position = min(max(0.5 + score / (2 * MAX_SCORE), 0.0), 1.0) * (KNOTS - 1)
            knot = min(int(position), KNOTS - 2)
            low = draws.quantiles[week, step, series, knot]
            high = draws.quantiles[week, step, series, knot + 1]
            inputs[step, draws.sampled[series]] = low + (position - knot) * (high - low)


@inline
def _draw_outages(rule: Floats, state: State, env: int) -> None:
    """Hour by hour, as `Chain.run` does."""
    index, hour_steps, start, end = int(rule[0]), int(rule[1]), rule[2], rule[3]
    chance, is_out = start / (start + end), False
    for step in range(state.inputs.shape[1]):
        if step % hour_steps == 0:
            is_out = _uniform(state, env) < chance
            chance = 1.0 - end if is_out else start
        state.inputs[env, step, index] = is_out


@inline
def _uniform(state: State, env: int) -> float:
    """SplitMix64. Each env has a stream of its own, whatever the size of the batch."""
    state.random[env] += np.uint64(0x9E3779B97F4A7C15)
    return float(mix(state.random[env]) >> np.uint64(11)) / 2.0**53


@inline
def mix(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
