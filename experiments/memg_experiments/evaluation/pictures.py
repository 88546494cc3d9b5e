"""Controllers' dispatch beside the oracle's: an episode, or one week of a long run."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from memg_baselines.episode import ControlAdapter, Schedule, run_episode
from memg_env.model.ledger import cut_table
from memg_env.utils.array_types import Floats
from memg_experiments.evaluation.controllers import ORACLE
from memg_experiments.evaluation.daily import costs_of
from memg_experiments.evaluation.forecasters import forecast_facts
from memg_experiments.evaluation.job import EpisodeKey, EpisodeResults, EvaluationSet, Job
from memg_experiments.evaluation.scoreboard import Scoreboard

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DAYS_DRAWN = 7  # of a run


def draw_episode(
    job: Job, actions: Mapping[EpisodeKey, Floats], steps: range, title: str = ""
) -> "Figure":
    """Some controllers' dispatch in these steps, side by side, as the env plays their actions."""
    from memg_env.plot import plot_dispatch  # matplotlib loads slowly

    index, _, episode = next(iter(actions))
    plant = job.eval_sets[index].plant
    tables = {
        key.controller: _replay(job.env(index, each), episode, each, steps)
        for key, each in actions.items()
    }
    figure = plot_dispatch(plant.task(None, len(steps)), tables)
    if lines := list(filter(None, [title, forecast_facts([plant]).get("forecast_note")])):
        figure.suptitle("\n".join(lines))
    return figure


def _replay(env: ControlAdapter, episode: int, actions: Floats, steps: range) -> pd.DataFrame:
    run_episode(env, Schedule(actions), options={"episode": episode}, steps=steps.stop)
    return cut_table(env.task.network, env.episode_table(), steps)


def middle_week(eval_set: EvaluationSet, episode: int) -> range:
    return _week_from(eval_set, episode, (len(eval_set.days[episode].dates) - DAYS_DRAWN) // 2)


def _week_from(eval_set: EvaluationSet, episode: int, day: int) -> range:
    """Its steps; or all steps, unless the episode is a longer run."""
    steps, week = eval_set.steps[episode], DAYS_DRAWN * eval_set.plant.partition.day_steps
    if not eval_set.is_in_runs or steps <= week:
        return range(steps)
    first = min(int(eval_set.days[episode].first_steps[max(day, 0)]), steps - week)
    return range(first, first + week)


def beside_oracle(
    board: Scoreboard, results: EpisodeResults, keys: list[EpisodeKey]
) -> dict[EpisodeKey, Floats]:
    """The actions of some controllers in one episode, and then the oracle's."""
    index, _, episode = keys[0]
    best = {EpisodeKey(index, ORACLE, episode): board.best_known[index].result(episode).actions}
    return {key: results[key].actions for key in keys} | best


class WorstStretch(NamedTuple):
    key: EpisodeKey
    steps: range
    loss: float  # its cost in these beyond the oracle's
    actions: dict[EpisodeKey, Floats]  # its own and the oracle's


def worst_stretch(board: Scoreboard, results: EpisodeResults, name: str) -> WorstStretch:
    """The episode or week in which a row loses most to the oracle, as its dearest run played it."""
    row = board.names.index(name)
    found = [_worst_days(board, index, row) for index in range(len(board.costs))]
    set_index = int(np.argmax([share for share, *_ in found]))
    _, loss, episode, days = found[set_index]
    eval_set, costs = board.job.eval_sets[set_index], {}
    for run in board.job.rows[name]:
        result = results[EpisodeKey(set_index, run, episode)]
        costs[run] = result.cost if result.daily is None else costs_of(result.daily[days]).sum()
    key = EpisodeKey(set_index, max(costs, key=costs.__getitem__), episode)
    loss += costs[key.controller] - np.mean(list(costs.values()))
    steps = _week_from(eval_set, episode, days.start)
    return WorstStretch(key, steps, float(loss), beside_oracle(board, results, [key]))


def _worst_days(board: Scoreboard, index: int, row: int) -> tuple[float, float, int, slice]:
    """In one set: the loss as a share of the usual saving, the loss, its episode, and its days."""
    eval_set, costs = board.job.eval_sets[index], costs_of(board.daily[index])
    # So losses compare across plants.
    daily_saving = max((costs[0] - costs[-1]).mean(), 1e-100)
    found, first = [], 0
    for episode, days in eval_set.days.items():
        count = len(days.dates)
        width = min(count, DAYS_DRAWN) if eval_set.is_in_runs else count
        daily = costs[row, first : first + count] - costs[-1, first : first + count]
        losses = np.convolve(daily, np.ones(width), "valid")
        day, first = int(losses.argmax()), first + count
        found.append(
            (losses[day] / width / daily_saving, losses[day], episode, slice(day, day + width))
        )
    return max(found, key=lambda each: each[1])
