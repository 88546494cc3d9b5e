"""The other forecasts of `Training.foresee`, written over an observation's default one."""

from typing import NamedTuple

import numpy as np

from memg_env.kernel.arrays import Observer, SplitArrays, State
from memg_env.kernel.batch import OK, UNFINISHED
from memg_env.kernel.constants import MAX_ANOMALY
from memg_env.kernel.jit import entry, inline
from memg_env.kernel.linear_program import Indices
from memg_env.kernel.observe import compress_forecast, outlook_start
from memg_env.kernel.sharing import Call, finish, first_turn, next_turn
from memg_env.utils.array_types import Floats, Singles

DEFAULT, PERSISTENCE, NONE, PERFECT, YESTERDAY = range(5)


class Forecasts(NamedTuple):
    kind: int
    own: Indices  # [own forecast]: its input. They are the last columns of `State.inputs`.
    issued_until: (
        Indices  # [episode, step, own forecast]: the first step that it does not cover yet
    )
    gains: Singles  # of `YesterdayForecast`
    scratch: Floats  # [day_steps + 1]; each thread has its own


@entry
def forecast_batch(
    forecasts: Forecasts,
    split_arrays: SplitArrays,
    observer: Observer,
    state: State,
    thread: int,
    call: Call,
    step: int,
    observations: Singles,
) -> int:
    leads, kind = min(observer.day_steps, state.inputs.shape[1] - step), forecasts.kind
    first, end = first_turn(call, thread)
    while first < end:
        for env in range(first, end):
            episode, ahead = state.episode[env], state.inputs[env, step:]
            for series in range(len(observer.measured)):
                index = observer.measured[series]
                outlook = observations[env, outlook_start(observer, split_arrays, index) :][:leads]
                if kind == PERSISTENCE:
                    outlook[1:] = outlook[0]
                elif kind == NONE:
                    for lead in range(1, leads):
                        outlook[lead] = split_arrays.expected[episode, index, step + lead]
                    compress_forecast(outlook)
                elif kind == PERFECT:
                    _show(ahead, index, observer.input_scales[index], outlook)
                elif kind == YESTERDAY:
                    _use_yesterday(
                        forecasts, split_arrays, observer, state, env, step, series, outlook
                    )
            for own in range(len(forecasts.own)):
                index, issued = (
                    forecasts.own[own],
                    forecasts.issued_until[episode, step, own] - step,
                )
                outlook = observations[env, outlook_start(observer, split_arrays, index) :]
                column = ahead.shape[1] - len(forecasts.own) + own
                _show(ahead, column, observer.input_scales[index], outlook[: min(leads, issued)])
        first, end = next_turn(call, thread, end - first)
    return OK if finish(call, thread) else UNFINISHED


@inline
def _show(ahead: Floats, column: int, scale: float, outlook: Singles) -> None:
    for lead in range(1, len(outlook)):
        outlook[lead] = ahead[lead, column] / scale
    compress_forecast(outlook)


@inline
def _use_yesterday(
    forecasts: Forecasts,
    split_arrays: SplitArrays,
    observer: Observer,
    state: State,
    env: int,
    step: int,
    series: int,
    outlook: Singles,
) -> None:
    steps, index, episode = observer.day_steps, observer.measured[series], state.episode[env]
    mean, spread = split_arrays.expected[episode, index], split_arrays.spread[episode, index]
    now, last = step % steps, forecasts.scratch  # the anomalies from 24 hours ago until now
    today = whole_day = 0.0
    for place in range(steps + 1):
        then, anomaly = step - steps + place, 0.0
        if then >= 0:
            value = state.inputs[env, then, index] / observer.input_scales[index]
            anomaly = (value - mean[then]) / max(spread[then], observer.min_spread[series])
        last[place] = anomaly = min(max(anomaly, -MAX_ANOMALY), MAX_ANOMALY)
        whole_day += anomaly * (place > 0)
        today += anomaly * (place >= steps - now)
    today, whole_day, hour_steps = today / (now + 1), whole_day / steps, steps // 24
    gains = forecasts.gains[int(step >= steps), now // hour_steps, series]
    for lead in range(1, len(outlook)):
        hours = min(np.uint32(now % hour_steps + lead) // np.uint32(hour_steps), np.uint32(23))
        shift = gains[0, hours] * last[lead] + gains[1, hours] * last[0]
        shift += gains[2, hours] * last[steps] + gains[3, hours] * today
        shift += gains[4, hours] * whole_day
        value = outlook[lead] + spread[step + lead] * shift
        outlook[lead] = max(value, observer.floor[series])
    compress_forecast(outlook)
