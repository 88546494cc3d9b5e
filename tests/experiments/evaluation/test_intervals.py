"""How often the 95% interval holds the true score, on made-up runs."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines.episode import scores_of
from memg_env import DemandCharge
from memg_experiments.evaluation.daily import BILL, PERIODIC
from memg_experiments.evaluation.intervals import margins_over_episodes, margins_with_runs
from memg_experiments.evaluation.job import EpisodeKey, EpisodeResult, EvaluationSet, Job
from memg_experiments.evaluation.scoreboard import Scoreboard
from plants import frame, shop

TRIALS = 300  # so a coverage is known to within 0.025


@cache
def plant():
    return shop(frame(300))


def weather(rng, days, correlation):
    """Standard normal, as [trial, day]; days that lie d apart correlate at `correlation` ** d."""
    return (
        rng.standard_normal((TRIALS, len(days)))
        @ np.linalg.cholesky(correlation ** np.abs(np.subtract.outer(days, days))).T
    )


def board_of(days, sites, runs=None, episodes=None):
    """`sites` hold each controller's savings on each day. Idle pays 100."""
    names = ["idle", *sites[0]]
    eval_set = EvaluationSet(plant(), episodes or plant().episodes("test"), list(days))
    outcomes = {
        EpisodeKey(index, name, day): EpisodeResult(100 - saved, 0, 0, np.zeros((1, 0)), {})
        for index, site in enumerate(sites)
        for name, savings in ({"idle": np.zeros(len(days))} | site).items()
        for day, saved in zip(days, savings, strict=True)
    }
    job = Job([eval_set] * len(sites), {name: name for name in names}, 0, runs=runs or {})
    return Scoreboard(job, outcomes)


def coverage(days, sites, truth, second="idle", runs=None):
    """`sites` hold savings as [trial, day]. One board takes each trial's costs in turn."""
    board = board_of(days, [{name: each[0] for name, each in s.items()} for s in sites], runs)
    hits = 0
    for trial in range(TRIALS):
        for index, site in enumerate(sites):
            rows = [
                [site[run][trial] for run in each] for each in list(board.job.rows.values())[1:]
            ]
            board.costs[index][1:] = 100 - np.array([np.mean(row, axis=0) for row in rows])
            if runs:
                scores = np.sum(rows[0], axis=1) / site["oracle"][trial].sum()
                board._run_scores[index]["mine"] = scores
        board.scores = np.mean([(100 - c).sum(1) / (100 - c[-1]).sum() for c in board.costs], 0)
        _, low, high = board.difference("mine", second)
        hits += low <= truth <= high
    return hits / TRIALS


def made_up(rng, days, correlation, is_skewed):
    """The true score is 0.6."""
    chance, luck = weather(rng, days, correlation), weather(rng, days, correlation)
    if not is_skewed:
        return {"mine": 6 + 0.6 * chance + 0.7 * luck, "oracle": 10 + chance}
    possible = np.exp(chance)  # the best day in 20 offers five times the median
    return {"mine": possible * (1 - 0.4 * np.exp(0.3 * luck - 0.045)), "oracle": possible}


@pytest.mark.parametrize("is_skewed", [False, True])
@pytest.mark.parametrize(
    ("days", "correlation", "least"),
    [
        *((range(count), correlation, 0.92) for count in (5, 300) for correlation in (0, 0.28)),
        (range(300), 0.6, 0.92),
        (range(5), 0.6, 0.85),  # five days in a row cannot show that they are this alike
        (range(0, 300, 60), 0.6, 0.88),
        ([day for day in range(200) if day % 30 < 4], 0.28, 0.92),
    ],
)
def test_the_interval_covers_the_true_score(days, correlation, least, is_skewed):
    site = made_up(np.random.default_rng(0), days, correlation, is_skewed)
    assert least <= coverage(days, [site], 0.6) <= (0.995 if len(days) < 100 else 0.98)


@pytest.mark.parametrize("days", [range(5), range(100)])
def test_it_covers_differences_families_and_several_runs(days):
    rng = np.random.default_rng(1)
    site, own = made_up(rng, days, 0.28, False), lambda: 0.3 * weather(rng, days, 0.28)
    paired = {"rival": site["mine"] - 1 + own(), **site}
    assert 0.92 <= coverage(days, [paired], 0.1, "rival") <= 0.99
    family = [site | {"mine": site["mine"] + own()} for _ in range(3)]
    assert 0.92 <= coverage(days, family, 0.6) <= 0.99
    seeds = {f"{k}": site["mine"] + rng.normal(0, 0.3, (TRIALS, 1)) for k in range(5)}
    runs = {"mine": list(seeds)}
    assert 0.92 <= coverage(days, [seeds | {"oracle": site["oracle"]}], 0.6, runs=runs) <= 0.995


def test_a_controller_that_loses_on_every_day_is_surely_worse_than_idle():
    possible = np.array([100.0] + [1] * 29)  # one outage holds most of what can be saved
    site = {"mine": np.array([-100.0] + [-20] * 29), "oracle": possible}
    found = board_of(range(30), [site]).difference("mine", "idle")
    assert found == approx((-680 / 129, -20, -1))


def test_days_far_apart_and_runs_get_students_interval():
    values = np.array([-2.0, -1, 0, 1, 2])
    half = 2.7764 * np.sqrt(2.5 / 5)  # from a table of t with four degrees of freedom
    assert margins_over_episodes(values / 5, 1000.0 * np.arange(5)) == approx([half] * 2, rel=1e-3)
    assert margins_with_runs(np.zeros(2), 9, [values]) == approx([half] * 2, rel=1e-3)


def test_episodes_that_repeat_one_date_count_as_independent():
    episodes = plant().episodes("test")
    episodes = replace(episodes, wall_clock=episodes.wall_clock[np.zeros(len(episodes), int)])
    site = {"mine": np.arange(3.0, 8), "oracle": np.full(5, 10.0)}
    half = 2.7764 * np.sqrt(2.5 / 5) / 10
    found = board_of(range(5), [site], episodes=episodes).difference("mine", "idle")
    assert found == approx((0.5, 0.5 - half, 0.5 + half), rel=1e-3)


def test_equal_scores_share_a_rank_though_only_one_is_surely_behind():
    steady, erratic = np.full(6, 5.0), np.array([1, 9, 1, 9, 1, 9.0])
    site = {"best": steady + 1, "steady": steady, "erratic": erratic, "last": steady - 1}
    board = board_of(range(6), [site | {"oracle": steady + 5}])
    assert board.ranks(list(site)) == {"best": 1, "steady": 1, "erratic": 1, "last": 4}
    one_day = board_of([0], [{"a": [2], "b": [1], "c": [1], "oracle": [3]}])
    assert one_day.ranks(["c", "b", "a"]) == {"a": 1, "b": 2, "c": 2}


RUN_TRIALS = 100


@cache
def unbroken(days, is_billed):
    charge = {"peak": DemandCharge(supply="grid", price=1, period="month")} if is_billed else {}
    plant = shop(frame(days, start="2023-01-01"), fields={"episode_days": None}, **charge)
    return EvaluationSet(plant, plant.episodes("test"), [0])


def run_coverage(days, correlation, peak_score=None):
    """Energy offers 10 a day, of which 0.6 are saved; stores carry up to 3 over midnight.

    Each month's peak offers about as much as its energy. It falls on one day, which differs among
    controllers, and `peak_score` draws the share of it that is saved, with a mean of 0.7.
    """
    rng, eval_set = np.random.default_rng(0), unbroken(days, peak_score is not None)
    site = made_up(rng, range(days), correlation, is_skewed=False)
    months = np.unique(eval_set.calendar.dates.astype("M8[M]"), return_index=True)[1]
    names = ["idle", "mine", "oracle"]
    none = EpisodeResult(0, 0, 0, np.zeros((1, 0)), {})
    job = Job([eval_set], dict(zip(names, names, strict=True)), 0)
    board = Scoreboard(job, {EpisodeKey(0, name, 0): none for name in names})
    truth = (0.6 * 10 * days + 0.7 * 300 * len(months)) / (10 * days + 300 * len(months))
    hits, widths = 0, []
    for trial in range(RUN_TRIALS):
        daily = board.daily[0]
        daily[:] = 0
        daily[:, :, BILL] = 100
        for row, name in enumerate(names[1:], start=1):
            carried = np.diff(rng.uniform(0, 3, days + 1))
            daily[row, :, BILL] += carried - site[name][trial]
        for first in months if peak_score else ():
            offered = rng.normal(300, 60)
            for row, saved in enumerate([0, peak_score(rng) * offered, offered]):
                daily[row, first + rng.integers(28), [BILL, PERIODIC]] += 3000 - saved
        board.scores = scores_of(daily[:, :, BILL])
        _, low, high = board.difference("mine", "idle")
        hits += low <= (truth if peak_score else 0.6) <= high
        widths.append(high - low)
    return hits / RUN_TRIALS, np.median(widths)


@pytest.mark.parametrize(("days", "widest"), [(30, 0.14), (91, 0.08), (365, 0.04)])
def test_one_long_run_has_an_interval_that_covers(days, widest):
    covered, width = run_coverage(days, 0.6)
    assert covered >= 0.92
    assert width < widest


def steady(rng):
    return rng.normal(0.7, 0.15)


def hit_or_miss(rng):
    return rng.random() < 0.7


@pytest.mark.parametrize(
    ("days", "peak_score", "widest"),
    [(31, hit_or_miss, 0.6), (90, steady, 0.45), (181, hit_or_miss, 0.6), (365, steady, 0.15)],
)
def test_it_covers_where_a_months_peak_falls_on_one_day(days, peak_score, widest):
    covered, width = run_coverage(days, 0.6, peak_score)
    assert covered >= 0.92
    assert width < widest
