"""A benchmark's result: rows of several runs, the table for a paper, and the report."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_experiments import benchmark
from plants import battery, frame, shop


class Moves:
    """Moves `share` of 10 kWh from the first hour to the last. The optimum moves 20."""

    def __init__(self, share):
        self.share = share

    def act(self, observation):
        step = round(24 * observation[0])
        return [self.share * ((step == 0) - (step == 23))]


def unpadded(table):
    return " ".join(table.split())


def store(days=4, start="2024-05-31", **fields):
    series = frame(days, start=start, price=([1] * 12 + [3] * 12) * days)
    return shop(series, "price", fields={"penalty_price": 100, **fields}, b=battery(max_kwh=40))


def test_seeds_share_a_row_whose_interval_is_students_if_all_days_are_alike():
    result = benchmark(store(), {"mine": [Moves(0.4), Moves(0.5), Moves(0.6)], "one": Moves(1)})
    assert result.summary.index.tolist() == ["idle", "mine", "one", "oracle"]
    row = result.summary.loc["mine"]
    assert row[["score", "runs", "worst_run", "best_run"]].tolist() == approx([0.25, 3, 0.2, 0.3])
    assert row["cost"] == approx(2400 - 10)
    half = 4.303 * 0.05 / np.sqrt(3)  # t with two degrees of freedom
    assert [row["score_low"], row["score_high"]] == approx([0.25 - half, 0.25 + half], abs=0.015)
    assert result.difference("one", "mine") == approx((0.25, 0.25 - half, 0.25 + half), abs=0.015)
    played = result.episodes.query("controller == 'mine'").groupby("run")["cost"].mean()
    assert played.to_dict() == approx({1: 2392, 2: 2390, 3: 2388})


def test_runs_that_differ_by_plant_but_not_on_average_widen_only_each_plants_interval():
    class Prefers(Moves):
        def act(self, observation):
            in_winter = observation[5] > 0
            return Moves(self.share if in_winter else 1 - self.share).act(observation)

    plants = [store(2, "2024-01-08"), store(2, "2024-07-01")]
    result = benchmark(plants, {"mine": [Prefers(0.4), Prefers(0.6)]})
    assert result.summary.loc["mine", ["score_low", "score_high"]].tolist() == approx([0.25] * 2)
    assert (result.sites.xs("mine", level=1)["score_low"] < 0).all()
    assert "| Mean | 0.250 |" in unpadded(result.to_markdown())


def test_the_tables_hold_the_figures_and_keep_names_as_text():
    result = benchmark(store(currency="€"), {"[a]_b|5% <i>": Moves(-1)})
    figures = "2,420.00", "2.54%", "−0.500", "−0.500 to −0.500"
    assert rf"| \[a\]\_b\|5% \<i\> | {' | '.join(figures)} |" in unpadded(result.to_markdown())
    assert "| Cost (€) |" in unpadded(result.to_markdown())
    name = r"{[}a{]}\_b\textbar{}5\% \textless{}i\textgreater{}"
    assert rf"{name} & 2,420.00 & 2.54\% & $-$0.500 & " in result.to_latex()
    assert "not held out" in result.to_latex()


@pytest.mark.draws
def test_the_report_blames_the_driven_device_and_opens_the_users_controller(tmp_path):
    result = benchmark(store(), {"rule": "rule", "mine": Moves(1)}, out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    losses = page.partition("Where the money goes")[2].partition("</table>")[0]
    gap = result.summary.loc["mine", "cost"] - result.summary.loc["oracle", "cost"]
    assert "<th>b<" in losses
    assert "<th>grid" not in losses
    assert losses.partition(">mine")[2].split("<td")[1].strip().endswith(f">+{gap:,.2f}")
    assert "<details open>\n  <summary>mine:" in page


@pytest.mark.draws
def test_the_report_says_how_to_repeat_the_run(tmp_path):
    plant = store(currency="<CHF>")
    assert plant.fingerprint == store().fingerprint
    benchmark(plant, {"mine": Moves(1)}, seed=41, out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    for fact in (
        plant.fingerprint,
        "Seed<dd>41",
        "&lt;CHF&gt; an episode",
        "forecaster = default",
        "Mar–May<small>1 day<",
        "Jun–Aug<small>3 days<",
    ):
        assert fact in page
