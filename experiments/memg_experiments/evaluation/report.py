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

from memg_env.plant.downloaded import note_on
from memg_env.utils.array_types import Floats
from memg_env.utils.text import decimals_for
from memg_experiments.evaluation.controllers import ORACLE
from memg_experiments.evaluation.courts import Courts, note_on_control
from memg_experiments.evaluation.job import Arena, Game, Job, Outcomes
from memg_experiments.evaluation.plants import currency_facts, training_notes
from memg_experiments.evaluation.run_options import forecast_facts, spelt
from memg_experiments.evaluation.runner import replay
from memg_experiments.evaluation.scoreboard import Scoreboard, scores_of
from memg_experiments.evaluation.workers import draw_on_cores
from memg_experiments.utils.output import as_png

# What a reader needs in order to repeat a run.


def provenance(job: Job) -> dict[str, str]:
    facts = {
        "memg-env": version("memg-env"),
        "Seed": str(job.seed),
        "The oracle's time limit": f"{job.time_limit_s:g} s an episode",
    }
    if job.control:
        facts["Control"] = spelt(job.control)
    names = [arena.plant.name for arena in job.arenas]  # a competition's may repeat
    for place, (name, arena) in enumerate(zip(names, job.arenas, strict=True), start=1):
        label = f"{name} {place}" if names.count(name) > 1 else name
        facts[f"Options on {label}"] = _options(arena)
        facts[f"Fingerprint of {label}"] = arena.plant.fingerprint
    for name, controller in job.controllers.items():
        if isinstance(controller, str | Path) and str(controller) != name:
            facts[f"Controller {name}"] = str(controller)
    return facts


def _options(arena: Arena) -> str:
    plant = arena.plant
    options = {
        "split": arena.episodes.split,
        "episodes": f"{len(arena.chosen)} of {len(arena.episodes)}",
        "episode_days": plant.episode_days,
        "step_minutes": plant.step_minutes,
        "forecaster": plant.forecaster,
        "currency": plant.currency,
    }
    return ", ".join(f"{name} = {value}" for name, value in options.items() if value)


if TYPE_CHECKING:
    from matplotlib.figure import Figure

SEASONS = ("Dec–Feb", "Mar–May", "Jun–Aug", "Sep–Nov")
MAX_ITEMS = 6


def draw_games(job: Job, actions: Mapping[Game, Floats], title: str = "") -> "Figure":
    """Games of one episode, side by side, as the env plays their actions."""
    from memg_env.plot import plot_dispatch  # matplotlib loads slowly

    index, _, episode = next(iter(actions))
    arena = job.arenas[index]
    courts = Courts(arena, job.control)
    tables = {
        game.controller: replay(courts.env_for(each[0]), episode, each)
        for game, each in actions.items()
    }
    figure = plot_dispatch(courts.usual.task, tables)
    if lines := list(filter(None, [title, forecast_facts([arena.plant]).get("forecast_note")])):
        figure.suptitle("\n".join(lines))
    return figure


def beside_oracle(board: Scoreboard, outcomes: Outcomes, games: list[Game]) -> dict[Game, Floats]:
    """The actions of some games of one episode, and then the oracle's."""
    index, _, episode = games[0]
    best = {Game(index, ORACLE, episode): board.anchors[index].outcome(episode).actions}
    return {game: outcomes[game].actions for game in games} | best


class _WorstGame(NamedTuple):
    game: Game
    loss: float  # its cost beyond the oracle's
    actions: dict[Game, Floats]  # its own and the oracle's


def _worst_game(board: Scoreboard, outcomes: Outcomes, name: str) -> _WorstGame:
    """The episode in which a row loses most to the oracle, as its dearest run played it."""
    row = board.names.index(name)
    losses = [costs[row] - costs[-1] for costs in board.costs]
    # Losses compare across plants as shares of what the oracle saves there.
    savings = [max((costs[0] - costs[-1]).mean(), 1e-100) for costs in board.costs]
    arena = int(np.argmax([each.max() for each in losses] / np.array(savings)))
    episode = board.job.arenas[arena].chosen[losses[arena].argmax()]
    costs = {run: outcomes[Game(arena, run, episode)].cost for run in board.job.rows[name]}
    game = Game(arena, max(costs, key=costs.__getitem__), episode)
    loss = losses[arena].max() + costs[game.controller] - np.mean(list(costs.values()))
    return _WorstGame(game, float(loss), beside_oracle(board, outcomes, [game]))


class Report:
    def __init__(self, board: Scoreboard, outcomes: Outcomes, jobs: int = 1) -> None:
        self._board, self._jobs = board, jobs
        self._control_note = note_on_control(board.job, outcomes).get("control_note")
        self._worst = {name: _worst_game(board, outcomes, name) for name in board.names[1:-1]}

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
        rows = [
            {"name": n, "rank": ranks.get(n), "faults": faults[n], **board.figures(n)}
            for n in names
        ]
        plant_names = [arena.plant.name for arena in board.job.arenas]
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
            forecast=forecast_facts(arena.plant for arena in board.job.arenas),
            control_note=self._control_note,
            played=[row for row in rows if row["name"] in played],
            pools_costs=board.pools_costs,
            has_spread=board.has_spread,
            warnings=[*board.doubts["warnings"], *warnings],
            money=decimals_for(board.episodes["cost"]),
            lowest=max(np.nanmin([0, *(row["score_low"] for row in rows)]), -1),
            plants=[self._plant_section(index, names) for index in range(len(board.costs))],
            worst=list(map(self._worst_section, shown, pictures)),
            faults={name: found for name, found in board.faults.items() if found},
            currency=currency_facts([arena.plant for arena in board.job.arenas]).get("currency"),
            facts={**provenance(board.job), **(facts or {})},
        ).encode()

    def _plant_section(self, index: int, names: list[str]) -> dict[str, Any]:
        board, arena = self._board, self._board.job.arenas[index]
        middle = arena.episodes.wall_clock[arena.chosen, arena.episodes.wall_clock.shape[1] // 2]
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
            "name": arena.plant.name,
            "episodes": f"{len(arena.chosen):,} {arena.episodes.split}",
            "has_spread": len(arena.chosen) > 1,
            "currency": arena.plant.currency,
            "season_episodes": {s: f"{n:,} episode{'s' * (n > 1)}" for s, n in counts.items()},
            "figures": {name: board.figures(name, index) for name in names},
            "money": decimals_for(board.costs[index].ravel()),
            "seasons": pd.DataFrame(seasons, board.names).loc[
                [n for n in names if n not in ("idle", ORACLE)]
            ],
            "losses": shown.assign(**{"in all": losses.sum()}),
        }

    def _picture(self, name: str) -> bytes:
        return as_png(draw_games(self._board.job, self._worst[name].actions))

    def _worst_section(self, name: str, picture: bytes) -> dict[str, Any]:
        game, loss, _ = self._worst[name]
        plant = self._board.job.arenas[game.arena].plant
        return {
            "name": game.controller,
            "plant": plant.name,
            "currency": plant.currency,
            "episode": game.episode,
            "loss": format(loss, decimals_for(self._board.costs[game.arena].ravel())),
            "png": base64.b64encode(picture).decode(),
        }
