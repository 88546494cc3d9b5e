"""Laying out a split's episodes, and the models fitted on the training days, for the kernel."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from memg_env.agent.observation import LINEAR, compress
from memg_env.agent.task import Task
from memg_env.data.episodes import Episodes, day_dates
from memg_env.data.issue import issued_until
from memg_env.data.seasons import week_of_year
from memg_env.kernel.arrays import Draws, Observer, SplitArrays
from memg_env.scenarios.sampler import can_sample, sampled_forecasts, sampler_of
from memg_env.simulator.viable_bounds import viable_bounds

# The kernel only reads these arrays, so all envs of one task and split share them.
_SHARED: WeakKeyDictionary[Episodes, WeakKeyDictionary[Task, SplitArrays]] = WeakKeyDictionary()


def shared_split_arrays(task: Task, episodes: Episodes) -> SplitArrays:
    by_task = _SHARED.setdefault(episodes, WeakKeyDictionary())
    if task not in by_task:
        by_task[task] = _lay_out_split(task, episodes)
    return by_task[task]


def _lay_out_split(task: Task, episodes: Episodes) -> SplitArrays:
    network, scales = task.network, task.layout.input_scales
    count, steps, _ = episodes.values.shape
    columns = {name: episodes.values[..., index] for index, name in enumerate(episodes.names)}
    columns |= {
        name: np.broadcast_to(at, (count, steps)) for name, at in network.timetables.items()
    }
    if network.clock_rules:
        own_timetables = [network.timetables_on(clock) for clock in episodes.wall_clock]
        columns |= {n: np.array([each[n] for each in own_timetables]) for n in network.timetables}
    columns = network.with_corridors(columns)
    inputs = np.empty((count, steps, len(network.series_names)))
    for index, name in enumerate(network.series_names):
        inputs[..., index] = columns[name]
    if own := tuple(task.training.issued):
        inputs = np.dstack([inputs, episodes.select_forecasts(own)])

    dates = day_dates(episodes.wall_clock, network.day_steps)
    measured = task.state_columns(network.measured)
    mean, deviation = (
        table / scales[measured]
        for table in task.training.default.climate_during(episodes.wall_clock)
    )
    if episodes.late_steps is not None and episodes.late_steps.any():
        later = (np.arange(steps) + episodes.late_steps[:, None]).clip(0, steps - 1)[..., None]
        mean, deviation = (np.take_along_axis(table, later, 1) for table in (mean, deviation))
    series = slice(len(scales) - len(network.events))
    expected = np.zeros((count, series.stop, steps + network.day_steps), np.float32)
    spread = np.zeros_like(expected)
    expected[..., :steps] = compress(episodes.values[..., series] / scales[series]).swapaxes(1, 2)
    expected[:, measured, :steps] = mean.swapaxes(1, 2)
    spread[:, measured, :steps] = deviation.swapaxes(1, 2)
    issued = _issued_inputs(task)
    until = np.empty((count, steps, len(issued)), np.uint32)
    for index, name in enumerate(issued):
        each = [issued_until(episodes.wall_clock, issue) for issue in network.inputs[name].issues]
        until[..., index] = np.min(each, axis=0)
    return SplitArrays(
        inputs=inputs,
        viable_bounds=viable_bounds(network, columns, count, steps),
        weeks=week_of_year(dates).reshape(count, -1).astype(np.uint32),
        clock=np.ascontiguousarray(task.layout.clock(episodes.wall_clock)),
        expected=expected,
        spread=spread,
        issued_until=until,
    )


def _issued_inputs(task: Task) -> tuple[str, ...]:
    """The published inputs that are forecast until their time of issue."""
    if task.training.choice.is_perfect:
        return ()
    return tuple(name for name, each in task.network.inputs.items() if each.issues)


def build_observer(task: Task) -> Observer:
    layout, forecaster = task.layout, task.training.default
    measured = task.state_columns(task.network.measured)
    published = tuple(name for name, series in task.network.inputs.items() if series.published)
    # Scales that come from ratings say little about how large a series gets.
    ceiling = np.inf if task.training.is_scored else LINEAR
    return Observer(
        stock_scales=layout.stock_scales.copy(),
        input_scales=layout.input_scales.copy(),
        published=task.state_columns(published),
        issued=task.state_columns(_issued_inputs(task)),
        measured=measured,
        min_spread=forecaster.min_spread / layout.input_scales[measured],
        floor=np.maximum(forecaster.floor, -ceiling).astype(np.float32),
        ceiling=ceiling,
        gains=forecaster.gains.astype(np.float32),
        day_steps=task.network.day_steps,
    )


def build_draws(task: Task, sampled_share: float) -> Draws:
    training = task.training
    share = float(sampled_share) if can_sample(training) else 0.0
    sampled = task.state_columns(training.sampled, sampled_forecasts(training))
    tables: list[Any] = [np.array(table) for table in sampler_of(training)]  # copies are writable
    return Draws(share, sampled, *tables)
