"""A year's bills beside those of NREL's PySAM, for a site without and with PV.

python scripts/compare_pysam.py PYTHON [RATE.json ...] [--store]

PYTHON is that of an environment with nrel-pysam. That side sees only the rate and the series, and
uses none of our code. Without rate files, the rates are those of tests/support/rates.py;
`--store` keeps PySAM's answers for them in tests/cases.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

from support import import_support

TESTS = Path(__file__).parents[1] / "tests"
PV_KW = (0, 400)
DAYS = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)


def with_common_ends(rows):
    """PySAM refuses periods whose demand tiers end at different kW. Splitting a tier is free."""
    ends = sorted({end for _, _, end, _ in rows})
    return [
        (period, tier, end, next(price for p, _, own, price in rows if p == period and own >= end))
        for period in sorted({row[0] for row in rows})
        for tier, end in enumerate(ends, start=1)
    ]


def pysam_bills(rate, load, pv):
    """Each month's. It holds credits in money back until December, so then only the year's."""
    from PySAM import Utilityrate5
    from PySAM.UtilityRateTools import URDBv8_to_ElectricityRates

    with redirect_stdout(sys.stderr):
        fields = URDBv8_to_ElectricityRates(rate)
    # A month's surplus rolls over in kWh (0) or is sold (1), or else all is billed as it flows (2).
    is_sold = any(tier.get("sell") for period in rate["energyratestructure"] for tier in period)
    fields["ur_metering_option"] = int(is_sold) if rate.get("dgrules") == "Net Metering" else 2
    if fields["ur_dc_enable"]:
        fields["ur_dc_tou_mat"] = with_common_ends(fields["ur_dc_tou_mat"])
    if fields["ur_enable_billing_demand"]:
        # Its reader gives all months one share, and forgets the month's own peak.
        percent, months = 100 * rate["lookbackpercent"], rate.get("lookbackmonths", [True] * 12)
        fields["ur_billing_demand_lookback_percentages"] = [[percent * m, 1] for m in months]
        fields["ur_yearzero_usage_peaks"] = [0] * 12
    model = Utilityrate5.new()
    model.ElectricityRates.assign(fields | {"rate_escalation": [0]})
    model.Lifetime.assign(
        {"analysis_period": 1, "inflation_rate": 0, "system_use_lifetime_output": 0}
    )
    model.SystemOutput.assign({"gen": pv, "degradation": [0]})
    model.Load.assign({"load": load})
    model.execute()
    out = model.Outputs
    fixed = out.charge_w_sys_fixed_ym[1]
    if rate.get("fixedchargeunits") in ("$/day", "$/year"):  # it gives each month a twelfth
        fixed = [sum(fixed) * days / 365 for days in DAYS]
    bills = zip(out.utility_bill_w_sys_ym[1], out.charge_w_sys_fixed_ym[1], fixed, strict=True)
    months = [bill - twelfth + by_days for bill, twelfth, by_days in bills]
    return [sum(months)] if fields["ur_metering_option"] == 1 else months


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python")
    parser.add_argument("rates", nargs="*", type=Path)
    parser.add_argument("--store", action="store_true")
    options = parser.parse_args()
    if options.store and options.rates:
        parser.error("--store is for the tests' own rates")
    import numpy as np

    from memg_experiments.urdb.rate import read_rate

    support = import_support("rates")

    given = {str(path): read_rate(path).model_dump(exclude_unset=True) for path in options.rates}
    answers, worst = {}, 0.0
    print(f"{'rate':32}{'PV kW':>6}{'PySAM':>14}{'ours':>14}{'most apart':>14}")
    for name, rate in (given or support.RATES).items():
        for pv_kw in PV_KW:
            # PySAM has no demand window, so it gets the hourly means.
            site = (
                support.year(support.step_minutes_for(rate), pv_kw)
                .set_index("time")
                .resample("h")
                .mean()
            )
            question = json.dumps([rate, site["load"].tolist(), site["pv"].tolist()])
            answer = subprocess.check_output(
                [options.python, __file__, "--pysam"], input=question, text=True
            )
            theirs = json.loads(answer)
            answers.setdefault(name, {})[pv_kw] = [round(bill, 4) for bill in theirs]
            with tempfile.TemporaryDirectory() as folder:
                (path := Path(folder) / "rate.json").write_text(json.dumps(rate))
                ours = support.monthly_bills(path, pv_kw)
            apart = abs((ours if len(theirs) == 12 else ours.sum()) - np.array(theirs)).max()
            worst = max(worst, apart, abs(sum(ours) - sum(theirs)))
            print(f"{name[-31:]:32}{pv_kw:6}{sum(theirs):14,.2f}{sum(ours):14,.2f}{apart:14.6f}")
    if options.store:
        lines = (f" {json.dumps(name)}: {json.dumps(bills)}" for name, bills in answers.items())
        (TESTS / "cases/pysam_bills.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    sys.exit(int(worst >= 0.005))


if __name__ == "__main__":
    if sys.argv[1:] == ["--pysam"]:
        print(json.dumps(pysam_bills(*json.load(sys.stdin))))
    else:
        main()
