"""The compiled twin of the simulated forecast; `simulated.py` has its equation."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_env.forecasts.simulated import Simulated
from memg_env.kernel.arrays import Observer, SplitArrays, State
from memg_env.kernel.batch import OK, UNFINISHED
from memg_env.kernel.constants import LEAST_SPREAD, NORMAL_BITS, RUNS, RUNS_PER_DAY, WEEKS_PER_FIT
from memg_env.kernel.jit import entry, inline
from memg_env.kernel.observe import compress_forecast, outlook_start
from memg_env.kernel.reset import mix
from memg_env.kernel.sharing import Call, finish, first_turn, next_turn
from memg_env.utils.array_types import Singles
from memg_env.utils.splitmix import GOLDEN


class Weather(NamedTuple):
    """The tables of `Simulated`, and each env's latest run."""

    seed: np.uint64
    skills: Singles  # [run]
    weights: Singles  # [run, draw]
    normals: Singles
    across_series: Singles  # [draw, series]
    across_steps: Singles  # [period of the year, series, draw, step]
    limits: Singles  # [series, floor and ceiling], scaled
    signal: Singles  # [env, today and tomorrow, series, step]: skill · truth + noise, scaled
    seen: Singles  # [env, step, series, feature]: what today's noise gives the default's regression
    has_run: NDArray[np.bool_]  # [env]: False if its state was replaced, maybe in mid-run
    scratch: Singles  # [series + 2, step]; each thread has its own


def new_weather(forecast: Simulated, observer: Observer, envs: int) -> Weather:
    steps, series = observer.day_steps, len(observer.measured)
    ceiling = forecast.ceiling / observer.input_scales[observer.measured]
    return Weather(
        seed=np.uint64(forecast.seed),
        skills=forecast.skills.astype(np.float32),
        weights=forecast.weights.astype(np.float32),
        normals=forecast.normals,
        across_series=np.ascontiguousarray(forecast.across_series, np.float32),
        across_steps=forecast.across_steps,
        limits=np.stack([forecast.default.floor, ceiling], axis=1).astype(np.float32),
        signal=np.zeros((envs, 2, series, steps), np.float32),
        seen=np.zeros((envs, steps, series, 2), np.float32),
        has_run=np.zeros(envs, bool),
        scratch=np.zeros((series + 2, steps), np.float32),
    )


@entry
def simulate_batch(
    weather: Weather,
    split_arrays: SplitArrays,
    observer: Observer,
    state: State,
    thread: int,
    call: Call,
    step: int,
    observations: Singles,
) -> int:
    steps = observer.day_steps
    day, now = divmod(step, steps)
    run, hour = now * RUNS_PER_DAY // steps, now * 24 // steps
    days = min(2, split_arrays.weeks.shape[1] - day)
    leads = min(steps, state.inputs.shape[1] - step)
    first, end = first_turn(call, thread)
    while first < end:
        for env in range(first, end):
            is_due = step % (steps // RUNS_PER_DAY) == 0 or not weather.has_run[env]
            weather.has_run[env] = True
            for ahead in range(days if is_due else 0):
                its_run = run + RUNS_PER_DAY * (1 - ahead)
                _draw(weather, observer, state, env, day + ahead, its_run)
                _issue(weather, split_arrays, observer, state, env, day + ahead, ahead, its_run)
            episode = state.episode[env]
            period = split_arrays.weeks[episode, day] // WEEKS_PER_FIT
            for series in range(len(observer.measured)):
                index = observer.measured[series]
                outlook = observations[env, outlook_start(observer, split_arrays, index) :][:leads]
                spread = split_arrays.spread[episode, index, step:]
                gains = observer.gains[period, hour, series]
                least = np.float32(LEAST_SPREAD * observer.min_spread[series])
                _improve(weather, env, series, now, run, gains, spread, least, outlook)
        first, end = next_turn(call, thread, end - first)
    return OK if finish(call, thread) else UNFINISHED


@inline
def _improve(
    weather: Weather,
    env: int,
    series: int,
    now: int,
    run: int,
    gains: Singles,
    spread: Singles,
    least_spread: np.float32,
    outlook: Singles,
) -> None:
    """`gains`, `spread` and `outlook` are by lead. The rest of today comes first, then tomorrow."""
    floor, ceiling = weather.limits[series, 0], weather.limits[series, 1]
    anomaly, so_far = weather.seen[env, now, series, 0], weather.seen[env, now, series, 1]
    signal = weather.signal[env, 0, series, now:]
    keep = np.float32(1) - weather.skills[run + RUNS_PER_DAY]
    for ahead in range(len(signal) - 1):
        lead = ahead + 1
        known = spread[lead] * (gains[0, lead] * anomaly + gains[1, lead] * so_far)
        value = min(
            max(keep * outlook[lead] + signal[lead] - known, floor), max(ceiling, outlook[lead])
        )
        outlook[lead] = value if spread[lead] > least_spread else outlook[lead]
    later, spread = outlook[len(signal) :], spread[len(signal) :]
    signal = weather.signal[env, 1, series]
    keep = np.float32(1) - weather.skills[run]
    for step in range(len(later)):
        value = min(max(keep * later[step] + signal[step], floor), max(ceiling, later[step]))
        later[step] = value if spread[step] > least_spread else later[step]
    compress_forecast(outlook)


@inline
def _draw(weather: Weather, observer: Observer, state: State, env: int, day: int, run: int) -> None:
    """Leave a run's independent draws in `scratch`, a row for each series."""
    steps, count = observer.day_steps, len(observer.measured)
    truth = state.inputs[env, day * steps :]
    key = place = np.uint64(0)
    for series in range(count):
        index, white = observer.measured[series], weather.scratch[series]
        for step in range(steps):
            place += GOLDEN
            value = truth[min(step, len(truth) - 1), index]  # a run's last day may be short
            key += mix(np.uint64(np.float32(value + 0.0).view(np.uint32)) + place)
            white[step] = 0.0
    key = mix(key + mix(weather.seed))
    for draw in range(RUNS):
        weight, bits = weather.weights[run, draw], key + np.uint64(draw) * place
        for series in range(count if weight else 0):
            white = weather.scratch[series]
            for step in range(steps):
                bits += GOLDEN
                white[step] += weight * weather.normals[mix(bits) >> np.uint64(64 - NORMAL_BITS)]


@inline
def _issue(
    weather: Weather,
    split_arrays: SplitArrays,
    observer: Observer,
    state: State,
    env: int,
    day: int,
    ahead: int,
    run: int,
) -> None:
    """Correlate the draws in `scratch`, and keep them in `signal` and `seen`."""
    steps, count, episode = observer.day_steps, len(observer.measured), state.episode[env]
    period = split_arrays.weeks[episode, day] // WEEKS_PER_FIT
    truth = state.inputs[env, day * steps :]
    mixed, noise = weather.scratch[count], weather.scratch[count + 1]
    for series in range(count):
        for step in range(steps):
            mixed[step] = noise[step] = 0.0
        for other in range(series + 1):
            weight, white = weather.across_series[other, series], weather.scratch[other]
            for step in range(steps):
                mixed[step] += weight * white[step]
        for draw in range(0, steps, 4):  # four at a time, so that few sums go through memory
            a, b, c, d = mixed[draw], mixed[draw + 1], mixed[draw + 2], mixed[draw + 3]
            rows = weather.across_steps[period, series, draw:]
            for step in range(steps):
                pair = a * rows[0, step] + b * rows[1, step]
                noise[step] += pair + (c * rows[2, step] + d * rows[3, step])
        index, signal = observer.measured[series], weather.signal[env, ahead, series]
        spread = split_arrays.spread[episode, index, day * steps :]
        share = weather.skills[run] / observer.input_scales[index]
        least, total = np.float32(observer.min_spread[series]), np.float32(0)
        for step in range(min(steps, len(truth))):
            signal[step] = share * truth[step, index] + spread[step] * noise[step]
        for step in range(0 if ahead else steps):
            anomaly = noise[step] * spread[step] / max(spread[step], least)
            total += anomaly
            seen = weather.seen[env, step, series]
            seen[0], seen[1] = anomaly, total / np.float32(step + 1)
