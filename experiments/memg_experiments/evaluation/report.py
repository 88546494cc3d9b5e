"""One HTML page that needs no other file and no network."""

import base64
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from memg_baselines.episode import scores_of
from memg_env.plant.downloaded import note_on
from memg_env.utils.text import decimals_for
from memg_experiments.evaluation.controllers import ORACLE
from memg_experiments.evaluation.daily import FREQUENCIES, costs_of
from memg_experiments.evaluation.forecasters import forecast_facts
from memg_experiments.evaluation.job import (
    EpisodeResults,
    EvaluationSet,
    Job,
    note_on_control,
)
from memg_experiments.evaluation.losses import DeviceLosses
from memg_experiments.evaluation.pictures import draw_episode, worst_stretch
from memg_experiments.evaluation.plants import currency_facts, training_notes
from memg_experiments.evaluation.run_options import spelt
from memg_experiments.evaluation.scoreboard import Scoreboard
from memg_experiments.evaluation.tables import (
    MISSING,
    extent,
    note_on_periods,
    parts_table,
    score_table,
)
from memg_experiments.evaluation.workers import draw_on_cores
from memg_experiments.utils.output import as_png

SEASONS = ("Dec–Feb", "Mar–May", "Jun–Aug", "Sep–Nov")
MAX_ITEMS = 6
PERIOD_LABELS = {"month": "%b %Y", "week": "%d %b %Y", "day": "%a %d %b %Y"}
COLOURS = ("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#17becf")


class Report:
    def __init__(self, board: Scoreboard, results: EpisodeResults, jobs: int = 1) -> None:
        self._board, self._jobs = board, jobs
        self._control_note = note_on_control(board.job, results).get("control_note")
        self._worst = {name: worst_stretch(board, results, name) for name in board.names[1:-1]}
        self._losses = [DeviceLosses(board, results, index) for index in range(len(board.costs))]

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
        shown.sort(key=lambda name: board.job.specs[board.job.rows[name][0]].is_ours)
        work: list[Callable[[], Any]] = [each.table for each in self._losses]
        work += [partial(self._picture, name) for name in shown]
        done: list[Any] = draw_on_cores(work, self._jobs)
        losses, pictures = done[: len(self._losses)], done[len(self._losses) :]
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
            has_totals=board.has_totals,
            warnings=[*board.warning_facts["warnings"], *warnings],
            lowest=max(np.nanmin([0, *(row["score_low"] for row in rows)]), -1),
            plants=[self._plant_section(k, names, own) for k, own in enumerate(losses)],
            worst=list(map(self._worst_section, shown, pictures)),
            faults={name: found for name, found in board.faults.items() if found},
            currency=currency_facts(board.job.plants).get("currency"),
            facts={**_provenance(board.job), **(facts or {})},
        ).encode()

    def _plant_section(self, index: int, names: list[str], losses: pd.DataFrame) -> dict[str, Any]:
        board, eval_set = self._board, self._board.job.eval_sets[index]
        season = pd.DatetimeIndex(eval_set.calendar.dates).month.to_numpy() % 12 // 3
        counts = {SEASONS[s]: int((season == s).sum()) for s in np.unique(season)}
        costs = costs_of(board.daily[index])
        seasons = {s: scores_of(costs, season == SEASONS.index(s)) for s in counts}
        figures = {n: board.figures(n, index) | board.breakdown(n, index) for n in names}
        samples = board.samples(index)
        losses = losses.loc[[name for name in names if name != ORACLE]].T
        size = losses.abs().max(axis=1)
        order = (
            size[size > 1e-5 * np.abs(board.costs[index]).mean()].sort_values(ascending=False).index
        )
        shown = losses.loc[order[:MAX_ITEMS]].T
        if len(order) > MAX_ITEMS:
            shown["all others"] = losses.loc[order[MAX_ITEMS:]].sum()
        return {
            "name": eval_set.plant.name,
            "extent": extent(
                len(eval_set.chosen),
                eval_set.total_days,
                eval_set.episodes.split,
                eval_set.is_in_runs,
            ),
            "is_in_runs": eval_set.is_in_runs,
            "has_spread": len(samples.dates) > 1,
            "note": note_on_periods(samples.billing_periods),
            "currency": eval_set.plant.currency,
            "season_days": {s: f"{n:,} day{'s' * (n > 1)}" for s, n in counts.items()},
            "figures": figures,
            "parts": parts_table(figures),
            "periods": {
                p: self._period_rows(index, names, p) for p in FREQUENCIES if eval_set.is_in_runs
            },
            "curves": _saving_curves(board, index, names) if eval_set.is_in_runs else None,
            "money": decimals_for(board.costs[index].ravel()),
            "seasons": pd.DataFrame(seasons, board.names).loc[
                [n for n in names if n not in ("idle", ORACLE)]
            ],
            "losses": shown.assign(**{"in all": losses.sum()}),
        }

    def _period_rows(self, index: int, names: list[str], period: str) -> list[dict[str, Any]]:
        table = self._board.by_period(index, period).pivot(index="start", columns="controller")
        costs, scores = (table[figure][names].to_numpy(float) for figure in ("cost", "score"))
        money = decimals_for(costs.ravel())
        labels = pd.DatetimeIndex(table.index).strftime(PERIOD_LABELS[period])
        return [
            {
                "label": label,
                "days": round(days),
                "cells": [(format(c, money), s) for c, s in zip(*row, strict=True)],
            }
            for label, days, *row in zip(labels, table["days"]["idle"], costs, scores, strict=True)
        ]

    def _picture(self, name: str) -> bytes:
        worst = self._worst[name]
        return as_png(draw_episode(self._board.job, worst.actions, worst.steps))

    def _worst_section(self, name: str, picture: bytes) -> dict[str, Any]:
        key, steps, loss, _ = self._worst[name]
        eval_set = self._board.job.eval_sets[key.set_index]
        plant, when = eval_set.plant, f"episode {key.episode} of"
        if eval_set.is_in_runs:
            first, last = pd.DatetimeIndex(eval_set.wall_clock(key.episode)[[steps[0], steps[-1]]])
            when = f"the days from {first:%d %b} to {last:%d %b %Y} on"
        return {
            "name": key.controller,
            "plant": plant.name,
            "currency": plant.currency,
            "when": when,
            "loss": format(loss, decimals_for(self._board.costs[key.set_index].ravel())),
            "png": base64.b64encode(picture).decode(),
        }


def _saving_curves(board: Scoreboard, index: int, names: list[str]) -> dict[str, Any] | None:
    """The saving over idle so far, day by day, as lines in a box of 100 by 100."""
    costs, dates = costs_of(board.daily[index]), board.job.eval_sets[index].calendar.dates
    savings = np.pad(np.cumsum(costs[0] - costs, axis=1), ((0, 0), (1, 0)))
    if not (top := savings.max()) > 0:
        return None
    bottom = max(savings.min(), -top / 2)  # a wild controller must not flatten the others
    heights = 100 * (top - savings) / (top - bottom)
    across = np.linspace(0, 100, len(dates) + 1)
    shown = [name for name in names if name != "idle"][: len(COLOURS)]
    return {
        "lines": [
            (
                name,
                colour,
                " ".join(map("{:.2f},{:.2f}".format, across, heights[board.names.index(name)])),
            )
            for name, colour in zip(shown, COLOURS, strict=False)
        ],
        "zero": heights[0, 0],
        "top": format(top, decimals_for([top])),
        "dates": pd.DatetimeIndex(
            dates[np.linspace(0, len(dates) - 1, 5).round().astype(int)]
        ).strftime("%d %b %Y"),
    }


def _provenance(job: Job) -> dict[str, str]:
    """What a reader needs in order to repeat the run."""
    facts = {
        "memg-env": version("memg-env"),
        "Seed": str(job.seed),
        "The oracle's time limit": "the default"
        if job.time_limit_s is None
        else f"{job.time_limit_s:g} s an episode",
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
