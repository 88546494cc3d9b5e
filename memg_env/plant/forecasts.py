"""What a plant's series say a day ahead: published columns, and its own forecasts."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import time
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import BeforeValidator

from memg_env.data.episodes import middle_dates
from memg_env.data.issue import Issue
from memg_env.data.seasons import nearest_days, week_of_year
from memg_env.model.network import Network
from memg_env.model.sources import Sources
from memg_env.parameters.field_types import Name, Parameters
from memg_env.parameters.lookup_tables import minute_of_day
from memg_env.plant.assembly import Assembly, Lowering
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError, suggest

OTHER_UNIT = 1.6  # a forecast that is this many times too large or too small
USEFUL = 0.9  # of the squared error of the season's mean


def _time_of_day(value: object) -> str:
    is_whole_minute = isinstance(value, time) and not (value.second or value.microsecond)
    minute = minute_of_day(f"{value:%H:%M}" if is_whole_minute else value)
    return f"{minute // 60:02}:{minute % 60:02}"


TimeOfDay = Annotated[str, BeforeValidator(_time_of_day)]


class Publication(Parameters):
    """Each day at `time`, a column is published for the 24 hours from the next `day_starts`."""

    time: TimeOfDay
    day_starts: TimeOfDay = "00:00"

    @property
    def issue(self) -> Issue:
        return Issue(minute_of_day(self.time), minute_of_day(self.day_starts))


def with_issues(network: Network, sources: Sources, lowering: Lowering) -> Network:
    """Give each published input the times of issue of the columns from which it is derived."""
    table, inputs = sources.table, dict(network.inputs)
    columns: dict[Issue, list[str]] = {}
    for name in sorted(sources.read_as_published):
        if issue := sources.issue_of(name):
            columns.setdefault(issue, []).append(name)
    derived = [n for n, each in inputs.items() if each.published and not table.has(n)]
    actual = lowering.inputs(sources) if columns and derived else {}
    for issue, names in columns.items():
        # A derived input depends on the columns if it changes when they run backwards.
        backwards = sources.with_columns({name: table.column(name)[::-1] for name in names})
        other = lowering.inputs(backwards) if derived else {}
        following = [name for name in derived if (other[name] != actual[name]).any()]
        for name in [*names, *following]:
            if name in inputs and inputs[name].published:
                inputs[name] = replace(inputs[name], issues=(*inputs[name].issues, issue))
    return replace(network, inputs=inputs)


class DayAhead(Parameters):
    """`column` holds, in each row, what was forecast for it at `issued` on the day before."""

    column: Name
    issued: TimeOfDay


class OwnForecasts(NamedTuple):
    values: dict[str, Floats]  # by input, for each row of the table
    issued: dict[str, int]  # by input, the minute of the day before
    notes: list[str]


def read_forecasts(
    forecasts: Mapping[str, DayAhead],
    sources: Sources,
    assembly: Assembly,
    lowering: Lowering,
) -> OwnForecasts:
    """The devices derive each input's forecast just as they derive the input, from other columns.

    A column without a forecast is replaced by its season's mean, since its truth must not show.
    """
    own = OwnForecasts({}, {}, [])
    if not forecasts:
        return own
    for name, forecast in forecasts.items():
        _check(name, forecast.column, sources)
    forecasts = as_devices_spell(forecasts, sources)
    rows, training = sources.day_rows, sources.training_rows
    truth = {name: sources.table.column(name) for name in sources.measured}
    means = {name: season_means(values, sources) for name, values in truth.items()}
    columns = {}
    for name, forecast in forecasts.items():
        if name not in truth:  # as after a study has taken its device away
            continue
        columns[name] = sources.table.column(forecast.column, sources.measured[name])
        warning = _warning(
            name, columns[name][training], truth[name][training], means[name][training]
        )
        if warning:
            own.notes.append(f"the forecast {forecast.column!r} {warning}")

    def inputs_from(changed: Mapping[str, Floats]) -> Mapping[str, Floats]:
        return lowering.inputs(sources.with_columns(changed))

    derived = inputs_from(means | columns)
    without = {name: inputs_from(truth | {name: means[name]}) for name in truth}
    actual = inputs_from(truth)
    used: set[str] = set()
    for series in assembly.network.measured:
        origins = {
            name for name in truth if (without[name][series] != actual[series])[training].any()
        }
        origins |= {series} & truth.keys()
        given = origins & columns.keys()
        if not given:
            continue
        used |= given
        if lacking := origins - given:
            seasonal = season_means(actual[series], sources)
            error = np.mean((derived[series] - actual[series])[training] ** 2)
            seasonal_error = np.mean((seasonal - actual[series])[training] ** 2)
            # If no day is held out, the seasonal mean has seen those that are scored.
            is_useful = len(training) < rows.size and error < USEFUL * seasonal_error
            substitute = "its seasonal mean" if is_useful else "the default forecast"
            own.notes.append(
                f"{series} also depends on {', '.join(map(repr, sorted(lacking)))}, which has no "
                f"forecast, so {substitute} is used"
            )
            if not is_useful:
                continue
        own.values[series] = derived[series]
        own.issued[series] = max(minute_of_day(forecasts[name].issued) for name in given)
    own.notes.extend(
        f"the forecast of {name!r} is not used: no input depends on that column"
        for name in forecasts
        if name not in used
    )
    return own


def as_devices_spell(forecasts: Mapping[str, DayAhead], sources: Sources) -> dict[str, DayAhead]:
    """Each under the names by which devices read its column, as "pv" for "PV [kW]"."""
    return {
        spelling: forecast
        for name, forecast in forecasts.items()
        for spelling in sources.measured_as(name) or [name]
    }


def _check(name: str, column: str, sources: Sources) -> None:
    table = sources.table
    if not table.has(name):
        raise InputError(f"forecasts.{name}: no column {name!r}; {suggest(name, sources.measured)}")
    is_published = table.header(name) in map(table.header, sources.read_as_published)
    if is_published and not sources.measured_as(name):
        raise InputError(f"forecasts.{name}: {name!r} is published, and needs no forecast")
    if not table.has(column):
        hint = suggest(column, [each for each in table.names if each != name])
        raise InputError(f"forecasts.{name}: column: no column {column!r}; {hint}")
    if sources.measured_as(column):
        raise InputError(
            f"forecasts.{name}: column: a device reads {column!r} as measured, so it is no "
            "forecast; to show the truth, set forecaster = 'perfect'"
        )


def season_means(values: Floats, sources: Sources) -> Floats:
    """For each row, the mean at its step on the nearest training days."""
    rows, clock = sources.day_rows, sources.wall_clock.to_numpy()
    training = sources.training_rows.reshape(-1, rows.shape[1])
    by_week = values[training][nearest_days(middle_dates(clock[training]))].mean(axis=1)
    means = np.full(len(values), values[training].mean())
    means[rows] = by_week[week_of_year(middle_dates(clock[rows]))]
    return means


def _warning(name: str, forecast: Floats, truth: Floats, seasonal: Floats) -> str | None:
    """What is suspect about a forecast, judged on the training days."""
    error, seasonal_error = np.mean((forecast - truth) ** 2), np.mean((seasonal - truth) ** 2)
    if error <= 1e-4 * seasonal_error:
        return f"equals {name!r}, so controllers see the future"
    size, true_size = np.abs(forecast).mean(), np.abs(truth).mean()
    if true_size and not 1 / OTHER_UNIT < size / true_size < OTHER_UNIT:
        return f"is {size / true_size:,.4g} times {name!r} on average; is it in another unit?"
    if error > 2 * seasonal_error > 0:
        return (
            f"has {error / seasonal_error:.3g} times the squared error of the seasonal mean of "
            f"{name!r}; is it in another unit, or shifted in time?"
        )
    return None
