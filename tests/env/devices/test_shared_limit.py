"""Limits on groups of flows, against arithmetic done by hand."""

import pytest
from pytest import approx  # noqa: PT013

from memg_env import Converter, InputError, Load, Renewable, SharedLimit, Shift, Supply
from memg_env.model.ledger import penalties_by_cause
from plants import battery, frame, optimum, play, shop


def limit(*members, **fields):
    return SharedLimit(carrier="power", members=members, **fields)


def hybrid(**devices):
    """30 kW of sun for four hours, and a store, behind an inverter of 20 kW."""
    parts = {"pv": Renewable(carrier="power", available_kw="sun"), "store": battery(end="exact")}
    inverter = limit("pv", "store", max_out_kw=20, max_in_kw=4)
    return shop(frame(sun=[30] * 4 + [0] * 20), inverter=inverter, **parts | devices)


def test_what_passes_between_members_does_not_count():
    table = play(hybrid(), [0, 1, -1, 0, 1])
    assert table["pv.output_kw"].tolist()[:3] == approx([20, 30, 10])
    assert table["store.charge_kw"].iloc[4] == approx(4)
    assert optimum(hybrid()) == approx(24 * 50 - 4 * 20 - 20)


def test_a_stores_losses_behind_a_limit_do_not_raise_the_default_penalty():
    store, pv = battery(efficiency_bands=[[0.8, 0.9]]), Renewable(carrier="power", available_kw=30)
    limits = {"inverter": limit("pv", "store", max_out_kw=20)}
    limits["cable"] = limit("inverter", "load", max_out_kw=5)
    prices = [
        shop(fields={"penalty_price": None}, pv=pv, store=store, **more).task().penalty_price
        for more in ({}, limits)
    ]
    assert prices[0] == prices[1]


def test_groups_nest_and_a_device_counts_once():
    wind = Renewable(carrier="power", available_kw=10)
    plant = hybrid(wind=wind, cable=limit("inverter", "wind", "pv", max_out_kw=25))
    assert play(plant)["cable.net_kw"].tolist()[3:5] == approx([25, 10])
    assert optimum(plant) == approx(24 * 50 - 4 * 25 - 20 * 10 - 20)


def test_single_flows_can_share_a_limit_that_follows_the_clock():
    hours = {"00:00": 12, "01:00": 5}
    plant = shop(a=battery(), b=battery(), fuse=limit("a.charge", "b.charge", max_in_kw=hours))
    table = play(plant, [[1, 1], [1, -1]])
    assert table["grid.import_kw"].tolist()[:2] == approx([50 + 12, 50 + 5 - 10])


def test_a_load_behind_a_cable_goes_unserved_and_its_response_counts():
    devices = {
        "far": Load(carrier="power", demand_kw=20),
        "shift": Shift(load="far", up_share=0.5, down_share=0.5, price=0),
        "cable": limit("far", max_in_kw=18),
    }
    plant = shop(**devices)
    table = play(plant, [-0.5])
    assert table["far.unserved_kw"].tolist()[:2] == approx([0, 2])
    assert table["cable.net_kw"].min() == approx(-18)
    assert table[["power.unserved_kw", "cable.overload_kw"]].sum().sum() == 0


def test_what_a_units_rules_force_through_is_an_overload():
    slow = {"ramp_down_kw": {"power": 15}, "initial_load_share": 1}
    engine = Converter(input="gas", outputs={"power": 1}, max_kw={"power": 40}, **slow)
    pipe = Supply(carrier="gas", price=2, max_kw=99)
    plant = shop(pipe=pipe, engine=engine, cable=limit("engine", max_out_kw=20))
    assert penalties_by_cause(plant.task().network, play(plant)) == approx({"overload": 5000})


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (["stor"], "devices.cable: members: no device 'stor'.*'store'"),
        (["store.charg"], "no flow or stock 'store.charg'.*'store.charge'"),
        (["pipe"], "members: 'pipe' neither gives nor takes 'power'"),
        (["outer"], "would be a member of itself"),
    ],
)
def test_a_wrong_member_is_refused(members, message):
    pipe, cable = Supply(carrier="gas", price=1, max_kw=9), limit(*members, max_out_kw=1)
    with pytest.raises(InputError, match=message):
        hybrid(pipe=pipe, cable=cable, outer=limit("cable", max_out_kw=1)).task()
