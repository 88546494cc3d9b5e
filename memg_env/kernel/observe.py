"""Writing one env's observation; `observation.py` describes the layout."""

import math

import numpy as np

from memg_env.array_types import Singles
from memg_env.kernel.arrays import Library, Observer, State
from memg_env.kernel.jit import inline
from memg_env.observation import BOUND, LINEAR
from memg_env.series.forecast import MAX_ANOMALY, WEEKS_PER_FIT


@inline
def observe(
    observer: Observer, library: Library, state: State, env: int, step: int, out: Singles
) -> None:
    episode, day_steps = state.episode[env], observer.day_steps
    clock = library.clock[episode, step]
    for index in range(len(clock)):
        out[index] = clock[index]
    stocks = out[len(clock) :]
    largest = 0.0
    for index in range(len(observer.stock_scales)):
        scaled = state.stocks[env, index] / observer.stock_scales[index]
        stocks[index], largest = scaled, max(largest, abs(scaled))
    if largest > LINEAR:  # apart, since this loop is compiled to take every logarithm
        for index in range(len(observer.stock_scales)):
            stocks[index] = compress(state.stocks[env, index] / observer.stock_scales[index])

    outlooks = stocks[len(observer.stock_scales) :]
    for index in observer.published:
        outlook, expected = outlooks[index * day_steps :], library.expected[episode, index, step:]
        for lead in range(day_steps):
            outlook[lead] = expected[lead]
    if step == state.inputs.shape[1]:
        outlooks[:] = 0.0
        return

    first_event = len(observer.published) + len(observer.measured)
    for index in range(first_event, len(observer.input_scales)):
        scaled = state.inputs[env, step, index] / observer.input_scales[index]
        outlooks[first_event * (day_steps - 1) + index] = compress(scaled)

    # The default forecast, from the tables of `SeasonalForecaster`.
    day, today = divmod(step, day_steps)
    period, hour = library.weeks[episode, day] // WEEKS_PER_FIT, today * 24 // day_steps
    for series in range(len(observer.measured)):
        index = observer.measured[series]
        outlook, spread = outlooks[index * day_steps :], library.spread[episode, index, step:]
        mean = library.expected[episode, index, step:]
        present = state.inputs[env, step, index] / observer.input_scales[index]
        anomaly = (present - mean[0]) / max(spread[0], observer.min_spread[series])
        anomaly = min(max(anomaly, -MAX_ANOMALY), MAX_ANOMALY)
        total = anomaly + (state.anomaly_sums[env, series] if today else 0.0)
        state.anomaly_sums[env, series] = total
        now, so_far = np.float32(anomaly), np.float32(total / (today + 1))
        gains, floor = observer.gains[period, hour, series], observer.floor[series]
        for lead in range(day_steps):
            value = mean[lead] + spread[lead] * (gains[0, lead] * now + gains[1, lead] * so_far)
            outlook[lead] = min(max(value, floor), np.float32(LINEAR))
        outlook[0] = compress(present)


@inline
def outlook_start(observer: Observer, library: Library, index: int) -> int:
    """Where the outlook of input `index` begins in an observation."""
    return library.clock.shape[2] + len(observer.stock_scales) + index * observer.day_steps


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
