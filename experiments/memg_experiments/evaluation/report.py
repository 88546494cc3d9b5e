"""One HTML page that needs no other file and no network."""

import base64
from collections.abc import Mapping, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd

from memg_baselines.episode import replay, scores_of
from memg_env.plant.downloaded import note_on
from memg_env.utils.array_types import Floats
from memg_env.utils.text import decimals_for
from memg_experiments.evaluation.controllers import ORACLE
from memg_experiments.evaluation.forecasters import forecast_facts
from memg_experiments.evaluation.job import (
    EpisodeKey,
    EpisodeResults,
    EvaluationSet,
    Job,
    note_on_control,
)
from memg_experiments.evaluation.plants import currency_facts, training_notes
from memg_experiments.evaluation.run_options import spelt
from memg_experiments.evaluation.scoreboard import Scoreboard
from memg_experiments.evaluation.tables import MISSING, score_table
from memg_experiments.evaluation.workers import draw_on_cores
from memg_experiments.utils.output import as_png

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SEASONS = ("Dec–Feb", "Mar–May", "Jun–Aug", "Sep–Nov")
MAX_ITEMS = 6


def draw_episode(job: Job, actions: Mapping[EpisodeKey, Floats], title: str = "") -> "Figure":
    """Some controllers' dispatch in one episode, side by side, as the env plays their actions."""
    from memg_env.plot import plot_dispatch  # matplotlib loads slowly

    index, _, episode = next(iter(actions))
    eval_set = job.eval_sets[index]
    env = job.env(index)
    tables = {key.controller: replay(env, episode, each) for key, each in actions.items()}
    figure = plot_dispatch(env.without_control.task, tables)
    if lines := list(filter(None, [title, forecast_facts([eval_set.plant]).get("forecast_note")])):
        figure.suptitle("\n".join(lines))
    return figure


def beside_oracle(
    board: Scoreboard, results: EpisodeResults, keys: list[EpisodeKey]
) -> dict[EpisodeKey, Floats]:
    """The actions of some controllers in one episode, and then the oracle's."""
    index, _, episode = keys[0]
    best = {EpisodeKey(index, ORACLE, episode): board.best_known[index].result(episode).actions}
    return {key: results[key].actions for key in keys} | best


class _WorstEpisode(NamedTuple):
    key: EpisodeKey
    loss: float  # its cost beyond the oracle's
    actions: dict[EpisodeKey, Floats]  # its own and the oracle's


def _worst_episode(board: Scoreboard, results: EpisodeResults, name: str) -> _WorstEpisode:
    """The episode in which a row loses most to the oracle, as its dearest run played it."""
    row = board.names.index(name)
    losses = [costs[row] - costs[-1] for costs in board.costs]
    # Losses compare across plants as shares of what the oracle saves there.
    savings = [max((costs[0] - costs[-1]).mean(), 1e-100) for costs in board.costs]
    set_index = int(np.argmax([each.max() for each in losses] / np.array(savings)))
    episode = board.job.eval_sets[set_index].chosen[losses[set_index].argmax()]
    costs = {run: results[EpisodeKey(set_index, run, episode)].cost for run in board.job.rows[name]}
    key = EpisodeKey(set_index, max(costs, key=costs.__getitem__), episode)
    loss = losses[set_index].max() + costs[key.controller] - np.mean(list(costs.values()))
    return _WorstEpisode(key, float(loss), beside_oracle(board, results, [key]))


class Report:
    def __init__(self, board: Scoreboard, results: EpisodeResults, jobs: int = 1) -> None:
        self._board, self._jobs = board, jobs
        self._control_note = note_on_control(board.job, results).get("control_note")
        self._worst = {name: _worst_episode(board, results, name) for name in board.names[1:-1]}

    def html(
        self,
        title: str,
        ranked: list[str],
        facts: Mapping[str, str] | None = None,
        warnings: Sequence[str] = (),
    ) -> bytes:
        """The names in `ranked` get a rank; any others are listed for reference."""
        board = self._board
        ranks = board.ranks([name for name in ranked if name != ORACLE])
        names = sorted(board.names, key=lambda name: -board.scores[board.names.index(name)])
        faults = board.episodes.groupby("controller")["fault"].sum()
        figures = {name: board.figures(name) for name in names}
        cells = score_table(figures, board.has_spread).replace(MISSING, "–").to_dict("index")
        rows = [
            {"name": n, "rank": ranks.get(n), "faults": faults[n], "cells": cells[n], **figures[n]}
            for n in names
        ]
        plant_names = [eval_set.plant.name for eval_set in board.job.eval_sets]
        played = [name for name in names if name not in ("idle", ORACLE)]
        shown = [name for name in names if name in self._worst]
        pictures = draw_on_cores([partial(self._picture, name) for name in shown], self._jobs)
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
        )
        environment.filters["number"] = lambda value, form: (
            "–" if pd.isna(value) else format(value, form)
        )
        template = environment.from_string(
            Path(__file__).with_name("report.html").read_text("utf-8")
        )
        return template.render(
            title=title,
            rows=rows,
            notes=[
                *dict.fromkeys(filter(None, map(note_on, plant_names))),
                *training_notes(board.episodes),
            ],
            forecast=forecast_facts(board.job.plants),
            control_note=self._control_note,
            played=[row for row in rows if row["name"] in played],
            pools_costs=board.pools_costs,
            has_spread=board.has_spread,
            warnings=[*board.warning_facts["warnings"], *warnings],
            lowest=max(np.nanmin([0, *(row["score_low"] for row in rows)]), -1),
            plants=[self._plant_section(index, names) for index in range(len(board.costs))],
            worst=list(map(self._worst_section, shown, pictures)),
            faults={name: found for name, found in board.faults.items() if found},
            currency=currency_facts(board.job.plants).get("currency"),
            facts={**_provenance(board.job), **(facts or {})},
        ).encode()

    def _plant_section(self, index: int, names: list[str]) -> dict[str, Any]:
        board, eval_set = self._board, self._board.job.eval_sets[index]
        middle = [eval_set.wall_clock(k)[steps // 2] for k, steps in eval_set.steps.items()]
        season = pd.DatetimeIndex(middle).month.to_numpy() % 12 // 3
        counts = {SEASONS[s]: int((season == s).sum()) for s in np.unique(season)}
        seasons = {s: scores_of(board.costs[index], season == SEASONS.index(s)) for s in counts}
        items = pd.DataFrame({name: board.items[index, name] for name in names}).fillna(0)
        losses = items.sub(items.pop(ORACLE), axis=0)
        size = losses.abs().max(axis=1)
        order = (
            size[size > 1e-5 * np.abs(board.costs[index]).mean()].sort_values(ascending=False).index
        )
        shown = losses.loc[order[:MAX_ITEMS]].T
        if len(order) > MAX_ITEMS:
            shown["all others"] = losses.loc[order[MAX_ITEMS:]].sum()
        return {
            "name": eval_set.plant.name,
            "episodes": f"{len(eval_set.chosen):,} {eval_set.episodes.split}",
            "has_spread": len(eval_set.chosen) > 1,
            "currency": eval_set.plant.currency,
            "season_episodes": {s: f"{n:,} episode{'s' * (n > 1)}" for s, n in counts.items()},
            "figures": {name: board.figures(name, index) for name in names},
            "money": decimals_for(board.costs[index].ravel()),
            "seasons": pd.DataFrame(seasons, board.names).loc[
                [n for n in names if n not in ("idle", ORACLE)]
            ],
            "losses": shown.assign(**{"in all": losses.sum()}),
        }

    def _picture(self, name: str) -> bytes:
        return as_png(draw_episode(self._board.job, self._worst[name].actions))

    def _worst_section(self, name: str, picture: bytes) -> dict[str, Any]:
        key, loss, _ = self._worst[name]
        plant = self._board.job.eval_sets[key.set_index].plant
        return {
            "name": key.controller,
            "plant": plant.name,
            "currency": plant.currency,
            "episode": key.episode,
            "loss": format(loss, decimals_for(self._board.costs[key.set_index].ravel())),
            "png": base64.b64encode(picture).decode(),
        }


def _provenance(job: Job) -> dict[str, str]:
    """What a reader needs in order to repeat the run."""
    facts = {
        "memg-env": version("memg-env"),
        "Seed": str(job.seed),
        "The oracle's time limit": f"{job.time_limit_s:g} s an episode",
    }
    if job.config.control:
        facts["Control"] = spelt(job.config.control)
    names = [eval_set.plant.name for eval_set in job.eval_sets]  # a competition's may repeat
    for place, (name, eval_set) in enumerate(zip(names, job.eval_sets, strict=True), start=1):
        label = f"{name} {place}" if names.count(name) > 1 else name
        facts[f"Options on {label}"] = _options(eval_set)
        facts[f"Fingerprint of {label}"] = eval_set.plant.fingerprint
    for name, controller in job.controllers.items():
        if isinstance(controller, str | Path) and str(controller) != name:
            facts[f"Controller {name}"] = str(controller)
    return facts


def _options(eval_set: EvaluationSet) -> str:
    plant = eval_set.plant
    options = {
        "split": eval_set.episodes.split,
        "episodes": f"{len(eval_set.chosen)} of {len(eval_set.episodes)}",
        "episode_days": plant.episode_days,
        "step_minutes": plant.step_minutes,
        "forecaster": plant.task().forecaster,
        "currency": plant.currency,
    }
    return ", ".join(f"{name} = {value}" for name, value in options.items() if value)
