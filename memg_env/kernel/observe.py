"""Writing one env's observation; `observation.py` describes the layout."""

import math

import numpy as np
from numpy import uint64

from memg_env.kernel.arrays import Observer, SplitArrays, State
from memg_env.kernel.constants import BOUND, LINEAR, MAX_ANOMALY, WEEKS_PER_FIT
from memg_env.kernel.jit import copy_into, inline
from memg_env.kernel.sharing import Turn
from memg_env.utils.array_types import Floats, Singles


@inline
def observe(
    observer: Observer, split_arrays: SplitArrays, state: State, turn: Turn, step: int, out: Singles
) -> None:
    """Part by part for all envs of the turn, so that their waits for memory overlap."""
    first, end = uint64(turn[0]), uint64(turn[1])
    day_steps, clock_size = observer.day_steps, split_arrays.clock.shape[2]
    for env in range(first, end):
        copy_into(split_arrays.clock[state.episode[env], step], out[env])
    for env in range(first, end):
        _observe_stocks(observer, state.stocks[env], out[env, clock_size:])
    if step == state.inputs.shape[1]:
        out[first:end, outlook_start(observer, split_arrays, 0) :] = 0.0
        return
    for index in observer.published:
        start = outlook_start(observer, split_arrays, index)
        for env in range(first, end):
            expected = split_arrays.expected[state.episode[env], index, step : step + day_steps]
            copy_into(expected, out[env, start:])
    for issued in range(len(observer.issued)):
        index = observer.issued[issued]
        start = outlook_start(observer, split_arrays, index)
        for env in range(first, end):
            episode = state.episode[env]
            values = split_arrays.expected[episode, index, : state.inputs.shape[1]]
            until = int(split_arrays.issued_until[episode, step, issued])
            _forecast_unissued(values, step, until, day_steps, out[env, start:])
    for series in range(len(observer.measured)):
        start = outlook_start(observer, split_arrays, observer.measured[series])
        for env in range(first, end):
            _forecast(
                observer, split_arrays, state, env, uint64(series), uint64(step), out[env, start:]
            )
    first_event = len(observer.published) + len(observer.measured)
    for index in range(first_event, len(observer.input_scales)):
        place = outlook_start(observer, split_arrays, first_event) + index - first_event
        for env in range(first, end):
            out[env, place] = compress(
                state.inputs[env, step, index] / observer.input_scales[index]
            )


@inline
def _observe_stocks(observer: Observer, stocks: Floats, out: Singles) -> None:
    is_large = False
    for index in range(len(observer.stock_scales)):
        out[index] = scaled = stocks[index] / observer.stock_scales[index]
        is_large |= abs(scaled) > LINEAR
    if is_large:  # apart, since this loop is compiled to take every logarithm
        for index in range(len(observer.stock_scales)):
            out[index] = compress(stocks[index] / observer.stock_scales[index])


@inline
def _forecast_unissued(
    values: Singles, step: int, until: int, day_steps: int, outlook: Singles
) -> None:
    """The naive forecast: the value of 24 hours before, or without one the last that is issued."""
    for later in range(until, min(step + day_steps, len(values))):
        outlook[later - step] = values[later - day_steps if later >= day_steps else until - 1]


@inline
def _forecast(
    observer: Observer,
    split_arrays: SplitArrays,
    state: State,
    env: int,
    series: uint64,
    step: uint64,
    outlook: Singles,
) -> None:
    """The default forecast, from the tables of `SeasonalForecaster`."""
    episode, index = uint64(state.episode[env]), observer.measured[series]
    day_steps = uint64(observer.day_steps)
    day, today = step // day_steps, step % day_steps
    period = uint64(split_arrays.weeks[episode, day] // WEEKS_PER_FIT)
    mean, spread = split_arrays.expected[episode, index], split_arrays.spread[episode, index]
    present = state.inputs[env, step, index] / observer.input_scales[index]
    if not observer.writes_default:
        outlook[0] = compress(present)
        outlook[1:day_steps] = 0.0
        return
    anomaly = (present - mean[step]) / max(spread[step], observer.min_spread[series])
    anomaly = min(max(anomaly, -MAX_ANOMALY), MAX_ANOMALY)
    total = anomaly + (state.anomaly_sums[env, series] if today else 0.0)
    state.anomaly_sums[env, series] = total
    now, so_far = np.float32(anomaly), np.float32(total / (today + 1))
    gains = observer.gains[period, today * uint64(24) // day_steps, series]
    floor, ceiling = observer.floor[series], np.float32(observer.ceiling)
    for lead in range(day_steps):
        shift = gains[0, lead] * now + gains[1, lead] * so_far
        value = mean[step + lead] + spread[step + lead] * shift
        outlook[lead] = min(max(value, floor), ceiling)
    if ceiling > LINEAR:
        compress_forecast(outlook[:day_steps])
    outlook[0] = compress(present)


@inline
def outlook_start(observer: Observer, split_arrays: SplitArrays, index: int) -> int:
    """Where the outlook of input `index` begins in an observation."""
    return split_arrays.clock.shape[2] + len(observer.stock_scales) + index * observer.day_steps


@inline
def compress_forecast(outlook: Singles) -> None:
    """All but the present value. The logarithms are taken only if one is needed."""
    forecast, is_large = outlook[1:], False
    for lead in range(len(forecast)):
        is_large |= abs(forecast[lead]) > np.float32(LINEAR)
    for lead in range(len(forecast) if is_large else 0):
        forecast[lead] = compress(forecast[lead])


@inline
def compress(scaled: float) -> float:
    if abs(scaled) <= LINEAR:
        return scaled
    return math.copysign(min(LINEAR + math.log(abs(scaled) / LINEAR), BOUND), scaled)
