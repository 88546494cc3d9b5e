"""Scores and their intervals, on costs summed over episodes."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from memg_baselines.episode import scores_of
from memg_env import InputError
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import suggest
from memg_experiments.evaluation.controllers import ORACLE
from memg_experiments.evaluation.daily import (
    BILL,
    COLUMNS,
    PARTS,
    PENALTIES,
    Samples,
    by_period,
    costs_of,
    samples_of_runs,
)
from memg_experiments.evaluation.intervals import (
    jackknife_residuals,
    margins_for_unseen_periods,
    margins_over_episodes,
    margins_with_runs,
    margins_within_episodes,
    student_margin,
)
from memg_experiments.evaluation.job import UNPROVEN, EpisodeKey, EpisodeResult, EpisodeResults, Job
from memg_experiments.evaluation.plants import costs_add_up
from memg_experiments.explanation.indicators import indicators

FAULTS_LISTED = 5
SAME_SCORE = 1e-9
UNRELATED_DAYS = 10**6  # so far apart that two episodes do not correlate
FLOAT32_SCORE = 1e-5  # what the rounding of actions may cost
# By what share of an episode's costs a controller may undercut a proven optimum: the env forgives a
# little, and float32 actions add to it.
UNDERCUT_TOLERANCE = 1e-3
LEAST_PERIODS = 3  # that show a spread
RATES = ["decision_ms", "coverage", "trained_on"]  # an episode's figures that do not add up


class BestKnownCosts:
    """What scores 1 in each episode of a set: the oracle's schedule, or a cheaper one that ran."""

    def __init__(self, job: Job, results: EpisodeResults, index: int) -> None:
        self._results = results
        self._index = index
        self._eval_set = job.eval_sets[index]
        self.unproven: dict[int, str] = {}  # the oracle's warning in each such episode
        self._cheapest: dict[int, str] = {}
        self._beaten = 0  # episodes in which a controller undercut an unproven schedule
        self._disproven: list[int] = []  # those in which one undercut a proof beyond rounding
        # The oracle comes first, and so wins a tie.
        names = [ORACLE, *(name for name, given in job.controllers.items() if given != ORACLE)]
        network = self._eval_set.plant.task().network
        for episode, steps in self._eval_set.steps.items():
            typical_cost = network.typical_kw * network.typical_price * network.step_hours * steps
            best = results[EpisodeKey(index, ORACLE, episode)]
            costs = {name: results[EpisodeKey(index, name, episode)].cost for name in names}
            cheapest = self._cheapest[episode] = min(costs, key=costs.__getitem__)
            tolerance = UNDERCUT_TOLERANCE * max(typical_cost, *map(abs, costs.values()))
            if UNPROVEN in best.warnings:
                self.unproven[episode] = best.warnings[UNPROVEN]
                self._beaten += cheapest != ORACLE
            elif costs[cheapest] < best.cost - tolerance:
                self._disproven.append(episode)

    def result(self, episode: int) -> EpisodeResult:
        best = self._results[EpisodeKey(self._index, ORACLE, episode)]
        if (name := self._cheapest[episode]) == ORACLE:
            return best
        played = self._results[EpisodeKey(self._index, name, episode)]
        if UNPROVEN not in best.warnings:  # it is cheaper by rounding alone, or a warning says so
            return replace(best, cost=played.cost)
        extras = {**best.extras, "replayed_cost": played.cost}
        extras |= {key: value for key, value in played.extras.items() if key in best.extras}
        return replace(
            played, seconds=best.seconds, extras=extras, fault="", warnings=best.warnings
        )

    @property
    def warnings(self) -> list[str]:
        name, count = self._eval_set.plant.name, len(self._eval_set.chosen)
        lines = []
        if found := self.unproven:
            episode, warning = next(iter(found.items()))
            lines.append(
                f"{name}, {len(found)} of {count} episodes; in episode {episode}: {warning}"
            )
        if self._beaten:
            lines.append(
                f"{name}, {self._beaten} of {count} episodes: a controller beat the unproven "
                "schedule, so its cost stands in for the oracle's. The true scores may be lower."
            )
        if self._disproven:
            lines.append(
                f"{name}, episode {self._disproven[0]}: a controller paid less than the proven "
                "optimum, and stands in for it. That is a fault: do not quote these scores."
            )
        return lines


class Scoreboard:
    """With several evaluation sets, a score is the mean of a controller's scores in each.

    An episode with a fault costs the worse of what it cost and what idle costs, plus all that the
    oracle saves. So it scores −1 or less, and always less than going on idly would.
    A row of several runs has their mean cost in each episode.
    """

    def __init__(self, job: Job, results: EpisodeResults) -> None:
        self.job, self.names = job, list(job.rows)
        self.costs: list[Floats] = []  # for each set, [controller, episode]
        self.daily: list[Floats] = []  # for each set, [controller, day, column]
        self._run_scores: list[dict[str, Floats]] = []  # for each set, of rows with several runs
        self._penalties: dict[tuple[int, str], Counter[str]] = {}  # their total, by cause
        self._tallies: dict[tuple[int, str], list[Mapping[str, float]]] = defaultdict(list)
        self.faults: dict[str, list[str]] = {name: [] for name in self.names}  # the first few
        self._warnings: dict[str, None] = {}  # about controllers, each once
        self.best_known = [
            BestKnownCosts(job, results, index) for index in range(len(job.eval_sets))
        ]
        self._episodes_in = [self._read(results, index) for index in range(len(job.eval_sets))]
        self.episodes = pd.concat(self._episodes_in, ignore_index=True)
        self.scores = np.mean([scores_of(costs) for costs in self.costs], axis=0)
        self.pools_costs = costs_add_up([plant.name for plant in job.plants])

    @property
    def has_spread(self) -> bool:
        """Whether there are intervals. One sample says nothing of how others would differ."""
        return all(len(self.samples(index).dates) > 1 for index in range(len(self.costs)))

    @property
    def has_totals(self) -> bool:
        """Whether costs are totals. Runs differ in length, so their mean would say nothing."""
        return all(eval_set.is_in_runs for eval_set in self.job.eval_sets)

    def samples(self, index: int) -> Samples:
        eval_set = self.job.eval_sets[index]
        if eval_set.is_in_runs:
            return samples_of_runs(eval_set, self.daily[index])
        dates = eval_set.starts.astype("M8[D]")
        return Samples(self.costs[index], dates, eval_set.plant.partition.episode_days)

    def by_period(self, index: int, period: str) -> pd.DataFrame:
        return by_period(self.job.eval_sets[index], self.names, self.daily[index], period)

    def divisor(self, indices: Sequence[int]) -> int:
        """What turns the sets' total into the cost that is shown."""
        sets = [self.job.eval_sets[index] for index in indices]
        return 1 if sets[0].is_in_runs else sum(len(each.chosen) for each in sets)

    def breakdown(self, name: str, set_index: int | None = None) -> dict[str, Any]:
        """A row's cost a day, and the parts of its cost."""
        indices, row = self._sets(set_index), self._index(name)
        if len(indices) > 1 and not self.pools_costs:
            return {**dict.fromkeys(["cost_per_day", *PARTS], np.nan), "penalties_by_cause": {}}
        totals = np.sum([self.daily[index][row].sum(axis=0) for index in indices], axis=0)
        days = sum(self.job.eval_sets[index].total_days for index in indices)
        causes, divisor = Counter[str](), self.divisor(indices)
        for index in indices:
            causes.update(self._penalties[index, name])
        return {
            "cost_per_day": float(costs_of(totals)) / days,
            **{part: float(totals[column]) / divisor for column, part in enumerate(PARTS)},
            "penalties_by_cause": {cause: cost / divisor for cause, cost in causes.most_common()},
        }

    def indicators(self, name: str, set_index: int | None = None) -> dict[str, Any]:
        """A row's figures for engineers, on one plant. An earlier release's episodes have none."""
        index, *others = self._sets(set_index)
        episodes = self._tallies[index, name]
        return (
            indicators(episodes, len(self.job.rows[name])) if all(episodes) and not others else {}
        )

    def figures(self, name: str, set_index: int | None = None) -> dict[str, Any]:
        """A row's figures: over all evaluation sets, or in one."""
        index = self._index(name)
        episodes, costs, scores = self.episodes, self.costs, self.scores
        if set_index is not None:
            episodes = self._episodes_in[set_index]
            costs, scores = [costs[set_index]], scores_of(costs[set_index])
        rows = episodes[episodes["controller"] == name]
        labels = ["controller", "run", "plant", "episode", "start", "days", "fault", *PARTS]
        numbers = rows.drop(columns=labels, errors="ignore").dropna(axis=1, how="all")
        means = numbers.mean()
        if all(self.job.eval_sets[each].is_in_runs for each in self._sets(set_index)):
            means = numbers.sum() / len(self.job.rows[name])
            for rate in numbers.columns.intersection(RATES):
                days = rows["days"].to_numpy() * numbers[rate].notna().to_numpy()
                means[rate] = numbers[rate].fillna(0).to_numpy() @ days / days.sum()
        total, best = (sum(float(each[row].sum()) for each in costs) for row in (index, -1))
        _, low, high = self.difference(name, "idle", set_index)
        if set_index is None and not self.pools_costs:
            # Keep only what is free of the plants' units.
            means = means.filter(["cost", "penalty_kwh", "decision_ms", "coverage"])
            means[["cost", "penalty_kwh"]], best = np.nan, 0.0
        return {
            "cost": float(means.pop("cost")),
            "gap": (total - best) / abs(best) if best else np.nan,
            "score": float(scores[index]),
            "score_low": low,
            "score_high": float(np.minimum(high, 1)),
            **self._spread_of_runs(name, set_index),
            **{str(figure): float(mean) for figure, mean in means.items()},
        }

    @property
    def warning_facts(self) -> dict[str, Any]:
        """In how many episodes the optimum is unproven, and all warnings."""
        warnings = [line for each in self.best_known for line in each.warnings]
        warnings += [
            f"{eval_set.plant.name}: the oracle saves nothing over idle, so there is no mean score."
            for eval_set, costs in zip(self.job.eval_sets, self.costs, strict=True)
            if len(self.costs) > 1 and np.isnan(scores_of(costs)[0])
        ]
        return {
            "unproven_episodes": sum(len(each.unproven) for each in self.best_known),
            "unreachable_episodes": 0,  # a key of the JSON's format; every optimum can be played
            "warnings": [*warnings, *self._warnings],
        }

    @property
    def labelled_episodes(self) -> pd.DataFrame:
        """`episodes`, with a column that names the forecasts unless all are the default."""
        chosen = [plant.task().forecaster for plant in self.job.plants]
        if set(chosen) == {"default"}:
            return self.episodes
        rows = [len(eval_set.chosen) * len(self.job.controllers) for eval_set in self.job.eval_sets]
        return self.episodes.assign(forecaster=np.repeat(chosen, rows))

    def difference(
        self, first: str, second: str, set_index: int | None = None
    ) -> tuple[float, float, float]:
        """The first's score minus the second's with its paired interval, in all sets or in one."""
        one, other = self._index(first), self._index(second)
        scores = self.scores if set_index is None else scores_of(self.costs[set_index])
        lead = float(scores[one] - scores[other])
        samples = [self.samples(index) for index in self._sets(set_index)]
        if np.isnan(lead) or any(len(each.dates) == 1 for each in samples):
            # Only what plays like idle or like the oracle has a score that is known.
            is_known = np.isclose(lead, [0, 1], rtol=0, atol=FLOAT32_SCORE).any()
            return (lead, lead, lead) if is_known else (lead, np.nan, np.nan)
        with_runs = [name for name in self.job.runs if (name == first) != (name == second)]
        runs = [self._scores_of_runs(name, set_index) for name in with_runs]
        below, above = margins_with_runs(*_margins(one, other, samples), runs)
        return lead, lead - float(below), lead + float(above)

    def ranks(self, names: list[str]) -> dict[str, int]:
        """Best first. Each shares the rank of its group's leader unless it is surely behind.

        Equal scores always share a rank. Where there is no interval, the scores decide.
        """
        scores = {name: self.scores[self._index(name)] for name in names}
        ranks: dict[str, int] = {}
        leader, rank = "", 1
        best_first = sorted(names, key=lambda name: -scores[name])
        for _, group in groupby(best_first, lambda name: _rounded(scores[name])):
            equals = list(group)
            if not leader or all(self._is_behind(name, leader) for name in equals):
                leader, rank = equals[0], len(ranks) + 1
            ranks |= dict.fromkeys(equals, rank)
        return ranks

    def _is_behind(self, name: str, leader: str) -> bool:
        lead, low, _ = self.difference(leader, name)
        return (low if self.has_spread else lead) > SAME_SCORE

    def _sets(self, set_index: int | None) -> Sequence[int]:
        return range(len(self.costs)) if set_index is None else [set_index]

    def _scores_of_runs(self, name: str, set_index: int | None) -> Floats:
        among = self._run_scores if set_index is None else [self._run_scores[set_index]]
        return np.mean([scores[name] for scores in among], axis=0)

    def _spread_of_runs(self, name: str, set_index: int | None) -> dict[str, Any]:
        if name not in self.job.runs:
            return {}
        scores = self._scores_of_runs(name, set_index)
        return {"runs": len(scores), "worst_run": scores.min(), "best_run": scores.max()}

    def _index(self, name: str) -> int:
        if name not in self.names:
            raise InputError(f"no controller {name!r} ran; {suggest(name, self.names)}")
        return self.names.index(name)

    def _read(self, results: EpisodeResults, index: int) -> pd.DataFrame:
        rows = self.job.rows
        tables, daily = {}, {}
        for name, runs in rows.items():
            for run in runs:
                tables[run], daily[run] = self._read_run(results, index, name, run)
        idle, oracle = tables["idle"]["cost"], tables[ORACLE]["cost"]
        days = [len(each.dates) for each in self.job.eval_sets[index].days.values()]
        for run, table in tables.items():
            charged = np.maximum(table["cost"], idle) + np.maximum(idle - oracle, 0)
            charges = (charged - table["cost"]).where(table["fault"], 0.0)
            table["cost"] = table["cost"].mask(table["fault"], charged)
            table["penalties"] += charges
            daily[run][:, PENALTIES] += np.repeat(charges.to_numpy() / days, days)
        self.daily.append(np.array([np.mean([daily[r] for r in rows[n]], axis=0) for n in rows]))
        costs = {name: np.array([tables[run]["cost"] for run in rows[name]]) for name in rows}
        self.costs.append(np.array([each.mean(axis=0) for each in costs.values()]))
        self._run_scores.append(
            {
                name: scores_of(np.vstack([idle, costs[name], oracle]))[1:-1]
                for name in self.job.runs
            }
        )
        return pd.concat(tables.values())

    def _read_run(
        self, results: EpisodeResults, index: int, name: str, run: str
    ) -> tuple[pd.DataFrame, Floats]:
        eval_set, runs = self.job.eval_sets[index], self.job.runs.get(name, [name])
        rows, daily, penalties = [], [], self._penalties.setdefault((index, name), Counter())
        for episode in eval_set.chosen:
            key = EpisodeKey(index, run, episode)
            result = self.best_known[index].result(episode) if name == ORACLE else results[key]
            facts = {
                "cost": result.cost,
                "penalty_kwh": result.penalty_kwh,
                "decision_ms": 1e3 * result.seconds / len(result.actions),
                "fault": bool(result.fault),
            }
            daily.append(_daily(result, len(eval_set.days[episode].dates)))
            parts = dict(zip(PARTS, daily[-1].sum(axis=0).tolist(), strict=False))
            days = eval_set.steps[episode] / eval_set.plant.partition.day_steps
            rows.append({**facts, **result.extras, "days": days, **parts})
            self._tallies[index, name].append(result.tallies)
            penalties.update({cause: cost / len(runs) for cause, cost in result.penalties.items()})
            if name != ORACLE:
                self._warnings |= {f"{name}: {line}": None for line in result.warnings.values()}
            if result.fault and len(self.faults[name]) < FAULTS_LISTED:
                self.faults[name].append(f"episode {episode}, {result.fault}")
        labels = {
            "controller": name,
            **({"run": runs.index(run) + 1} if self.job.runs else {}),
            "plant": eval_set.plant.name,
            "episode": eval_set.chosen,
            "start": eval_set.starts,
        }
        return pd.DataFrame(labels).join(pd.DataFrame(rows)), np.concatenate(daily)


def _daily(result: EpisodeResult, days: int) -> Floats:
    """They add up to its cost, also where that is another schedule's, which differs by rounding."""
    daily = np.zeros((days, COLUMNS)) if result.daily is None else result.daily.copy()
    daily[:, BILL] += (result.cost - costs_of(daily).sum()) / days
    return daily


def _margins(one: int, other: int, samples: Sequence[Samples]) -> tuple[Floats, int]:
    """Of one row's lead over another, and the number of dates that they rest on."""
    residuals, times = _residuals(one, other, samples)
    ranges = [
        margins_within_episodes(costs[other] - costs[one], costs[0] - costs[-1])
        for costs in (each.costs for each in samples)
    ]
    margins = np.minimum(margins_over_episodes(residuals, times), np.mean(ranges, axis=0))
    margins += np.mean([_periodic_margins(one, other, each) for each in samples], axis=0)
    if any(each.billing_periods >= LEAST_PERIODS for each in samples):
        by_period = [
            each.periods if each.periods and each.billing_periods >= LEAST_PERIODS else each
            for each in samples
        ]
        margins = np.maximum(margins, student_margin(_residuals(one, other, by_period)[0]))
    return margins, len(times)


def _residuals(one: int, other: int, samples: Sequence[Samples]) -> tuple[Floats, Floats]:
    """Of one row's lead over another, and their times. Sites may share a date's weather."""
    residuals, dates = [], []
    for each in samples:
        costs, starts = each.costs, each.dates.astype(int)
        residuals.append(jackknife_residuals(costs[other] - costs[one], costs[0] - costs[-1]))
        # Private episodes may repeat a date, each with weather of its own.
        repeats = pd.Series(starts).groupby(starts).cumcount().to_numpy()
        dates.append(starts + UNRELATED_DAYS * repeats)
    days, places = np.unique(np.concatenate(dates), return_inverse=True)
    spacing = min(each.spacing_days for each in samples)
    return np.bincount(places, np.concatenate(residuals)) / len(samples), days / spacing


def _periodic_margins(one: int, other: int, samples: Samples) -> Floats:
    """What billing periods of an unseen kind add to the margins of one row's lead over another."""
    if (periodic := samples.periodic) is None:
        return np.zeros(2)
    totals = samples.costs.sum(axis=1)
    possible = totals[0] - totals[-1]
    lead = (totals[other] - totals[one]) / possible
    if np.isclose(abs(lead), [0, 1], rtol=0, atol=FLOAT32_SCORE).any():  # as idle or the oracle
        return np.zeros(2)
    if other and (one == 0 or lead < 0):
        return _periodic_margins(other, one, samples)[::-1]
    leads = periodic[other] - periodic[one], periodic[0] - periodic[-1]
    return margins_for_unseen_periods(
        leads[0] / possible, leads[1] / possible, samples.billing_periods
    )


def _rounded(score: float) -> float:
    """So that scores which differ by rounding alone, or are all missing, compare equal."""
    return float(np.nan_to_num(np.round(score / SAME_SCORE)))
