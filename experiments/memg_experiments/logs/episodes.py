"""A log's measurements, cut into episodes: their gaps, their starts, and their replay."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from memg_env import MicrogridEnv, Plant
from memg_env.data.clock import as_seconds
from memg_env.data.table import SeriesTable
from memg_env.model.network import Network
from memg_env.model.primitives import Action
from memg_env.simulator.viable_bounds import find_reservoir
from memg_env.utils.array_types import Floats
from memg_experiments.logs.columns import (
    Level,
    Source,
    columns_of,
    find_levels,
)
from memg_experiments.logs.coverage import Coverage
from memg_experiments.logs.levels import LevelLog, LevelStretch, likely_start, stretch_of
from memg_experiments.logs.measurements import Measurements
from memg_experiments.logs.replay import EpisodeLog, LogReplay, replay_log

EXACT = 1e-6  # of a typical magnitude


class LoggedEpisodes:
    """The measurements in each covered episode, with short gaps filled."""

    def __init__(
        self,
        plant: Plant,
        table: SeriesTable,
        measured: Measurements,
        coverage: Coverage,
        is_logged: NDArray[np.bool_],
    ) -> None:
        self._plant, self._episodes = plant, coverage.episodes
        self.is_table = measured.is_table
        self.warnings: list[str] = []
        self.level_logs: list[LevelLog] = []
        self._is_filled = {episode: ~is_logged[rows] for episode, rows in coverage.rows.items()}
        self._series, self._columns = {}, {}
        for episode, rows in coverage.rows.items():
            network = plant.played_task(steps=len(rows)).network
            self._series[episode] = network.series(coverage.episodes[episode])
            self._columns[episode] = {n: _filled(kw[rows]) for n, kw in measured.powers.items()}
        self._levels: dict[int, dict[str, Floats]] = {episode: {} for episode in coverage.rows}
        self._starts: dict[int, dict[str, float]] = {episode: {} for episode in coverage.rows}
        network, steady = plant.assembly.network, as_seconds(table.steady_clock)
        for level in find_levels(network):
            names = columns_of(network, level.action)
            stretches = {
                episode: stretch_of(
                    level,
                    [self._columns[episode].get(name, np.zeros(len(rows))) for name in names],
                    self._series[episode],
                    ~is_logged[rows] | (names[0] not in measured.powers),
                    int(steady[rows[0]]),
                    60 * plant.step_minutes,
                )
                for episode, rows in coverage.rows.items()
            }
            self._place(level, names, stretches, measured)

    def _place(
        self,
        level: Level,
        names: list[str],
        stretches: dict[int, LevelStretch],
        measured: Measurements,
    ) -> None:
        """Find a level in each episode, and with it a store's powers in the gaps."""
        log, name, guessed = None, level.stock.name, 0
        if readings := measured.levels.get(level.column):
            self.level_logs.append(log := LevelLog(level, readings, list(stretches.values())))
        for episode, stretch in stretches.items():
            if log and level.stock.has_capacity:
                stretch = stretch._replace(flows_kw=log.with_gaps_bridged(stretch))
                self._columns[episode] |= dict(zip(names, stretch.flows_kw, strict=True))
            if log and (edges := log.at_edges(stretch)) is not None:
                self._levels[episode][name], self._starts[episode][name] = edges, float(edges[0])
            elif level.stock.has_capacity:
                self._starts[episode][name] = likely_start(level, stretch)
                guessed += 1
        if guessed:
            self.warnings.append(
                f"it lacks {level.column} in {guessed} episode(s), so their start is a guess, and "
                "the efficiencies are not checked"
            )

    def replayed(
        self, driving: list[Action], sources: Mapping[str, Source]
    ) -> tuple[list[EpisodeLog], list[LogReplay], tuple[str, ...]]:
        """With the `control` that these actions need."""
        network = self._plant.assembly.network
        control = tuple(action.name for action in driving if action in network.optional_actions)
        env = MicrogridEnv(self._plant, split=self._episodes, control=control, forecaster="none")
        errors = {log.level.stock.name: log.fit.scatter for log in self.level_logs}
        exact = [log.is_exact for log in self.level_logs if log.fit.movement]
        is_exact = (all(exact) if exact else self.is_table) and not any(
            each.any() for each in self._is_filled.values()
        )
        logs, replays = [], []
        for episode, columns in self._columns.items():
            requests_kw = {}
            for action in driving:
                kw = sources[action.name].kw(columns, self._series[episode])
                kw = _settled_daily(network, action, kw, self._is_filled[episode])
                requests_kw[action.name] = kw if action.negative else kw.clip(min=0)
            start = self._possible_start(env, episode)
            levels, is_filled = self._levels[episode], self._is_filled[episode]
            logs.append(
                EpisodeLog(columns, requests_kw, levels, errors, start, is_filled, is_exact)
            )
            replays.append(replay_log(env, episode, logs[-1]))
        return logs, replays, control

    def _possible_start(self, env: MicrogridEnv, episode: int) -> dict[str, float]:
        env.reset(options={"episode": episode, "initial_stocks": {}})
        network, ranges = env.task.network, env.simulator.starts.ranges
        start = {n: float(np.clip(level, *ranges[n])) for n, level in self._starts[episode].items()}
        return {
            name: level
            for name, level in start.items()
            if abs(level - network.stocks[name].initial) > EXACT * network.magnitudes[name]
        }


def _settled_daily(
    network: Network, action: Action, kw: Floats, is_filled: NDArray[np.bool_]
) -> Floats:
    """A shifted load is made up within its day, which tells what a gap held."""
    store = find_reservoir(network, action)
    if store is None or not store.stock.daily:
        return kw
    day = np.arange(len(kw)) // network.day_steps
    left = np.bincount(day, kw * np.where(kw > 0, store.fill_gain, store.drain_gain))
    each = left / np.bincount(day, is_filled).clip(min=1)
    return np.asarray(kw - is_filled * each[day] / store.fill_gain)


def _filled(kw: Floats) -> Floats:
    steps, is_known = np.arange(len(kw)), ~np.isnan(kw)
    return np.interp(steps, steps[is_known], kw[is_known]) if is_known.any() else np.zeros(len(kw))
