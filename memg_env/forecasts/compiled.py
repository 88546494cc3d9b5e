"""The forecasts' compiled twins, which write a batch's outlooks without leaving the kernel.

A twin computes what its kind's `predict` does, in single precision and on the observation's scale.
A kind without one works everywhere too, only more slowly. The default forecast's twin is part of
the step itself, in `kernel/observe.py`.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from memg_env.data.issue import Issue, issued_until
from memg_env.forecasts.base import Forecast, Perfect, WallClock
from memg_env.forecasts.compiled_simulated import new_weather, simulate_batch
from memg_env.forecasts.kinds import Climatology, Persistence
from memg_env.forecasts.simulated import Simulated
from memg_env.forecasts.yesterday import Yesterday
from memg_env.kernel.arrays import Observer, SplitArrays, State
from memg_env.kernel.batch import OK, UNFINISHED
from memg_env.kernel.constants import MAX_ANOMALY
from memg_env.kernel.jit import entry, inline
from memg_env.kernel.linear_program import Indices
from memg_env.kernel.observe import compress_forecast, outlook_start
from memg_env.kernel.sharing import Call, finish, first_turn, next_turn
from memg_env.utils.array_types import Floats, Singles

PERSISTENCE, CLIMATOLOGY, PERFECT = range(3)


class Twin(NamedTuple):
    """A kernel, with the first of its arguments. `simple_batch` shows the others."""

    kernel: Callable[..., int]
    tables: Callable[[], Any]  # called for each thread, which needs scratch space of its own
    corrects_default: bool  # whether it reads the default forecast from the observation
    forget: Callable[[], None] | None = None  # drops what it carries from one step to the next


def _simple(kind: int) -> Callable[[Forecast, Observer, int], Twin]:
    return lambda *_: Twin(simple_batch, lambda: kind, corrects_default=False)


def _yesterday(forecast: Yesterday, observer: Observer, envs: int) -> Twin:
    gains = np.ascontiguousarray(forecast.gains, np.float32)
    size = observer.day_steps + 1
    return Twin(yesterday_batch, lambda: (gains, np.zeros(size)), corrects_default=True)


def _simulated(forecast: Simulated, observer: Observer, envs: int) -> Twin:
    weather = new_weather(forecast, observer, envs)
    return Twin(
        simulate_batch,
        lambda: weather._replace(scratch=weather.scratch.copy()),
        corrects_default=True,
        forget=lambda: weather.has_run.fill(False),
    )


# Each is called with the fitted forecast, the observer and the number of envs.
TWINS: dict[type[Forecast], Callable[[Any, Observer, int], Twin]] = {
    Persistence: _simple(PERSISTENCE),
    Climatology: _simple(CLIMATOLOGY),
    Perfect: _simple(PERFECT),
    Yesterday: _yesterday,
    Simulated: _simulated,
}


def own_columns_twin(inputs: Indices, issued: Mapping[str, int], wall_clock: WallClock) -> Twin:
    """Shows the plant's own forecast columns of these inputs, as far as they are issued."""
    until = np.empty((*wall_clock.shape, len(issued)), np.uint32)
    for column, minute in enumerate(issued.values()):
        until[..., column] = issued_until(wall_clock, Issue(minute))
    return Twin(own_columns_batch, lambda: (inputs, until), corrects_default=True)


@entry
def simple_batch(
    kind: int,
    split_arrays: SplitArrays,
    observer: Observer,
    state: State,
    thread: int,
    call: Call,
    step: int,
    observations: Singles,
) -> int:
    leads = min(observer.day_steps, state.inputs.shape[1] - step)
    first, end = first_turn(call, thread)
    while first < end:
        for env in range(first, end):
            for index in observer.measured:
                outlook = observations[env, outlook_start(observer, split_arrays, index) :][:leads]
                if kind == PERSISTENCE:
                    outlook[1:] = outlook[0]
                elif kind == CLIMATOLOGY:
                    mean = split_arrays.expected[state.episode[env], index, step:]
                    for lead in range(1, leads):
                        outlook[lead] = mean[lead]
                    compress_forecast(outlook)
                else:
                    _show(state.inputs[env, step:], index, observer.input_scales[index], outlook)
        first, end = next_turn(call, thread, end - first)
    return OK if finish(call, thread) else UNFINISHED


@entry
def own_columns_batch(
    tables: tuple[Indices, Indices],
    split_arrays: SplitArrays,
    observer: Observer,
    state: State,
    thread: int,
    call: Call,
    step: int,
    observations: Singles,
) -> int:
    """The forecast columns are the last of `State.inputs`."""
    inputs, until = tables  # [column], and [episode, step, column]: the first step not yet issued
    leads = min(observer.day_steps, state.inputs.shape[1] - step)
    first_column = state.inputs.shape[2] - len(inputs)
    first, end = first_turn(call, thread)
    while first < end:
        for env in range(first, end):
            for own in range(len(inputs)):
                index, issued = inputs[own], until[state.episode[env], step, own] - step
                start = outlook_start(observer, split_arrays, index)
                outlook = observations[env, start:][: min(leads, issued)]
                scale = observer.input_scales[index]
                _show(state.inputs[env, step:], first_column + own, scale, outlook)
        first, end = next_turn(call, thread, end - first)
    return OK if finish(call, thread) else UNFINISHED


@inline
def _show(ahead: Floats, column: int, scale: float, outlook: Singles) -> None:
    for lead in range(1, len(outlook)):
        outlook[lead] = ahead[lead, column] / scale
    compress_forecast(outlook)


@entry
def yesterday_batch(
    tables: tuple[Singles, Floats],
    split_arrays: SplitArrays,
    observer: Observer,
    state: State,
    thread: int,
    call: Call,
    step: int,
    observations: Singles,
) -> int:
    leads = min(observer.day_steps, state.inputs.shape[1] - step)
    first, end = first_turn(call, thread)
    while first < end:
        for env in range(first, end):
            for series in range(len(observer.measured)):
                start = outlook_start(observer, split_arrays, observer.measured[series])
                outlook = observations[env, start:][:leads]
                _use_yesterday(tables, split_arrays, observer, state, env, step, series, outlook)
        first, end = next_turn(call, thread, end - first)
    return OK if finish(call, thread) else UNFINISHED


@inline
def _use_yesterday(
    tables: tuple[Singles, Floats],
    split_arrays: SplitArrays,
    observer: Observer,
    state: State,
    env: int,
    step: int,
    series: int,
    outlook: Singles,
) -> None:
    all_gains, last = tables  # `last` takes the anomalies from 24 hours ago until now
    steps, index, episode = observer.day_steps, observer.measured[series], state.episode[env]
    mean, spread = split_arrays.expected[episode, index], split_arrays.spread[episode, index]
    now, hour_steps = step % steps, steps // 24
    today = whole_day = 0.0
    for place in range(steps + 1):
        then, anomaly = step - steps + place, 0.0
        if then >= 0:
            value = state.inputs[env, then, index] / observer.input_scales[index]
            anomaly = (value - mean[then]) / max(spread[then], observer.min_spread[series])
        last[place] = anomaly = min(max(anomaly, -MAX_ANOMALY), MAX_ANOMALY)
        whole_day += anomaly * (place > 0)
        today += anomaly * (place >= steps - now)
    today /= now + 1
    whole_day /= steps
    gains = all_gains[int(step >= steps), now // hour_steps, series]
    for lead in range(1, len(outlook)):
        hours = min(np.uint32(now % hour_steps + lead) // np.uint32(hour_steps), np.uint32(23))
        shift = gains[0, hours] * last[lead] + gains[1, hours] * last[0]
        shift += gains[2, hours] * last[steps] + gains[3, hours] * today
        shift += gains[4, hours] * whole_day
        value = outlook[lead] + spread[step + lead] * shift
        outlook[lead] = max(value, observer.floor[series])
    compress_forecast(outlook)
