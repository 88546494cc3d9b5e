"""An explanation, from the episode tables of a controller, of the optimum and of a yardstick."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from memg_env import Plant
from memg_env.model.ledger import series_of, start_of
from memg_env.model.network import Network
from memg_env.utils.files import write_files
from memg_env.utils.text import decimals_for
from memg_experiments.explanation.attribution import (
    GapDivision,
    PlayedEpisode,
    SolvedEpisode,
    driven_devices,
    end_to_end,
)
from memg_experiments.explanation.habits import Comparison, Habit
from memg_experiments.explanation.indicators import indicators, tallies
from memg_experiments.utils.output import as_csv, as_json, as_png, locked_folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
HABITS = 3
DAYS_DRAWN = 3
DAY_FILES = tuple(f"day-{rank}.png" for rank in range(1, DAYS_DRAWN + 1))
FILES = ("explanation.json", "losses.csv", "losses.png", *DAY_FILES)
NOTICEABLE = 0.01  # of the gap
OPTIMUM, YARDSTICK = "optimum", "mpc"
Tables = Sequence[pd.DataFrame]  # one for each episode


class Explanation:
    """Where a controller loses, as `explain` returns it. You do not build one yourself.

    All amounts are totals over the episodes, in the plant's currency.

    ## Attributes
    - `cost`: what the controller paid.
    - `optimal_cost`: what the optimum pays.
    - `gap`: their difference.
    - `losses`: a DataFrame that divides the gap, with a row for each step and a column for each
      device that the controller drives.
    - `by_device`: its columns' totals, the largest first.
    - `by_step`: its rows' totals.
    - `avoidable`: the part of the gap that `mpc` avoids, with the same forecasts. It is None for
      tables, as `mpc` does not play those.
    - `unforeseen`: the rest. No more than this is due to what nobody could have known.
    - `habits`: the three costliest, each with its `sentence` and its `cost`.
    - `indicators`: the figures that engineers report, such as peaks and cycles.
    - `warnings`: where the optimum is unproven, or the division only approximate.
    """

    def __init__(
        self,
        plant: Plant,
        name: str,
        played: Tables,
        optima: Tables,
        yardstick: Tables | None = None,
        *,
        control: str | Sequence[str] | None = None,
        facts: Mapping[str, Any] | None = None,
        warnings: Sequence[str] = (),
    ) -> None:
        self._plant, self._name, self._facts = plant, name, dict(facts or {})
        self._played, self._optima = played, optima
        networks = [network_of(plant, table) for table in played]
        series = [n.series(series_of(n, table)) for n, table in zip(networks, played, strict=True)]
        best = list(map(_operation, networks, optima))
        division = GapDivision(list(map(SolvedEpisode, networks, series, best)))
        clock = pd.DatetimeIndex(played[0].index.append([table.index for table in played[1:]]))
        given = end_to_end(series)
        optimum = given | end_to_end([each.record for each in best])
        self.optimal_cost = sum(each.cost for each in best)

        def compare(tables: Tables, network: Network) -> tuple[Comparison, pd.DataFrame, float]:
            operations = list(map(_operation, networks, tables))
            losses = division.losses(operations, network.actions)
            values = given | end_to_end([each.record for each in operations])
            driven = driven_devices(network, network.actions)
            return (
                Comparison(network, driven, clock.tz_localize(None), values, optimum, losses),
                pd.DataFrame(losses, clock.rename("time")),
                sum(each.cost for each in operations),
            )

        def figures(tables: Tables) -> dict[str, Any]:
            return indicators(
                [tallies(plant, *each) for each in zip(networks, tables, strict=True)]
            )

        own, self.losses, self.cost = compare(played, networks[0].with_control(control))
        self.gap = self.cost - self.optimal_cost
        self.by_device = _totals(self.losses)
        self.by_step: pd.Series = self.losses.sum(axis=1)
        self.indicators = figures(played)
        self._others = {OPTIMUM: {"cost": self.optimal_cost, "indicators": figures(optima)}}
        self.avoidable: float | None = None
        self.unforeseen: float | None = None
        beside = None
        if yardstick is played:
            self.avoidable, self.unforeseen = 0.0, self.gap
        elif yardstick is not None:
            beside, losses, cost = compare(yardstick, networks[0])
            self.avoidable = max(self.cost - cost, 0.0)
            self.unforeseen = self.gap - self.avoidable
            self._others[YARDSTICK] = {
                "cost": cost,
                "gap": cost - self.optimal_cost,
                "by_device": _totals(losses),
                "indicators": figures(yardstick),
            }
        self.habits: list[Habit] = own.habits(beside, plant.currency or "", HABITS)
        self.warnings = list(warnings)
        self._integrality_gap = max(division.integrality_gap, 0.0)
        if self._integrality_gap > NOTICEABLE * self.gap > networks[0].cost_floor * NOTICEABLE:
            self.warnings.append(
                "The parts add up, but each is approximate. Their prices are those of a plant that "
                "can make its on/off decisions in part, and whose optimum is cheaper by "
                f"{self._money(self._integrality_gap)}."
            )
        if -self.by_step.clip(upper=0).sum() > NOTICEABLE * max(self.gap, networks[0].cost_floor):
            self.warnings.append(
                "A negative part is a gain on the optimum, which other days pay for."
            )

    def _money(self, amount: float) -> str:
        return f"{amount:{decimals_for([self.gap])}} {self._plant.currency or ''}".rstrip()

    def __repr__(self) -> str:
        lines = [
            f"{self._name} pays {self._money(self.cost)}, which is {self._money(self.gap)} more "
            "than the optimum."
        ]
        if self.avoidable and self.unforeseen is not None:
            lines.append(
                f"mpc avoids {self._money(self.avoidable)} of that with the same forecasts. At "
                f"most the other {self._money(self.unforeseen)} is due to what nobody could know."
            )
        elif YARDSTICK in self._others:
            lines.append("mpc does no better, so all of it may be due to what nobody could know.")
        lines += [f"{rank}. {habit.sentence}" for rank, habit in enumerate(self.habits, start=1)]
        return "\n".join([*lines, *(f"Warning: {line}" for line in self.warnings)])

    def to_dict(self) -> dict[str, Any]:
        """What `memg explain --json` prints."""
        wall_clock = pd.DatetimeIndex(self.losses.index).tz_localize(None)
        by_hour = np.bincount(wall_clock.hour, self.by_step, 24)
        by_month = self.by_step.groupby(wall_clock.to_period("M")).sum()
        return {
            "format": FORMAT,
            "plant": self._plant.name,
            "currency": self._plant.currency,
            "controller": self._name,
            **self._facts,
            "cost": self.cost,
            "gap": self.gap,
            "avoidable": self.avoidable,
            "unforeseen": self.unforeseen,
            "integrality_gap": self._integrality_gap,
            "habits": [asdict(habit) for habit in self.habits],
            "indicators": self.indicators,
            **self._others,
            "warnings": self.warnings,
            "by_device": self.by_device,
            "by_hour": by_hour.tolist(),
            "by_month": {str(month): loss for month, loss in by_month.items()},
            "by_step": self.by_step.tolist(),
        }

    def plot(self) -> "Figure":
        """The loss by the hour of the day, and by month or day."""
        from memg_experiments.explanation.pictures import draw_losses  # matplotlib loads slowly

        title = f"{self._name} on {self._plant.name}: {self._money(self.gap)} above the optimum"
        return draw_losses(self.losses, title, self._plant.currency)

    def plot_days(self, count: int = DAYS_DRAWN) -> list["Figure"]:
        """The dispatch of the `count` costliest days, each beside the optimum's."""
        from memg_experiments.explanation.pictures import costliest_days, draw_day

        figures = []
        for episode, steps, loss in costliest_days(self._plant, self._played, self.by_step)[:count]:
            tables = {self._name: self._played[episode], "the optimum": self._optima[episode]}
            title = f"{self._money(loss)} of the gap is due to this day's decisions"
            figures.append(draw_day(self._plant, tables, steps, title))
        return figures

    def save(self, folder: str | os.PathLike[str]) -> list[str]:
        """Write the command's files into `folder`, unless one exists. Returns their names."""
        pictures = map(as_png, [self.plot(), *self.plot_days()])
        contents = as_json(self.to_dict()).encode(), as_csv(self.losses.reset_index()), *pictures
        files = dict(zip(FILES, contents, strict=False))
        with locked_folder(Path(folder)):
            write_files(Path(folder), files)
        return list(files)


def network_of(plant: Plant, table: pd.DataFrame) -> Network:
    network = plant.played_task(steps=len(table)).network
    return network.starting_at(start_of(network, table))


def _operation(network: Network, table: pd.DataFrame) -> PlayedEpisode:
    columns = dict(zip(table.columns.tolist(), table.to_numpy().T, strict=True))
    record = {name: columns[flow.column] for name, flow in network.flows.items()}
    record |= {name: columns[name] for name in network.stocks}
    return PlayedEpisode(record, float(columns["cost"].sum()))


def _totals(losses: pd.DataFrame) -> dict[str, float]:
    totals = losses.sum().sort_values(ascending=False, kind="stable")
    return {str(name): float(loss) for name, loss in totals.items()}
