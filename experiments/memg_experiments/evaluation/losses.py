"""Each row's gap to the oracle, divided among the devices that it drives."""

from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from memg_env.model.network import Network
from memg_env.simulator.rollout_model import RolloutModel
from memg_env.utils.array_types import Floats
from memg_experiments.evaluation.controllers import ORACLE
from memg_experiments.evaluation.job import EpisodeKey, EpisodeResults
from memg_experiments.evaluation.run_options import Control
from memg_experiments.evaluation.scoreboard import Scoreboard
from memg_experiments.explanation.attribution import GapDivision, PlayedEpisode, SolvedEpisode
from memg_experiments.explanation.reduced_costs import Record


class _Played(NamedTuple):
    actions: Floats
    cost: float
    control: Control


class DeviceLosses:
    """It keeps one evaluation set's actions, so that only a report pays for the division."""

    def __init__(self, board: Scoreboard, results: EpisodeResults, index: int) -> None:
        job = board.job
        self._eval_set, self._divisor = job.eval_sets[index], board.divisor([index])
        self._rows = {name: runs for name, runs in job.rows.items() if name != ORACLE}

        def kept(episode: int, run: str) -> _Played:
            result = results[EpisodeKey(index, run, episode)]
            if run == ORACLE:
                result = board.best_known[index].result(episode)
            return _Played(result.actions, result.cost, job.control_of(index, episode, result))

        self._played = {
            episode: {run: kept(episode, run) for run in job.controllers}
            for episode in self._eval_set.chosen
        }
        self._models: dict[tuple[int, Control], RolloutModel] = {}

    def table(self) -> pd.DataFrame:
        """[row, device]: totals over runs of days, and otherwise means per episode."""
        solved, operations = [], []
        for episode, played in self._played.items():
            network = self._network(episode, None)
            series = network.series(self._eval_set.episodes[episode])
            operations.append(self._replayed(episode, series, played))
            solved.append(SolvedEpisode(network, series, operations[-1][ORACLE]))
        division, totals = GapDivision(solved), {}
        for run in (run for runs in self._rows.values() for run in runs):
            control = next(
                filter(None, (each[run].control for each in self._played.values())), None
            )
            actions = solved[0].network.with_control(control).actions
            losses = division.losses([each[run] for each in operations], actions)
            totals[run] = {device: amounts.sum() for device, amounts in losses.items()}
        self._models.clear()
        by_run = pd.DataFrame(totals).fillna(0) / self._divisor
        return pd.DataFrame(
            {name: by_run[runs].mean(axis=1) for name, runs in self._rows.items()}
        ).T

    def _replayed(
        self, episode: int, series: Record, played: Mapping[str, _Played]
    ) -> dict[str, PlayedEpisode]:
        """In the kernel alone, which is several times as fast as making each one's table."""
        operations, steps = {}, self._eval_set.steps[episode]
        for control in {each.control for each in played.values()}:
            network = self._network(episode, control)
            if (steps, control) not in self._models:
                self._models[steps, control] = RolloutModel(network, steps)
            model = self._models[steps, control]
            model.load(series, network.initial_levels)
            for run, own in played.items():
                if own.control == control:
                    model.run(own.actions.clip(-1, 1))
                    operations[run] = PlayedEpisode(model.record, own.cost)
        return operations

    def _network(self, episode: int, control: Control) -> Network:
        eval_set = self._eval_set
        network = eval_set.plant.played_task(control, steps=eval_set.steps[episode]).network
        return network.starting_at(eval_set.initial_stocks.get(episode, {}))
