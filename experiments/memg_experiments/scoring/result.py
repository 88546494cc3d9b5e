"""A benchmark's figures, and the files that hold them."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from memg_baselines import Oracle
from memg_env import InputError, MicrogridEnv
from memg_env.errors import suggest
from memg_env.files import write_files
from memg_experiments.output import as_csv, as_json, as_png
from memg_experiments.scoring import scores
from memg_experiments.scoring.controllers import BASELINES, ORACLE
from memg_experiments.scoring.runner import Job, Outcome, replay

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
FILES = ("summary.json", "episodes.csv", "dispatch.png")
COMMON_COLUMNS = ["controller", "episode", "start", "cost", "penalty_kwh", "decision_ms"]


class Tally:
    """Collects a row for each controller and episode, and the actions of one episode to show."""

    def __init__(self, job: Job, shown: int) -> None:
        self.job = job
        self.shown = shown
        self.shown_outcomes: dict[str, Outcome] = {}
        self.rows: list[dict[str, Any]] = []

    def add(self, episode: int, outcomes: dict[str, Outcome]) -> None:
        start = self.job.plant.episodes(self.job.split).wall_clock[episode, 0]
        for name, outcome in outcomes.items():
            decision_ms = 1e3 * outcome.seconds / len(outcome.actions)
            common = (name, episode, start, outcome.cost, outcome.penalty_kwh, decision_ms)
            self.rows.append({**dict(zip(COMMON_COLUMNS, common, strict=True)), **outcome.extras})
        if episode == self.shown:
            self.shown_outcomes = outcomes


class BenchmarkResult:
    """`summary` has a row for each controller, and `episodes` one for each episode it played."""

    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self._job = tally.job
        self.episodes = pd.DataFrame(tally.rows)
        self._figures = {name: self._summarise(name) for name in self._job.controllers}
        self.summary = pd.DataFrame.from_dict(self._figures, orient="index").rename_axis(
            "controller"
        )

    def __repr__(self) -> str:
        return self.summary.round(3).to_string(na_rep="")

    def difference(self, first: str, second: str) -> tuple[float, float, float]:
        """The first score minus the second, and the 95% interval of that paired difference."""
        idle, oracle = self._costs("idle"), self._costs(ORACLE)
        saving = self._costs(second) - self._costs(first)
        interval = scores.saving_interval(saving, idle, oracle, self._job.seed)
        return scores.score(idle - saving, idle, oracle), *interval

    def to_dict(self) -> dict[str, Any]:
        """What `memg benchmark --json` prints."""
        return {
            "format": FORMAT,
            "plant": self._job.plant.name,
            "split": self._job.split,
            "held_out": self._job.plant.splits is not None and self._job.split != "train",
            "seed": self._job.seed,
            "episodes": int(self.episodes["episode"].nunique()),
            "controllers": {name: dict(figures) for name, figures in self._figures.items()},
        }

    def plot(self) -> "Figure":
        """One episode's dispatch: two controllers, the user's own first, beside the oracle."""
        from memg_env.plot import plot_dispatch  # matplotlib loads slowly

        job, episode = self._job, self._tally.shown
        ranked = self.summary["cost"].drop(ORACLE).sort_values(kind="stable").index
        names = sorted(ranked, key=lambda name: name in BASELINES)[:2]
        env = MicrogridEnv(job.plant, split=job.split)
        tables = {
            n: replay(env, episode, self._tally.shown_outcomes[n].actions) for n in names[::-1]
        }
        tables[ORACLE] = Oracle(job.plant).solve(episode, job.split).table
        return plot_dispatch(env.task, tables)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write summary.json, episodes.csv and dispatch.png, unless one of them exists."""
        contents = as_json(self.to_dict()).encode(), as_csv(self.episodes), as_png(self.plot())
        write_files(Path(folder), dict(zip(FILES, contents, strict=True)))

    def _costs(self, name: str) -> scores.Costs:
        rows = self.episodes[self.episodes["controller"] == name]
        if rows.empty:
            raise InputError(f"no controller {name!r} ran; {suggest(name, self._job.controllers)}")
        return rows["cost"].to_numpy()

    def _summarise(self, name: str) -> dict[str, float]:
        rows = self.episodes[self.episodes["controller"] == name]
        means = rows.drop(columns=["controller", "episode", "start"]).mean().dropna().to_dict()
        cost, idle, oracle = self._costs(name), self._costs("idle"), self._costs(ORACLE)
        low, high = scores.saving_interval(idle - cost, idle, oracle, self._job.seed)
        return {
            "cost": means.pop("cost"),
            "gap": scores.gap(cost, oracle),
            "score": scores.score(cost, idle, oracle),
            "score_low": low,
            "score_high": high,
        } | {str(figure): mean for figure, mean in means.items()}
