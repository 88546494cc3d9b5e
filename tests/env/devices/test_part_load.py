"""Part-load curves, against arithmetic done by hand and against brute force."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle
from memg_baselines.milp.highs import HighsSolver
from memg_env import Converter, InputError, Load, Supply, load_plant
from memg_env.parameters.field_types import as_table
from plants import frame, optimum, play, shop

# At 10, 20 and 40 kW these burn 20, 50 and 130 kW; and 40, 60 and 80 kW.
CONVEX, CONCAVE = [0.5, 0.4, 4 / 13], [0.25, 1 / 3, 0.5]


def engine(yields, **fields):
    fields = {"outputs": {"power": yields}, "load_shares": [0.25, 0.5, 1]} | fields
    return Converter(**{"input": "gas", "max_kw": {"power": 40}} | fields)


def site(unit, demand_kw, price=99, gas_price=1, **devices):
    pipe = Supply(carrier="gas", price=gas_price, max_kw=999)
    return shop(frame(kw=demand_kw), price, "kw", pipe=pipe, engine=unit, **devices)


@pytest.mark.parametrize(
    ("yields", "gas_kw"), [(CONVEX, [10, 20, 35, 90, 130]), (CONCAVE, [20, 40, 50, 70, 80])]
)
@pytest.mark.parametrize("gas_price", [1, -1])
def test_the_input_is_linear_between_points_even_where_waste_pays(yields, gas_kw, gas_price):
    plant = site(engine(yields), [5, 10, 15, 30, 40, 0], gas_price=gas_price)
    table = play(plant)
    assert table["pipe.import_kw"].tolist()[:6] == approx([*gas_kw, 0])
    assert table["engine.input_kw"].tolist()[:6] == approx([*gas_kw, 0])
    assert optimum(plant) == approx(4 * gas_price * sum(gas_kw))


def test_a_convex_curve_is_solved_as_an_lp(monkeypatch):
    """Its steps cost 2, 3 and 4 a kWh, and the grid 3.5."""
    monkeypatch.delattr(HighsSolver, "solve_milp")
    assert Oracle(site(engine(CONVEX), 30, price=3.5)).solve(0).cost == approx(24 * (50 + 35))


def test_a_minimum_load_between_points_keeps_the_curve_and_the_price_is_on_the_input():
    plant = site(engine(CONCAVE, min_load_share=0.375, price=0.5), [14, 15], price=10)
    assert play(plant)["cost"].tolist()[:2] == approx([140, 75])


def test_an_action_is_a_share_of_the_rating():
    unit = engine(CONCAVE, min_load_share=0.25, ramp_up_kw={"power": 20})
    table = play(site(unit, 40), [0.375, 1])
    assert table["engine.power_output_kw"].tolist()[:2] == approx([15, 35])
    assert table["engine.input_kw"].tolist()[:2] == approx([50, 75])


@pytest.mark.parametrize("seed", range(4))
def test_a_chp_costs_what_a_search_over_its_load_finds(seed):
    """Dear heat makes waste welcome: the hull would give more of it than the curve does."""
    rng = np.random.default_rng(seed)
    power, heat = rng.uniform(0.25, 0.35, 3), rng.uniform(0.2, 0.6, 3)
    unit = engine(power.tolist(), min_load_share=0.25)
    unit = unit.replace(outputs={"power": power.tolist(), "heat": heat.tolist()})
    demand_kw, heat_price = rng.integers(5, 45, 24), rng.uniform(1, 6)
    sale = Supply(carrier="heat", price=9, max_kw=0, export_price=heat_price, max_export_kw=999)
    plant = site(unit, demand_kw, price=2.5, sale=sale)

    points_kw, kw = np.array([10, 20, 40]), np.arange(10, 41)
    running = np.interp(kw, points_kw, points_kw / power * (1 - heat * heat_price)) - 2.5 * kw
    expected = [2.5 * load + running[kw <= load].min(initial=0) for load in demand_kw]
    assert play(plant)["cost"].tolist() == approx(expected)
    assert optimum(plant) == approx(sum(expected))


@pytest.mark.parametrize(
    ("max_kw", "input_kw"),
    [
        # 15 kW is midway between 10 and 20, which take 10/3 and 20/2 kW; or 10/4 and 20/3; …
        ({"heat": 20}, [20 / 3, 55 / 12, 3.5]),
        # … and 5 and 10 kW give 15 and 20 kW; or 20 and 30; or 25 and 40.
        ({"power": 10}, [5, 3.75, 3]),
    ],
)
def test_a_cop_follows_both_the_load_and_the_temperature(max_kw, input_kw):
    cop = {"series": "air", "points": [[-10, 3, 2], [10, 5, 4]]}
    pump = Converter(
        input="power", outputs={"heat": cop}, max_kw=max_kw, load_shares=[0.5, 1], price="fee"
    )
    rooms = Load(carrier="heat", demand_kw=15)
    plant = shop(frame(air=[-20, 0, 10], fee=0.5), pump=pump, rooms=rooms)
    assert play(plant)["pump.input_kw"].tolist()[:3] == approx(input_kw)
    assert optimum(plant) == approx(24 * 50 + 8 * 1.5 * sum(input_kw))
    assert Converter(**{k: v for k, v in as_table(pump).items() if k != "type"}) == pump


def test_a_resized_unit_keeps_its_curve():
    unit = load_plant("island").devices["large"].resized(65)
    assert (unit.max_kw, unit.load_shares) == ({"electricity": 65}, (0.25, 0.5, 0.75, 1))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"load_shares": [0.5, 0.25, 1]}, "load_shares: should rise and end at 1"),
        ({"load_shares": [25, 50, 100]}, "load_shares: should rise and end at 1"),
        ({"load_shares": [0, 0.5, 1]}, "load_shares.0: should be greater than 0"),
        ({"load_shares": [0.5, 1]}, "outputs.power: has 3 yields, for 2 load_shares"),
        ({"load_shares": None}, "outputs.power: has 3 yields, for 0 load_shares"),
        ({"outputs": {"power": [0.2, 0.5, 0.4]}}, "outputs.power: .* no more gas at a load of 0.5"),
        ({"outputs": {"power": [0.2, 0, 0.4]}}, "outputs.power: should be greater than 0"),
        ({"outputs": {"power": {"series": "t", "points": [[1, 2, 3], [2, 3]]}}}, "should be like"),
        ({"max_kw": {"power": 40, "gas": 99}}, "max_kw: with load_shares, give the one rating"),
        ({"max_kw": {"power": np.inf}}, "max_kw: with load_shares, give the one rating"),
        ({"no_load_kw": 5}, "no_load_kw: with load_shares"),
        ({"ramp_up_kw": {"gas": 5}}, "ramp_up_kw: with load_shares"),
    ],
)
def test_a_faulty_curve_is_refused_with_its_field(fields, message):
    with pytest.raises(InputError, match=message):
        site(engine(CONVEX, **fields), 10).task()
