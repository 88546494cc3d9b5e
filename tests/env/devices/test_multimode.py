"""Converters with several modes, against arithmetic done by hand."""

from pytest import approx  # noqa: PT013

from memg_env import Converter, Load, Multimode, Supply
from plants import battery, frame, optimum, play, shop


def test_a_reversible_heat_pump_heats_or_cools_whichever_saves_more():
    plant = shop(
        frame(heat=[30, 6]),
        pump=Multimode(
            input="power", modes={"warm": {"heat": 3}, "cool": {"cold": 2}}, max_kw={"power": 50}
        ),
        rooms=Load(carrier="heat", demand_kw="heat"),
        servers=Load(carrier="cold", demand_kw=20),
        boiler=Supply(carrier="heat", price=1, max_kw=99),
        district=Supply(carrier="cold", price=1, max_kw=99),
    )
    assert play(plant)[["pump.warm_kw", "pump.cool_kw"]].to_numpy()[:2].ravel() == approx(
        [10, 0, 0, 10]
    )
    assert optimum(plant) == approx(24 * 50 + 12 * (30 + 16))


def test_a_chiller_makes_ice_only_while_it_does_not_cool():
    """The only cooling is in the dear afternoon: 40 kWh from ice at 1/2, and 80 at 3/4."""
    plant = shop(
        frame(cold=[0] * 12 + [10] * 12),
        price={"00:00": 1, "12:00": 3},
        chiller=Multimode(
            input="power", modes={"cool": {"cold": 4}, "freeze": {"ice": 2}}, max_kw={"power": 9}
        ),
        ice_store=battery(carrier="ice", initial_kwh=0),
        melt=Converter(input="ice", outputs={"cold": 1}, max_kw={"ice": 99}),
        rooms=Load(carrier="cold", demand_kw="cold"),
    )
    assert optimum(plant) == approx(2400 + 20 + 60)


def test_an_adjustable_chp_blends_its_ratios_within_one_fuel_limit():
    modes = {"condensing": {"power": 0.4}, "extracting": {"power": 0.3, "heat": 0.5}}
    plant = shop(
        pipe=Supply(carrier="gas", price=0.1, max_kw=999),
        chp=Multimode(input="gas", modes=modes, max_kw={"gas": 100}, exclusive=False),
        rooms=Load(carrier="heat", demand_kw=20),
    )
    assert play(plant)["chp.power_output_kw"].iloc[0] == approx(60 * 0.4 + 40 * 0.3)
    assert optimum(plant) == approx(24 * (10 + 14))
