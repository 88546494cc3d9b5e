"""Scores and their intervals, on costs summed over episodes."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env import InputError
from memg_env.array_types import Floats
from memg_env.errors import suggest
from memg_env.plant.downloaded import DOWNLOADED
from memg_experiments.scoring.anchors import Anchors
from memg_experiments.scoring.arena import OUT_OF_REACH, UNPROVEN, Game, Job
from memg_experiments.scoring.controllers import ORACLE
from memg_experiments.scoring.plants import costs_add_up
from memg_experiments.scoring.stores import Journal

RESAMPLES = 2000


def scores_of(costs: Floats, weights: NDArray[Any]) -> Floats:
    """(idle − cost) / (idle − oracle), or NaN where there is nothing to save.

    `costs` is [controller, episode], with idle first and the oracle last.
    """
    savings = ((costs[0] - costs) * weights).sum(axis=1)
    is_rounding = savings[-1] <= 1e-9 * (np.abs(costs).max(axis=0) @ weights)
    return np.full(len(costs), np.nan) if is_rounding else savings / savings[-1]


def interval_of(samples: Floats) -> tuple[float, float]:
    if np.isnan(samples).all():
        return np.nan, np.nan
    low, high = np.nanquantile(samples, [0.025, 0.975])
    return float(low), float(high)


class Scoreboard:
    """With several arenas, a score is the mean of a controller's scores in each.

    An episode with a fault costs the worse of what it cost and what idle costs, plus all that the
    oracle saves. So it scores −1 or less, and always less than going on idly would.
    """

    def __init__(self, job: Job, journal: Journal, *, by_date: bool = False) -> None:
        """`by_date` is for a benchmark; competitions keep the intervals that they have stored."""
        self.job, self.names = job, list(job.controllers)
        self.costs: list[Floats] = []  # for each arena, [controller, episode]
        self.items: dict[tuple[int, str], Counter[str]] = {}  # mean costs by device
        self.faults: dict[str, list[str]] = {name: [] for name in self.names}  # the first few
        self._warnings: dict[str, None] = {}  # about controllers, each once
        self.anchors = [Anchors(job, journal, index) for index in range(len(job.arenas))]
        self.episodes = pd.concat(
            [self._read(journal, a) for a in range(len(job.arenas))], ignore_index=True
        )
        self.scores = np.mean([scores_of(c, np.ones(c.shape[1])) for c in self.costs], axis=0)
        weights = _weights_by_date(job) if by_date else _weights_by_position(job)
        self._samples_in = [
            np.array([scores_of(costs, resample) for resample in resamples])
            for costs, resamples in zip(self.costs, weights, strict=True)
        ]
        names = [arena.plant.name for arena in job.arenas]
        self.pools_costs = not by_date or costs_add_up(names)
        self._samples = np.mean(self._samples_in, axis=0)

    def figures(self, name: str, arena: int | None = None) -> dict[str, Any]:
        """Over all arenas, or in one."""
        index, rows = self._index(name), self.episodes[self.episodes["controller"] == name]
        costs, scores, samples = self.costs, self.scores, self._samples
        if arena is not None:
            rows = rows[rows["plant"] == self.job.arenas[arena].plant.name]
            costs, samples = [costs[arena]], self._samples_in[arena]
            scores = scores_of(costs[0], np.ones(costs[0].shape[1]))
        labels = ["controller", "plant", "episode", "start", "fault"]
        means = rows.drop(columns=labels).mean().dropna()
        total, best = (sum(float(each[row].sum()) for each in costs) for row in (index, -1))
        low, high = interval_of(samples[:, index])
        if arena is None and not self.pools_costs:
            means = means.filter(["cost", "penalty_kwh", "decision_ms", "coverage"])
            means[["cost", "penalty_kwh"]], best = np.nan, 0.0
        return {
            "cost": float(means.pop("cost")),
            "gap": (total - best) / abs(best) if best else np.nan,
            "score": float(scores[index]),
            "score_low": low,
            "score_high": high,
            **{str(name): float(mean) for name, mean in means.items()},
        }

    @property
    def doubts(self) -> dict[str, Any]:
        """In how many episodes the optimum is not simply the best that can be played, and why."""
        warnings = [line for each in self.anchors for line in each.warnings]
        warnings += [
            f"{arena.plant.name}: the oracle saves nothing over idle, so there is no mean score."
            for arena, costs in zip(self.job.arenas, self.costs, strict=True)
            if len(self.costs) > 1 and np.isnan(scores_of(costs, np.ones(costs.shape[1]))[0])
        ]
        return {
            f"{kind}_episodes": sum(len(each.doubted[kind]) for each in self.anchors)
            for kind in (UNPROVEN, OUT_OF_REACH)
        } | {"warnings": [*warnings, *self._warnings]}

    @property
    def labelled_episodes(self) -> pd.DataFrame:
        """`episodes`, with a column that names the forecasts unless all are the default."""
        chosen = [arena.plant.task().forecaster for arena in self.job.arenas]
        if set(chosen) == {"default"}:
            return self.episodes
        return self.episodes.assign(forecaster=np.repeat(chosen, [c.size for c in self.costs]))

    def difference(self, first: str, second: str) -> tuple[float, float, float]:
        one, other = self._index(first), self._index(second)
        paired = interval_of(self._samples[:, one] - self._samples[:, other])
        return float(self.scores[one] - self.scores[other]), *paired

    def ranks(self, names: list[str]) -> dict[str, int]:
        """Best first. Each shares the rank of its group's leader unless it is surely behind."""
        ranks: dict[str, int] = {}
        leader, best_first = "", sorted(names, key=lambda name: -self.scores[self._index(name)])
        for place, name in enumerate(best_first, start=1):
            if place == 1 or self.difference(leader, name)[1] > 0:
                leader = name
            ranks[name] = ranks.get(leader, place)
        return ranks

    def _index(self, name: str) -> int:
        if name not in self.names:
            raise InputError(f"no controller {name!r} ran; {suggest(name, self.names)}")
        return self.names.index(name)

    def _read(self, journal: Journal, index: int) -> pd.DataFrame:
        arena, tables = self.job.arenas[index], []
        for name in self.names:
            rows, items = [], self.items.setdefault((index, name), Counter())
            for episode in arena.chosen:
                game = Game(index, name, episode)
                outcome = self.anchors[index].outcome(episode) if name == ORACLE else journal[game]
                facts = {
                    "cost": outcome.cost,
                    "penalty_kwh": outcome.penalty_kwh,
                    "decision_ms": 1e3 * outcome.seconds / len(outcome.actions),
                    "fault": bool(outcome.fault),
                }
                rows.append({**facts, **outcome.extras})
                items.update({item: c / len(arena.chosen) for item, c in outcome.items.items()})
                if name != ORACLE:
                    self._warnings |= {f"{name}: {line}": None for line in outcome.doubts.values()}
                if outcome.fault and len(self.faults[name]) < 5:
                    self.faults[name].append(f"episode {episode}, {outcome.fault}")
            start = arena.episodes.wall_clock[arena.chosen, 0]
            labels = {
                "controller": name,
                "plant": arena.plant.name,
                "episode": arena.chosen,
                "start": start,
            }
            tables.append(pd.DataFrame(labels).join(pd.DataFrame(rows)))
        idle, oracle = tables[0]["cost"], tables[self.names.index(ORACLE)]["cost"]
        for table in tables:
            charged = np.maximum(table["cost"], idle) + np.maximum(idle - oracle, 0)
            table["cost"] = table["cost"].mask(table["fault"], charged)
        self.costs.append(np.array([table["cost"] for table in tables]))
        return pd.concat(tables)


def _weights_by_date(job: Job) -> list[NDArray[np.intp]]:
    """For each arena, [resample, episode]. Sites may share weather, so dates are drawn for all."""
    starts = [arena.episodes.wall_clock[arena.chosen, 0].astype("M8[D]") for arena in job.arenas]
    if len(starts) == 1:
        return _weights_by_position(job)
    dates = np.unique(np.concatenate(starts))
    weights = _draw(len(dates), np.random.default_rng(job.seed))
    return [weights[:, dates.searchsorted(each)] for each in starts]


def _weights_by_position(job: Job) -> list[NDArray[np.intp]]:
    """Likewise, with the same draws for the sites of a downloaded family."""
    rng = np.random.default_rng(job.seed)
    return [
        _draw(len(a.chosen), np.random.default_rng(job.seed) if a.plant.name in DOWNLOADED else rng)
        for a in job.arenas
    ]


def _draw(count: int, rng: np.random.Generator) -> NDArray[np.intp]:
    """How often each resample takes each episode. All controllers share it, and so are paired."""
    draws = (rng.integers(count, size=count) for _ in range(RESAMPLES))
    return np.array([np.bincount(draw, minlength=count) for draw in draws])
