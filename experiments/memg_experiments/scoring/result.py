"""A benchmark's figures, and the files that hold them."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from memg_env.files import write_files
from memg_experiments.output import as_csv, as_json, as_png
from memg_experiments.scoring.arena import Game, Job
from memg_experiments.scoring.controllers import BASELINES, ORACLE
from memg_experiments.scoring.report import Report, beside_oracle, draw_games
from memg_experiments.scoring.scoreboard import Scoreboard
from memg_experiments.scoring.stores import Journal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
FILES = ("episodes.csv", "dispatch.png", "report.html", "summary.json")


class BenchmarkResult:
    """`summary` has a row for each controller, and `episodes` one for each episode it played.

    `warnings` says where the optimum is unproven or out of reach, and what to do about it.
    """

    def __init__(self, job: Job, journal: Journal) -> None:
        self._job, (self._arena,) = job, job.arenas
        self._board = Scoreboard(job, journal)
        self._report = Report(self._board, journal)
        self._figures = {name: self._board.figures(name) for name in job.controllers}
        self.episodes = self._board.episodes.drop(columns=["plant", "fault"])
        self.warnings: list[str] = self._board.doubts["warnings"]
        summary = pd.DataFrame.from_dict(self._figures, orient="index")
        self.summary = summary.rename_axis("controller")
        ranked = self.summary["cost"].drop(ORACLE).sort_values(kind="stable").index
        names = sorted(ranked, key=lambda name: name in BASELINES)[:2]
        episode = self._arena.chosen[len(self._arena.chosen) // 2]
        games = [Game(0, name, episode) for name in reversed(names)]
        self._shown = beside_oracle(self._board, journal, games)

    def __repr__(self) -> str:
        table = self.summary.round(3).to_string(na_rep="")
        return "\n".join([table, *(f"Warning: {line}" for line in self.warnings)])

    def difference(self, first: str, second: str) -> tuple[float, float, float]:
        """The first score minus the second, and the 95% interval of that paired difference."""
        return self._board.difference(first, second)

    def to_dict(self) -> dict[str, Any]:
        """What `memg benchmark --json` prints."""
        plant, split = self._arena.plant, self._arena.episodes.split
        return {
            "format": FORMAT,
            "plant": plant.name,
            "split": split,
            "held_out": plant.splits is not None and split != "train",
            "seed": self._job.seed,
            "episodes": len(self._arena.chosen),
            "controllers": {name: dict(figures) for name, figures in self._figures.items()},
            **self._board.doubts,
        }

    def plot(self) -> "Figure":
        """One episode's dispatch: two controllers, the user's own first, beside the oracle."""
        return draw_games(self._job, self._shown)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write episodes.csv, dispatch.png, report.html and summary.json, unless one exists."""
        page = self._report.html(f"Benchmark on {self._arena.plant.name}", list(self._figures))
        summary = as_json(self.to_dict()).encode()
        contents = as_csv(self.episodes), as_png(self.plot()), page, summary
        write_files(Path(folder), dict(zip(FILES, contents, strict=True)))
