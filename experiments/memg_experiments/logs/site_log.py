"""`read_log`: from a site's file to the actions that replay it, and to how well they do."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from memg_env import InputError, Plant
from memg_env.data.clock import as_seconds, iso_texts
from memg_env.data.episodes import Episodes, Runs
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats
from memg_experiments.logs.columns import (
    Source,
    all_actions,
    columns_of,
    find_levels,
    is_meter,
    is_power,
    logged_sources,
    sources_of,
)
from memg_experiments.logs.coverage import find_coverage, rows_of
from memg_experiments.logs.episodes import EXACT, LoggedEpisodes
from memg_experiments.logs.fit import TABLES, Fit, FitCheck
from memg_experiments.logs.measurements import LogLike, Measurements, read_measurements
from memg_experiments.logs.replay import EpisodeLog, LogReplay

LOG = "log"  # the name of its row
MOST_FILLED = 0.2  # of the steps that are scored
WARNED_DOUBT, REFUSED_DOUBT = 0.02, 0.1  # of the possible saving


@dataclass(frozen=True)
class SiteLog:
    """A log as a schedule for each episode that it covers, under a `control` of its own."""

    source: str
    episodes: Episodes | Runs
    starts: dict[int, dict[str, float]]  # the levels, where they are not the plant's own
    control: tuple[str, ...]  # the units that the env would otherwise dispatch
    actions: dict[int, Floats]
    fit: Fit
    notes: list[str]

    @property
    def facts(self) -> dict[str, Any]:
        """For a result's JSON."""
        tables = {name: self.fit.figures.get(name, {}) for name in TABLES}
        return {"source": self.source, **tables, "notes": list(self.notes)}

    def has_played(self, actions: Floats) -> bool:
        return any(np.array_equal(actions, own) for own in self.actions.values())

    def check_against(self, possible_saving: float) -> list[str]:
        """Refuse it if its replay and the site may have paid differently. Returns warnings."""
        share = sum(self.fit.doubts.values()) / possible_saving if possible_saving > 0 else 0.0
        if share <= WARNED_DOUBT:
            return []
        cause = max(self.fit.doubts, key=self.fit.doubts.__getitem__)
        sentence = f"its cost is in doubt by {share:.0%} of the possible saving, {cause}"
        if share > REFUSED_DOUBT:
            raise _refusal(self.source, [sentence, *self.fit.warnings])
        return [f"{LOG}: {sentence}."]


def read_log(
    plant: Plant,
    log: LogLike,
    split: str | None = None,
    choose: Callable[[list[int]], list[int]] = list,
) -> SiteLog:
    """`choose` picks among the episodes that it covers. It raises unless the plant explains it."""
    network, table = plant.assembly.network, plant.sources().table
    measured = read_measurements(log, network, table, plant.timezone)
    sources = logged_sources(network, measured.powers)
    _check_complete(network, measured, sources)
    driving = [a for a in all_actions(network) if a.name in sources and not is_meter(network, a)]
    needed = [measured.powers[name] for action in driving for name in sources[action.name].signs]
    is_logged = np.asarray(~np.isnan(needed).any(axis=0))
    about = f"{measured.source} runs from {measured.span}"
    coverage = find_coverage(plant, table.wall_clock, is_logged, split, about)
    rows = {episode: coverage.rows[episode] for episode in choose(list(coverage.rows))}
    coverage = coverage._replace(rows=rows)
    scored = np.concatenate(list(rows.values()))
    is_filled = ~is_logged[scored]
    is_known = {name: ~np.isnan(kw[scored]) & ~is_filled for name, kw in measured.powers.items()}
    measured.powers = {name: kw for name, kw in measured.powers.items() if is_known[name].any()}
    sources = logged_sources(network, measured.powers)
    notes, warnings = _check_complete(network, measured, sources)
    if is_filled.mean() > MOST_FILLED:
        raise InputError(
            f"{measured.source}: {is_filled.mean():.0%} of its steps are missing. If a missing row "
            "stands for zero or for no change, fill it with memg import --fill"
        )
    if is_filled.any():
        notes.append(f"Filled {is_filled.sum():,} step(s) in short gaps.")

    episodes = LoggedEpisodes(plant, table, measured, coverage, is_logged)
    logs, replays, control = episodes.replayed(driving, sources)
    meters = [a for a in all_actions(network) if a.name in sources and a not in driving]
    if not _is_exact(network, logs, replays):  # an exact log may have driven its supplies too
        with_meters = episodes.replayed(driving + meters, sources) if episodes.is_table else None
        if with_meters and _is_exact(network, *with_meters[:2]):
            logs, replays, control = with_meters
    fit = FitCheck(plant, sources, logs, replays, is_known).fit(episodes.level_logs)
    if fit.refusals:
        raise _refusal(measured.source, fit.refusals)
    fit.warnings += warnings + episodes.warnings
    fit.warnings += [n.removeprefix("Warning: ") for n in measured.notes if n.startswith("Warning")]
    read = [note for note in measured.notes if not note.startswith("Warning")]
    return SiteLog(
        measured.source,
        coverage.episodes,
        {episode: each.start for episode, each in zip(rows, logs, strict=True)},
        control,
        {episode: each.actions for episode, each in zip(rows, replays, strict=True)},
        fit,
        [*read, *coverage.notes, *notes],
    )


def as_log(
    plant: Plant, episodes: Episodes | Runs, tables: Mapping[int, pd.DataFrame]
) -> pd.DataFrame:
    """Episode tables end to end, after their `time` and `episode`. `read_log` reads that back."""
    table = plant.sources().table
    of_episodes = rows_of(episodes, table.wall_clock.to_numpy())
    rows = np.concatenate([of_episodes[episode] for episode in tables])
    wall, steady = as_seconds(table.wall_clock)[rows], as_seconds(table.steady_clock)[rows]
    labels = {
        "time": iso_texts(wall, wall - steady if table.has_zone else None),
        "episode": np.repeat(list(tables), [len(each) for each in tables.values()]),
    }
    steps = pd.concat(tables.values(), ignore_index=True)
    # An episode has these columns only where it starts from another level, or is overridden.
    initial = {f"initial.{n}": kwh for n, kwh in plant.assembly.network.initial_levels.items()}
    return pd.concat([pd.DataFrame(labels), steps.fillna(initial).fillna(0)], axis=1)


def _refusal(source: str, reasons: list[str]) -> InputError:
    lines = "".join(f"\n- {reason}." for reason in reasons[:3])
    return InputError(f"{source} is not scored, since the plant file does not explain it:{lines}")


def _check_complete(
    network: Network, measured: Measurements, sources: Mapping[str, Source]
) -> tuple[list[str], list[str]]:
    """Refuse a log that lacks a store or a committed unit. Returns notes and warnings."""
    powers = [a for a in all_actions(network) if is_power(network, a) and not is_meter(network, a)]
    levels = {level.action.name: level for level in find_levels(network)}
    meters = [a for a in all_actions(network) if is_meter(network, a)]
    logged = (each for each in meters if columns_of(network, each)[0] in measured.powers)
    metered = {carrier for each in logged for carrier in network.flows[each.positive].carriers}
    unused = f"The columns {measured.unused[:8]} are not used." if measured.unused else ""
    idle, dispatched = list[str](), list[str]()
    for action in powers:
        name, level = action.name, levels.get(action.name)
        if name in sources:
            has_meter = not metered.isdisjoint(network.flows[action.positive].carriers)
            is_checked = has_meter or (level and level.column in measured.levels)
            if name in measured.signed and not is_checked:
                ways = " or ".join(columns_of(network, action))
                raise InputError(
                    f"{measured.source}: nothing tells which sign {measured.signed[name]!r} has. "
                    f"Name it after its positive direction: {ways}"
                )
            continue
        wanted = " and ".join(sources_of(network, action)[0].signs)
        is_begun = any(column in measured.powers for column in columns_of(network, action))
        if is_begun or action.following or (level and level.stock.has_capacity):
            raise InputError(
                f"{measured.source} does not say what {name} did; it needs {wanted}, with zeros "
                f"if that never ran. {unused}".strip()
            )
        (idle if action in network.actions else dispatched).append(name)
    if len(idle) + len(dispatched) == len(powers):
        raise InputError(
            f"{measured.source} has the power of no store and no unit. {unused}".strip()
        )
    notes = [unused] if unused else []
    if dispatched:
        notes.append(f"It does not have {', '.join(dispatched)}, so the env dispatches these.")
    warnings = []
    if idle:
        warnings.append(f"it does not have {', '.join(idle)}, so its row leaves these idle")
    if meters and not metered:
        column = columns_of(network, meters[0])[0]
        warnings.append(f"it has no meter, such as {column}, so nothing checks its clock")
    return notes, warnings


def _is_exact(network: Network, logs: list[EpisodeLog], replays: list[LogReplay]) -> bool:
    meters = [a for a in all_actions(network) if is_meter(network, a)]
    return all(
        np.allclose(log.columns[name], replay.table[name], EXACT, EXACT * network.typical_kw)
        for log, replay in zip(logs, replays, strict=True)
        for meter in meters
        for name in log.columns.keys() & columns_of(network, meter)
    )
