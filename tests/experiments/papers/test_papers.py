"""The papers' cases, and the verdicts on them."""

import pytest
from pytest import approx  # noqa: PT013

from memg_env import Renewable, Shift
from memg_experiments import reproduce
from memg_experiments.papers.findings import Findings
from memg_experiments.papers.wang2021 import least_share_using_all_pv
from plants import frame, shop


def test_zhaos_cases_come_out_of_the_model(memg):
    cases = {row["case"]: row for row in memg("reproduce", "zhao2018", "--json").json["cases"]}
    third, fourth = cases["3, printed overload"], cases["4, printed overload"]
    assert [third[n] for n in ("replaced_kw", "extra_heat_kw", "heat_compensation")] == approx(
        [125.6, 502.3, 38.90], rel=3e-4
    )
    assert [
        fourth[n] for n in ("heat_compensation", "interruption_compensation", "interrupted_kw")
    ] == approx([40.33, 471.94, 207.5], rel=3e-4)


def test_wangs_two_points_close_in_as_the_confidence_falls():
    tables = reproduce("wang2021").tables
    lower, upper = tables["confidence_levels"], tables["upper_confidence_levels"]
    assert lower["pv_kwh"].is_monotonic_increasing
    assert lower["total_cost"].is_monotonic_decreasing
    assert upper["upper_pv_kwh"].is_monotonic_decreasing
    assert upper["upper_pv_kwh"].min() > lower["pv_kwh"].max()


@pytest.mark.parametrize(("noon_kw", "share"), [(50, 0), (60, 0.2), (101, float("nan"))])
def test_the_least_response_that_uses_all_pv(noon_kw, share):
    day = shop(
        frame(sun=[0] * 12 + [noon_kw] + [0] * 11),
        pv=Renewable(carrier="power", available_kw="sun"),
        shift=Shift(load="load", up_share=0.1, down_share=0.1, price=0.1),
    )
    assert least_share_using_all_pv(day) == approx(share, abs=1e-3, nan_ok=True)


def test_a_verdict_follows_the_numbers():
    findings = Findings()
    findings.number("a", 38.1, 38.9)
    findings.number("b", 472, 471.9)
    findings.order("c", [3, 2, 1], [9, 5, 4])
    findings.order("d", [3, 2, 1], [9, 5, 5])
    findings.saving("e", 0.05, 0)
    assert findings.table["verdict"].tolist() == [
        "disagreement",
        "same number",
        "same trend",
        "disagreement",
        "disagreement",
    ]
