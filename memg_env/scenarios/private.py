"""A plant's private episodes, for competitions from format 2 on. Their draws must never change.

The table's measured columns are drawn, and the devices derive their inputs from those as from real
ones. So a heat pump's yield, a thermostat's aim and the panels' output fit the same weather.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from memg_env.data.episodes import Episodes, Runs, middle_dates, renamed
from memg_env.model.sources import Sources
from memg_env.plant.forecasts import as_devices_spell, season_means
from memg_env.plant.plant import Plant
from memg_env.scenarios.events import draw_events
from memg_env.scenarios.stepwise import SecretDraws, StepwiseDays, rounded
from memg_env.utils.array_types import Floats

INPUT_DIGITS = 7
NEARBY_DAYS = 28  # the test days among which a private day's auction is drawn


def private_episodes(plant: Plant, count: int, rng: SecretDraws) -> Episodes | Runs:
    """On the dates and published series of test episodes, with all that is measured drawn anew.

    An unbroken plant has few runs, so those take turns.
    """
    test, training = plant.episodes("test"), plant.task().training
    chosen = np.arange(count) % len(test) if plant.is_unbroken else rng.below(len(test), count)
    private = renamed(test.subset(chosen.tolist()), "private")
    starts, lengths = plant.partition.starts("test"), plant.partition.lengths("test")
    sources = plant.sources() if training.measured else None
    for numbers, episodes in private.by_length():
        if sources is not None:
            days = starts[chosen[numbers], None] + np.arange(lengths[chosen[numbers]].max())
            _redraw(plant, sources, sources.day_rows[days], episodes, rng)
        draw_events(training, episodes, rng)
    return private


def redraw_auctions(plant: Plant, episodes: Episodes, rng: SecretDraws) -> None:
    """In place: each delivery day takes the issued series of some test day near its date.

    Entrants have the real series. With the draw, the prices that are out tell nothing of the next.
    """
    test_days = plant.days.subset(plant.partition.days("test").tolist())
    dates = middle_dates(test_days.wall_clock).to_numpy().astype("M8[D]")
    clock, day_steps = episodes.wall_clock, test_days.wall_clock.shape[1]
    # A delivery day may begin before the episode's first date, or after its last.
    first_date = clock[:, :1].astype("M8[D]") - 1
    delivery_dates = first_date + np.arange(math.ceil(clock.shape[1] / day_steps) + 3)
    distinct, position = np.unique(delivery_dates, return_inverse=True)
    nearby = np.argsort(abs(distinct[:, None] - dates), axis=1, kind="stable")[:, :NEARBY_DAYS]
    drawn = nearby[position.ravel(), rng.below(nearby.shape[1], position.size)]
    drawn = drawn.reshape(delivery_dates.shape)

    step_of_day = _table_steps(episodes) % day_steps
    for column, series in enumerate(plant.task().network.inputs.values()):
        if series.issues:
            day_start = np.timedelta64(series.issues[0].day_start_minute, "m")
            delivery_day = ((clock - day_start).astype("M8[D]") - first_date).astype(int)
            days = np.take_along_axis(drawn, delivery_day, axis=1)
            episodes.values[..., column] = test_days.values[days, step_of_day, column]


def _redraw(
    plant: Plant, sources: Sources, rows: NDArray[np.intp], episodes: Episodes, rng: SecretDraws
) -> None:
    """In place. `rows` is [episode, day, step]: where the episodes stand in the table."""
    table, measured = sources.table, sorted(sources.measured)
    published = sorted(filter(sources.is_published, sources.read_as_published))
    forecasts = as_devices_spell(plant.forecasts, sources)
    told = {name: forecasts[name].column for name in measured if name in forecasts}
    real = {name: table.column(name) for name in (*measured, *published, *told.values())}
    drawn = {name: real[name][rows] for name in published}
    # The forecasts come first and the truth follows them, so they cannot give away its errors.
    for names in (sorted(set(told.values()) - set(published)), measured):
        drawn |= _drawn_columns(sources, real, names, drawn, rows, rng) if names else {}

    truth = {name: drawn[name] for name in measured}
    for name, values in _inputs(plant, sources, truth, rows, plant.task().forecast_names).items():
        _place(values, episodes.values[..., episodes.names.index(name)], episodes)
    if episodes.forecasts:
        foreseen = {name: season_means(real[name], sources)[rows] for name in measured}
        foreseen |= {name: drawn[column] for name, column in told.items()}
        for name, values in _inputs(plant, sources, foreseen, rows, [*episodes.forecasts]).items():
            _place(values, episodes.forecasts[name], episodes)


def _table_steps(episodes: Episodes) -> NDArray[np.intp]:
    """[episode, step]: each step's place among those of the table's days on which it is drawn."""
    late = np.zeros(len(episodes), np.intp) if episodes.late_steps is None else episodes.late_steps
    return late[:, None] + np.arange(episodes.wall_clock.shape[1])


def _place(drawn: Floats, target: Floats, episodes: Episodes) -> None:
    """After a clock change, an hour at a run's edge lies outside those days, and stays as it is."""
    steps = _table_steps(episodes)
    within = steps.clip(0, drawn.shape[1] - 1)
    np.copyto(target, np.take_along_axis(drawn, within, axis=1), where=steps == within)


def _drawn_columns(
    sources: Sources,
    real: Mapping[str, Floats],
    names: Sequence[str],
    given: Mapping[str, Floats],
    rows: NDArray[np.intp],
    rng: SecretDraws,
) -> dict[str, Floats]:
    clock, steps = sources.wall_clock.to_numpy(), rows.shape[2]
    training = sources.training_rows.reshape(-1, steps)
    days = np.stack([real[name][training] for name in (*names, *given)], axis=-1)
    own, others = np.split(days, [len(names)], axis=2)
    model = StepwiseDays(own, others, middle_dates(clock[training]))
    known = np.stack([*given.values()], axis=-1) if given else np.empty((*rows.shape, 0))
    drawn = model.draw(known, middle_dates(clock[rows.reshape(-1, steps)]), rng)
    return dict(zip(names, np.moveaxis(drawn, -1, 0), strict=True))


def _inputs(
    plant: Plant,
    sources: Sources,
    columns: Mapping[str, Floats],
    rows: NDArray[np.intp],
    names: Sequence[str],
) -> dict[str, Floats]:
    """Each [episode, step], as the devices derive it from a table with these columns in `rows`."""
    inputs = np.empty((*rows.shape, len(names)))
    table = {name: sources.table.column(name).copy() for name in columns}
    for group in _apart(rows):
        for name, values in columns.items():
            table[name][rows[group]] = values[group]
        derived = plant.lowering.inputs(sources.with_columns(table))
        inputs[group] = np.stack([derived[name][rows[group]] for name in names], axis=-1)
    real = plant.days.select(tuple(names))
    if plant.assembly.implied_bounds:  # a column of limits may say "none" with a huge number
        inputs = inputs.clip(max=real.max((0, 1)))
    inputs = rounded(inputs, np.abs(real).max((0, 1)), INPUT_DIGITS)
    return {name: inputs[..., i].reshape(len(rows), -1) for i, name in enumerate(names)}


def _apart(rows: NDArray[np.intp]) -> Iterator[list[int]]:
    """Groups of episodes that share no row, and so fit into one table."""
    waiting: dict[tuple[int, int], list[int]] = {}
    for episode, span in enumerate(zip(rows[:, 0, 0], rows[:, -1, -1], strict=True)):
        waiting.setdefault(span, []).append(episode)
    while any(waiting.values()):
        group, end = [], -1
        for (first, last), episodes in sorted(waiting.items()):
            if episodes and first > end:
                group.append(episodes.pop())
                end = last
        yield group
