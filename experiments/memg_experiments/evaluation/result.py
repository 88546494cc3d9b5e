"""A benchmark's figures, and the files that hold them."""

import os
from copy import deepcopy
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from memg_env.utils.errors import InputError, suggest
from memg_env.utils.files import write_files
from memg_experiments.evaluation.controllers import ORACLE
from memg_experiments.evaluation.daily import PARTS, Samples
from memg_experiments.evaluation.job import EpisodeKey, EpisodeResults, Job, note_on_control
from memg_experiments.evaluation.pictures import beside_oracle, draw_episode, middle_week
from memg_experiments.evaluation.plants import currency_facts, joint_name, training_notes
from memg_experiments.evaluation.report import Report
from memg_experiments.evaluation.run_options import config_facts
from memg_experiments.evaluation.scoreboard import Scoreboard
from memg_experiments.evaluation.tables import as_latex, as_markdown
from memg_experiments.logs.coverage import ALL
from memg_experiments.logs.site_log import as_log
from memg_experiments.utils.output import as_csv, as_json, as_png, locked_folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
FILES = (
    "episodes.csv",
    "months.csv",
    "weeks.csv",
    "days.csv",
    "dispatch.png",
    "report.html",
    "table.md",
    "table.tex",
    "summary.json",
)


class BenchmarkResult:
    """The scores and costs that `benchmark` returns. You do not build one yourself.

    ## Attributes
    - `summary`: a DataFrame with a row for each controller. It has the "score", with its 95%
      interval from "score_low" to "score_high"; the "cost" and "penalty_kwh"; the "gap" to the
      oracle, as a share of the oracle's cost; and the time of a decision, "decision_ms". Amounts
      are totals on an unbroken plant, and otherwise means per episode; "cost_per_day" compares
      across both. The cost is the sum of the utility's "bill", "other_costs" such as wear,
      "penalties", and "end_cost", the valuation of what is left at the end.
      A row of several runs also has their number, "runs", and the scores of its
      "worst_run" and "best_run". For several plants, the score is the mean of theirs, and costs are
      pooled only within one family.
    - `episodes`: a DataFrame with a row for each controller and episode. The column "run" numbers
      the runs of a row that has several.
    - `months`: a DataFrame with a row for each controller and calendar month, by the wall clock.
      It has the month's "start", the "days" played, their "cost" with its parts, the "saving" over
      idle, and the "score".
    - `weeks`: likewise for weeks, from Monday.
    - `days`: likewise for days.
    - `sites`: like the summary, with a row for each plant and controller. There, "trained_on" is 1
      if a policy was trained on that plant, and 0 if it was not.
    - `warnings`: sentences that say where the optimum is unproven, and what to do
      about it; which policies were trained on another forecast; and where a confidence may not
      hold.
    - `played`: the names that `steps` takes.
    - `log`: how well the plant explains the log that was scored, or None. It is a dict with the
      tables "powers", "levels", "meters" and "efficiencies", and with "notes" on its reading.
    """

    def __init__(self, job: Job, results: EpisodeResults, jobs: int = 1) -> None:
        self._job, self._first_set = job, job.eval_sets[0]
        self._is_several = len(job.eval_sets) > 1
        self._name = joint_name(job.plants)
        self._options = config_facts(job.config, job.plants) | note_on_control(job, results)
        self._board = Scoreboard(job, results)
        self._report = Report(self._board, results, jobs)
        self._figures = {name: self._row(name) for name in job.rows}
        self._by_site = {
            eval_set.plant.name: {name: self._row(name, index) for name in job.rows}
            for index, eval_set in enumerate(job.eval_sets)
        }
        tables = {site: _as_frame(rows) for site, rows in self._by_site.items()}
        self.sites = pd.concat(tables, names=["plant", "controller"])
        unused = ["fault"] if self._is_several else ["plant", "fault"]
        self.episodes = self._board.labelled_episodes.drop(columns=unused)
        self.warnings: list[str] = self._board.warning_facts["warnings"]
        self.played = list(job.controllers)
        self.log: dict[str, Any] | None = None
        self._doubts: list[str] = []
        if log := self._first_set.log:
            idle, *_, best = self._board.costs[0].sum(axis=1)
            self.log = log.facts
            self._doubts = log.check_against(idle - best)
        self.warnings += self._doubts
        self._actions = {key: results[key].actions for key in job.episode_keys()}
        for index, best_known in enumerate(self._board.best_known):
            for episode in job.eval_sets[index].chosen:
                key = EpisodeKey(index, ORACLE, episode)
                self._actions[key] = best_known.result(episode).actions
        self._notes = training_notes(self._board.episodes)
        self.summary = _as_frame(self._figures).rename_axis("controller")
        keys = _keys_to_draw(job, tables[self._first_set.plant.name]["cost"])
        self._drawn_actions = beside_oracle(self._board, results, keys)

    def _row(self, name: str, set_index: int | None = None) -> dict[str, Any]:
        board = self._board
        row = board.figures(name, set_index) | board.breakdown(name, set_index)
        return row | {"indicators": board.indicators(name, set_index)}

    @cached_property
    def months(self) -> pd.DataFrame:
        return self._by_period("month")

    @cached_property
    def weeks(self) -> pd.DataFrame:
        return self._by_period("week")

    @cached_property
    def days(self) -> pd.DataFrame:
        return self._by_period("day")

    def _by_period(self, period: str) -> pd.DataFrame:
        tables = [self._board.by_period(index, period) for index in range(len(self._by_site))]
        table = pd.concat(tables, ignore_index=True)
        return table if self._is_several else table.drop(columns="plant")

    def __repr__(self) -> str:
        unshown = [] if self._board.has_totals else ["cost_per_day", *PARTS]
        table = self.summary.drop(columns=unshown).round(3).to_string(na_rep="")
        if self._is_several:
            scores = self.sites["score"].unstack(sort=False).round(3).to_string(na_rep="")
            table = f"{scores}\n\n{table}"
        note = [self._options[n] for n in ("forecast_note", "control_note") if n in self._options]
        return "\n".join(
            [table, *note, *self._notes, *(f"Warning: {line}" for line in self.warnings)]
        )

    def difference(self, first: str, second: str) -> tuple[float, float, float]:
        """The score of the controller named `first`, minus that of the one named `second`.

        Returns the difference, and the low and the high end of its 95% interval. It is paired: both
        are compared on the same episodes.
        """
        return self._board.difference(first, second)

    def to_dict(self) -> dict[str, Any]:
        """What `memg benchmark --json` prints."""
        split = self._first_set.episodes.split
        days = {eval_set.plant.episode_days for eval_set in self._job.eval_sets}
        sites = {
            name: {
                "fingerprint": eval_set.plant.fingerprint,
                **currency_facts([eval_set.plant]),
                "episodes": len(eval_set.chosen),
                "episode_days": eval_set.plant.episode_days,
                "unbroken": eval_set.is_in_runs,
                "days": eval_set.total_days,
                "interval": _interval_facts(self._board.samples(index)),
                "held_out": eval_set.plant.splits is not None and split not in ("train", ALL),
                "controllers": deepcopy(rows),
            }
            for index, (eval_set, (name, rows)) in enumerate(
                zip(self._job.eval_sets, self._by_site.items(), strict=True)
            )
        }
        return {
            "format": FORMAT,
            "plant": self._name,
            **({} if self._is_several else {"fingerprint": self._first_set.plant.fingerprint}),
            **currency_facts(self._job.plants),
            "split": split,
            "held_out": all(site["held_out"] for site in sites.values()),
            "seed": self._job.seed,
            "episodes": sum(len(eval_set.chosen) for eval_set in self._job.eval_sets),
            "episode_days": days.pop() if len(days) == 1 else None,
            "unbroken": self._board.has_totals,
            "days": sum(site["days"] for site in sites.values()),
            **({} if self._is_several else {"interval": _interval_facts(self._board.samples(0))}),
            **deepcopy(self._options),
            **({"training_notes": list(self._notes)} if self._notes else {}),
            "controllers": deepcopy(self._figures),
            **({"sites": sites} if self._is_several else {}),
            **({"log": deepcopy(self.log)} if self.log else {}),
            **self._board.warning_facts,
            "warnings": list(self.warnings),
        }

    def steps(self, controller: str) -> pd.DataFrame:
        """Every step that the `controller` of this name played: its episode tables, end to end.

        The first columns are the "time" and the "episode"; with several plants, the "plant" comes
        before them. The table of one plant is a log that `benchmark` reads back. The runs of a row
        that has several are called "NAME #1", "NAME #2", and so on.
        """
        job, logs = self._job, {}
        if controller not in job.controllers:
            hint = suggest(controller, list(job.controllers))
            raise InputError(f"no controller {controller!r} ran; {hint}")
        for index, eval_set in enumerate(job.eval_sets):
            actions = {k: self._actions[EpisodeKey(index, controller, k)] for k in eval_set.chosen}
            tables = job.replayed(index, actions)
            logs[eval_set.plant.name] = as_log(eval_set.plant, eval_set.episodes, tables)
        table = pd.concat(logs, names=["plant"]).reset_index("plant", drop=not self._is_several)
        return table.reset_index(drop=True)

    def to_markdown(self) -> str:
        """The table of scores with its caption, ready to paste."""
        return as_markdown(self.to_dict())

    def to_latex(self) -> str:
        """The table of scores as a LaTeX `table`, which needs the package booktabs."""
        return as_latex(self.to_dict())

    def plot(self) -> "Figure":
        """One episode's dispatch: two controllers, the user's own first, beside the oracle.

        Of an unbroken plant's run, it shows the middle week.
        """
        title = self._first_set.plant.name if self._is_several else ""
        return draw_episode(
            self._job,
            self._drawn_actions,
            middle_week(self._first_set, next(iter(self._drawn_actions)).episode),
            title,
        )

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the files that `memg benchmark` does into `folder`, unless one of them exists."""
        picture = as_png(self.plot())  # first, so that the report's workers find Matplotlib loaded
        page = self._report.html(
            f"Benchmark on {self._name}", list(self._figures), warnings=self._doubts
        )
        summary = as_json(self.to_dict()).encode()
        tables = self.to_markdown().encode(), self.to_latex().encode()
        rows = map(as_csv, (self.episodes, self.months, self.weeks, self.days))
        contents = *rows, picture, page, *tables, summary
        with locked_folder(Path(folder)):
            write_files(Path(folder), dict(zip(FILES, contents, strict=True)))


def _as_frame(rows: dict[str, dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame.from_dict(rows, orient="index").drop(
        columns=["penalties_by_cause", "indicators"]
    )


def _interval_facts(samples: Samples) -> dict[str, int]:
    return {
        "samples": len(samples.dates),
        "billing_periods": samples.billing_periods,
    }


def _keys_to_draw(job: Job, costs: pd.Series) -> list[EpisodeKey]:
    """The first plant's middle episode, of the two cheapest controllers; the user's go first."""
    cheapest_first = costs.drop(ORACLE).sort_values(kind="stable").index
    first_runs = [job.rows[name][0] for name in cheapest_first]
    shown = sorted(first_runs, key=lambda name: job.specs[name].is_ours)[:2]
    episodes = job.eval_sets[0].chosen
    return [EpisodeKey(0, name, episodes[len(episodes) // 2]) for name in reversed(shown)]
