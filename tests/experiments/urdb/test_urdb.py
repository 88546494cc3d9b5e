"""Converted rates, against PySAM's bills (see scripts/compare_pysam.py) and hand arithmetic."""

import io
import json
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from bills import bill
from folders import CASES
from memg_env import Load, Plant, Renewable
from plants import frame, play
from rates import FLAT, RATES, SEASONAL_DEMAND, energy, monthly_bills, schedule, season, tiers

PYSAM = json.loads((CASES / "pysam_bills.json").read_text())
WITHOUT_PV = ("rising tiers", "falling and mixed tiers")


@pytest.mark.parametrize(
    ("name", "pv_kw"), [*((name, 400) for name in RATES), *((name, 0) for name in WITHOUT_PV)]
)
def test_a_years_bills_are_pysams_to_the_cent(name, pv_kw, tmp_path):
    (path := tmp_path / "rate.json").write_text(json.dumps(RATES[name]))
    ours, theirs = monthly_bills(path, pv_kw), PYSAM[name][str(pv_kw)]
    assert ours.sum() == approx(sum(theirs), abs=0.005)
    assert len(theirs) == 1 or ours == approx(theirs, abs=0.005)


@pytest.fixture
def tariff(memg):
    def run(rate, *options, encoding="utf-8"):
        Path("rate.json").write_text(rate if isinstance(rate, str) else json.dumps(rate), encoding)
        return memg("tariff", "rate.json", *options)

    return run


def days_bill(text):
    """For 10 kW on 3 June."""
    devices = tomllib.loads(text)["devices"] | {"load": Load(carrier="electricity", demand_kw=10)}
    return play(Plant(series=frame(), devices=devices, penalty_price=1e3))["cost"].sum()


def flat_demand(*period, **fields):
    return {"flatdemandstructure": [list(period)], "flatdemandmonths": [0] * 12, **fields}


@pytest.mark.parametrize(
    ("fields", "added"),
    [
        ({"fueladjustmentsmonthly": [0] * 5 + [0.01] + [0] * 6}, 2.4),
        ({"fueladjustmentsmonthly": [0.01] * 12, "dgrules": "Net Metering"}, 2.4),
        ({"fixedmonthlycharge": "60"}, 2),
        ({"minmonthlycharge": 900}, 3.6),
        (flat_demand({"rate": 3, "adj": 3}), 2),
        (flat_demand({"rate": 3}, flatdemandunit="hp"), 1 / 0.7457),
        (flat_demand({"rate": 3}, demandunits="kW daily"), 365 / 12),
    ],
)
def test_what_pysam_does_not_read_is_billed(fields, added, tariff):
    assert days_bill(tariff(FLAT | fields, "--leave-out", "demand_unit").out) == approx(
        26.4 + added
    )


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"mincharge": 1, "minchargeunits": "$/day"}, "month counts as 30.42 days"),
        ({"servicetype": "Delivery"}, "lacks the price of the energy itself"),
        ({"servicetype": "Energy"}, "lacks the price of delivery"),
        ({"mincharge": 4, "minchargeunits": "$/week"}, "4 in $/week"),
        ({"fixedchargeeaaddl": 4}, "further meter"),
        ({"fixedchargefirstmeter": 4, "fixedchargeunits": "$/week"}, "4 in $/week"),
        ({"demandreactivepowercharge": 0.4}, "reactive"),
        ({"coincidentratestructure": [tiers(3)]}, "utility's own peak"),
        ({"energyattrs": [{"Rider": "0.01"}]}, "Rider"),
        ({"surcharge": 0}, "surcharge = 0: an unknown field"),
        ({"dgrules": "Buy All Sell All"}, "Buy All Sell All"),
        ({"lookbackpercent": 0.5}, "no flat demand"),
        (SEASONAL_DEMAND | {"demandratchetpercentage": [0.5] * 6 + [0.8] * 6}, "demandratchet"),
        (SEASONAL_DEMAND | {"demandwindow": 7}, "demandwindow"),
        (SEASONAL_DEMAND | {"flatdemandunit": "kVA"}, "demand in kVA"),
        (flat_demand({"rate": -3}), "negative price"),
        (energy([tiers(0.1, 0.05, ends=[200], unit="kWh/kW")]), "tiers in kWh/kW"),
        (energy([[{"rate": 1, "max": 9, "sell": 1}, {"rate": 2}]]), "sell differs"),
        (energy([tiers(None, adj=0.01)]), "a tier has no rate"),
        (energy([tiers(0.1, rebate=1)]), "unknown field 'rebate'"),
        (energy([tiers(1), tiers(1, 2, ends=[9])], lambda _, hour: hour > 9), "tiers differ"),
    ],
)
def test_what_cannot_be_expressed_stops_it_until_it_is_left_out(fields, words, tariff):
    refused = tariff(FLAT | fields, "--leave-out", "another", "--out", "t.toml")
    assert (refused.code, words in refused.err, Path("t.toml").exists()) == (2, True, False)
    run = tariff(FLAT | fields, *refused.err.split()[-2:])
    assert run.code == 0
    assert words in run.err
    assert words in run.out.replace("\n#  ", "")
    assert days_bill(run.out) > 0


def test_a_rate_that_is_fully_expressed_has_no_warning(tariff):
    about = {"name": "GS-2", "mincharge": 0, "minchargeunits": "$/month", "energyattrs": []}
    about |= {"servicetype": "Delivery with Standard Offer", "dgrules": "Net Billing"}
    about |= {"enddate": 16725225600}  # the year 2500
    run = tariff({"items": [RATES["ratchet"] | about]}, encoding="utf-16")
    assert (run.code, run.err, "Left out" in run.out) == (0, "", False)


@pytest.mark.parametrize(
    ("options", "sell", "cost"), [((), 0, 2.4), (["--true-up"], 0, 0), (["--true-up"], 0.01, -0.48)]
)
def test_a_years_netting_is_the_same_with_two_seasons_at_one_price(options, sell, cost, tariff):
    """The last day of May takes 24 kWh, and the first of June gives 72."""
    series = frame(2, start="2024-05-31", sun=np.repeat([0, 4], 24))
    site = {
        "load": Load(carrier="electricity", demand_kw=1),
        "pv": Renewable(carrier="electricity", available_kw="sun"),
    }
    for seasons in (lambda *_: 0, season):
        rate = energy([tiers(0.1, sell=sell)] * 2, seasons) | {"usenetmetering": True}
        devices = tomllib.loads(tariff(rate, *options).out)["devices"] | site
        assert bill(Plant(series=series, devices=devices)) == approx(cost, abs=1e-9)
    assert "add --net-metering" in tariff(FLAT, "--true-up").err


def test_a_rate_that_has_ended_says_so(tariff):
    run = tariff(FLAT | {"enddate": 1483142400})
    assert (run.code, "ended on 2016-12-31" in run.err, "2016-12-31" in run.out) == (0, True, True)


def test_keys_are_read_in_any_case(tariff):
    plain = flat_demand({"rate": 3}, lookbackpercent=0.8, lookbackrange=6, flatdemandunit="kW")
    mixed = flat_demand({"Rate": 3}, lookbackPercent=0.8, lookbackRange=6, flatDemandUnits="kW")
    assert tariff(mixed).out == tariff(plain).out
    assert "ratchet_share = 0.8\nratchet_periods = 6" in tariff(mixed).out
    assert "given twice" in tariff(mixed | {"lookbackpercent": 0.5}).err


def test_standard_output_is_utf_8_in_any_code_page(tariff, monkeypatch):
    monkeypatch.setattr(sys, "stdout", stdout := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    tariff(FLAT | {"name": "Tarifa básica ≥ 5 kW"})
    assert "Tarifa básica ≥ 5 kW" in stdout.buffer.getvalue().decode()


def test_text_stays_text(tariff):
    text = 'a"\n[devices.x]\r\x7f\x1b é'
    name = 'my "grid".\n1'
    rate = FLAT | {"name": text + "\ud800", text: text}
    refused = tariff(rate)
    run = tariff(rate, "--supply", name, "--hub", name, *refused.err.split()[-2:])
    assert tomllib.loads(run.out) == {
        "hubs": {name: tomllib.loads(tariff(FLAT, "--supply", name).out)}
    }
    assert "\x1b" not in run.out + run.err + refused.err


def test_one_of_several_rates_is_picked_by_its_label_and_no_file_is_overwritten(tariff):
    rates = {"items": [FLAT | {"label": "a"}, energy([tiers(1)]) | {"label": "b", "name": "Dear"}]}
    assert "'b' ('Dear')" in tariff(rates).err
    assert tariff(rates, "--label", "b", "--out", "t.toml").code == 0
    assert "already exists" in tariff(rates, "--label", "a", "--out", "t.toml").err
    assert days_bill(Path("t.toml").read_text()) == approx(240)


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        ("{\n'a'", "line 2: this is not JSON"),
        ('{"items": []}', "holds no rate"),
        ('{"error": {"code": "API_KEY_MISSING"}}', "API_KEY_MISSING"),
        ('{"mincharge": 1, "mincharge": 2}', "given twice"),
        ({"name": "GS-2"}, "detail=full"),
        ({"energyratestructure": [tiers(1)]}, "needs energyweekdayschedule"),
        (FLAT | {"energyweekendschedule": schedule(lambda *_: 1)}, "names period 1"),
        (FLAT | {"energyweekendschedule": [[0] * 24]}, "energyweekendschedule: list should have"),
        (energy([tiers(float("nan"))]), "should be a finite number"),
        (energy([tiers(1, 2, 3, ends=[9, 5])]), "needs a max above"),
    ],
)
def test_a_broken_rate_is_refused(rate, words, tariff):
    run = tariff(rate)
    assert (run.code, run.out) == (2, "")
    assert words in run.err
