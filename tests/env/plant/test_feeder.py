"""The feeder's power flow and limits."""

import warnings

import pytest
from pytest import approx  # noqa: PT013

from memg_env import Feeder, load_plant
from plants import optimum, play
from villages import lowest_ac_pu, village

HUBS = load_plant("hubs")
LINES = [{"buses": (1, 2), "r_ohm": 1, "x_ohm": 2}, {"buses": (2, 3), "r_ohm": 3, "x_ohm": 1}]


@pytest.mark.parametrize(
    ("limit", "served_kw"),
    [
        ({"min_pu": 0.9}, 14.4),  # at 0.9 pu, each kW drops (4 + 3 · 0.75) / 1000 / 0.9 pu
        ({"lines": [LINES[0], LINES[1] | {"max_kw": 12}]}, 12),
        ({"lines": [LINES[0] | {"max_kvar": 6}, LINES[1]]}, 8),
        ({"loads": [{"bus": 3, "kw": 8, "kvar": 6}], "min_pu": 0.9}, 14.4 - 8),
    ],
)
def test_a_feeder_limit_binds_in_env_and_oracle_alike(limit, served_kw):
    plant = village(feeder=Feeder(**{"kv": 1, "lines": LINES, "min_pu": 0.1} | limit))
    assert play(plant)["feeder.shop_kw"].to_numpy() == approx(served_kw)
    assert optimum(plant) == approx(24 * (served_kw + 100 * (50 - served_kw)))


def test_the_linear_power_flow_is_near_pandapowers():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pandapower = pytest.importorskip("pandapower")
        pytest.importorskip("pandapower.networks")

        grid = pandapower.networks.case33bw()
        pandapower.runpp(grid, numba=False)
    assert grid.res_line["pl_mw"].sum() == approx(0.20268, abs=1e-5)
    state = HUBS.feeder.replace(load_share=1).power_flow()
    error_pu = state.filter(like="_pu").to_numpy() - grid.res_bus["vm_pu"].to_numpy()
    assert -1e-12 <= error_pu.min() <= error_pu.max() < 0.007
    error_deg = state.filter(like="_deg").to_numpy() - grid.res_bus["va_degree"].to_numpy()
    assert abs(error_deg).max() < 0.1
    flows_kw = state.filter(regex="_kw$").to_numpy()
    assert flows_kw == approx(1e3 * grid.res_line["p_from_mw"].to_numpy()[:32], rel=0.055)


@pytest.mark.parametrize(("x_ohm", "substation_pu"), [(0, 1), (9, 1), (2, 1.04)])
def test_a_hub_may_draw_until_the_ac_voltage_is_at_min_pu(x_ohm, substation_pu):
    lines = [LINES[0], LINES[1] | {"x_ohm": x_ohm}]
    feeder = Feeder(kv=1, lines=lines, min_pu=0.95, substation_pu=substation_pu)
    kw = play(village(feeder=feeder))["feeder.shop_kw"].iloc[0]
    assert lowest_ac_pu(feeder, {3: kw * (1 + 0.75j)}) == approx(0.95)


def test_feeders_can_be_compared_after_use():
    one, same, other = (village(feeder=Feeder(kv=kv, lines=LINES)).feeder for kv in (10, 10, 11))
    assert one == same != other
