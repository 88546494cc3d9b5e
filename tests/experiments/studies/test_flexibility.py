"""Flexibility envelopes and boundaries, against hand arithmetic and the oracle's model."""

import numpy as np
import pyomo.environ as pyo
from pytest import approx  # noqa: PT013

from folders import CASES
from memg_baselines import Oracle, SolverError
from memg_env import Converter, Load, Shift, Supply
from memg_experiments import flexibility
from plants import battery, shop

CARRIERS = {"carriers": ("power", "gas")}


def two_boilers(**devices):
    """40 kW of heat, from gas at 0.8 or from power at 2; that costs 25 or 20 an hour."""
    return shop(
        pipe=Supply(carrier="gas", price=0.5, max_kw=99),
        boiler=Converter(input="gas", outputs={"heat": 0.8}, max_kw={"heat": 99}),
        pump=Converter(input="power", outputs={"heat": 2}, max_kw={"heat": 99}),
        rooms=Load(carrier="heat", demand_kw=40),
        **devices,
    )


def test_a_small_envelope_and_boundary_match_hand_arithmetic():
    shift = Shift(load="load", up_share=0.1, down_share=0.1, price=0)
    options = {"hours": [0, 5, 23], "boundary_hours": [5], "points": 3, "gap": 0, **CARRIERS}
    tables = flexibility(
        two_boilers(store=battery(), shift=shift), response=False, **options
    ).tables
    hour = tables["envelope"].loc[5]
    assert hour.filter(regex="st_kw$").tolist() == approx([40, 80, 0, 50])
    assert hour.filter(regex="st_total").tolist() == approx([280, 440, 0, 300])
    assert tables["envelope"].loc[23, "power_lowest_total_kwh"] == approx(1200)
    front = tables["boundary"].query("unit == 'kw' and side == 'lowest'")[["power", "gas"]]
    assert front.to_numpy().ravel() == approx([40, 50, 50, 25, 60, 0], abs=1e-3)
    responding = flexibility(two_boilers(store=battery(), shift=shift), **options).tables[
        "envelope"
    ]
    assert responding.loc[5].filter(regex="power.*st_kw$").tolist() == approx([35, 85])


def test_a_cost_cap_allows_just_what_it_pays_for_and_a_boundary_can_be_a_point():
    """Each kW of gas costs 0.1 more than the power that it replaces."""
    capped = flexibility(two_boilers(), cost_cap=1 + 2 / 1680, hours=[3], **CARRIERS).tables
    assert capped["envelope"].loc[3, "gas_highest_kw"] == approx(20, abs=0.01)
    boundary = flexibility(two_boilers(), cost_cap=1, hours=[], **CARRIERS).tables["boundary"]
    assert boundary.query("unit == 'kw'")[["power", "gas"]].to_numpy().ravel() == approx(
        [70, 0] * 2, abs=0.01
    )


def test_a_tighter_cap_never_widens_the_envelope():
    options = {"hours": [2, 18], "boundary_hours": [], "gap": 0}
    envelopes = [
        flexibility(CASES / "tariff.toml", cost_cap=cap, **options).tables["envelope"]
        for cap in (1.1, 1.01, 1)
    ]
    assert (np.diff([each.filter(like="lowest") for each in envelopes], axis=0) >= -1e-4).all()
    assert (np.diff([each.filter(like="highest") for each in envelopes], axis=0) <= 1e-4).all()
    assert (envelopes[0] != envelopes[2]).any(axis=None)


def test_boundary_points_are_feasible_and_not_dominated():
    case = CASES / "tariff.toml"
    study = flexibility(case, hours=[], boundary_hours=[18], cost_cap=1.05, points=3, gap=0)
    points = study.tables["boundary"].query("unit == 'kw'")
    assert len(points) >= 4

    def can_reach(sign, power, gas):
        oracle = Oracle(case)
        model = oracle.model
        model.objective.expr = 0 * model.flow["grid.import", 0]
        model.wanted = pyo.ConstraintList()
        model.wanted.add(sign * model.flow["grid.import", 18] <= sign * power)
        model.wanted.add(sign * model.flow["pipeline.import", 18] <= sign * gas)
        model.wanted.add(model.cost <= study.figures["max_cost"] + 1e-4)
        for (name, _), variable in [
            *model.flow.items(),
            *model.above_target.items(),
            *model.below_target.items(),
        ]:
            if name.endswith(("unserved", "surplus", "shortfall", "_kwh")):
                variable.setub(0)
        try:
            return oracle.solve().status == "optimal"
        except SolverError:
            return False

    for _, point in points.iterrows():
        sign, power, gas = (
            1 if point["side"] == "lowest" else -1,
            point["electricity"],
            point["gas"],
        )
        assert can_reach(sign, power + sign * 1e-3, gas + sign * 1e-3)
        assert not can_reach(sign, power - sign * 0.2, gas)
        assert not can_reach(sign, power, gas - sign * 0.2)
