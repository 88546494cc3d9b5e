"""Converters and unit commitment, against arithmetic done by hand."""

import pytest
from pytest import approx  # noqa: PT013

from memg_env import Converter, InputError, Load, Renewable, Supply
from memg_experiments import benchmark
from plants import frame, optimum, play, shop


def chp_plant(**devices):
    return shop(
        pipe=Supply(carrier="gas", price=0.1, max_kw=1000),
        chp=Converter(
            input="gas", outputs={"power": 0.3, "heat": 0.5}, max_kw={"power": 45, "gas": 120}
        ),
        radiators=Load(carrier="heat", demand_kw=20),
        **devices,
    )


def test_a_chp_follows_the_heat_that_can_be_used():
    first = play(chp_plant()).iloc[0]
    assert (first["chp.input_kw"], first["chp.power_output_kw"]) == approx((40, 12))
    assert optimum(chp_plant()) == approx(24 * (4 + 38))


def test_with_a_heat_dump_a_chp_runs_to_its_tightest_limit():
    plant = chp_plant(dump=Supply(carrier="heat", price=0, max_kw=0, max_export_kw=99))
    first = play(plant).iloc[0]
    assert (first["chp.input_kw"], first["dump.export_kw"]) == approx((120, 40))
    assert optimum(plant) == approx(24 * (12 + 14))


def test_a_converter_under_control_follows_the_action():
    table = play(chp_plant(), [0.25, 1], control=["chp"])
    assert table["chp.input_kw"].tolist()[:3] == approx([30, 40, 0])
    assert table["heat.unserved_kw"].tolist()[:3] == approx([5, 0, 20])


def engine_plant(price=2, demand_kw=50, gas_kw=999, **fields):
    """The engine makes up to 40 kW at 1 per kWh."""
    engine = Converter(input="gas", outputs={"power": 0.5}, max_kw={"power": 40}, **fields)
    pipe = Supply(carrier="gas", price=0.5, max_kw=gas_kw)
    return shop(frame(price=price, kw=demand_kw), "price", "kw", pipe=pipe, engine=engine)


def output(table, steps):
    return table["engine.power_output_kw"].tolist()[:steps]


def test_a_unit_does_not_run_below_its_minimum_load():
    plant = engine_plant(demand_kw=[19, 20], min_load_share=0.5)
    assert output(play(plant), 2) == approx([0, 20])
    assert optimum(plant) == approx(12 * (38 + 20))


def test_no_load_fuel_makes_a_small_load_too_dear():
    plant = engine_plant(demand_kw=[9, 30], no_load_kw=20)
    assert play(plant)["pipe.import_kw"].tolist()[:2] == approx([0, 80])
    assert optimum(plant) == approx(12 * (18 + 40))


def test_ramps_limit_both_directions():
    plant = engine_plant(ramp_up_kw={"power": 15}, ramp_down_kw={"gas": 20})
    assert output(play(plant, [1, 1, 1, -1, -1, -1, -1]), 7) == approx([15, 30, 40, 30, 20, 10, 0])
    assert optimum(plant) == approx(24 * 60 + 25 + 10)


def test_the_oracle_ramps_up_ahead_of_a_dear_hour():
    """Each kW in the dear hour saves 9, and the 30 + 20 + 10 kWh before it lose 0.5 each."""
    plant = engine_plant(price=[0.5] * 23 + [10], ramp_up_kw={"power": 10})
    assert optimum(plant) == approx(23 * 25 + 500 - 360 + 30)


@pytest.mark.parametrize(("start_cost", "saving"), [(4, 80 - 8), (30, 80 - 30 - 10), (90, 0)])
def test_a_start_cost_decides_between_restarting_idling_and_staying_off(start_cost, saving):
    plant = engine_plant([0.5] * 21 + [2, 0.5, 2], min_load_share=0.5, start_cost=start_cost)
    assert optimum(plant) == approx(22 * 25 + 200 - saving)


def test_minimum_up_and_down_times_overrule_the_action():
    plant = engine_plant(min_load_share=0.5, min_up_hours=3, min_down_hours=2)
    assert output(play(plant, [1, -1, -1, -1, 1, 1]), 6) == approx([40, 20, 20, 0, 0, 40])
    peak = engine_plant([0.5] * 9 + [2] + [0.5] * 14, min_load_share=0.5, min_up_hours=3)
    assert optimum(peak) == approx(23 * 25 + 100 - 40 + 2 * 10)


@pytest.mark.parametrize(("action", "kw"), [(0.2, 0), (0.3, 20), (0.75, 30)])
def test_a_request_below_the_minimum_goes_to_the_nearer_of_off_and_minimum(action, kw):
    assert output(play(engine_plant(min_load_share=0.5, start_cost=1), [action]), 1) == approx([kw])


def test_a_unit_starts_at_and_stops_from_its_minimum_however_slow_its_ramps():
    ramps = {"ramp_up_kw": {"power": 5}, "ramp_down_kw": {"power": 5}}
    assert output(play(engine_plant(min_load_share=0.5, **ramps), [1, 1, -1, -1]), 4) == approx(
        [20, 25, 20, 0]
    )


def test_a_unit_that_is_asked_to_be_off_still_serves_load_that_nothing_else_can():
    plant = engine_plant(ramp_up_kw={"power": 15})
    grid = Supply(carrier="power", price="price", max_kw=30)
    table = play(plant.replace(devices=plant.devices | {"grid": grid}), [-1, -1])
    assert (output(table, 2), table["penalty_kwh"].tolist()[:2]) == (
        approx([15, 20]),
        approx([5, 0]),
    )


def test_a_unit_that_is_short_of_fuel_falls_faster_than_its_ramp():
    plant = engine_plant(gas_kw=50, ramp_down_kw={"power": 10}, initial_load_share=1)
    assert output(play(plant, [-1]), 2) == approx([0, 25])
    assert optimum(plant) == approx(24 * 75)


def test_a_rolling_horizon_remembers_ramps_and_commitment():
    fields = {"ramp_up_kw": {"power": 7}, "ramp_down_kw": {"power": 7}, "min_up_hours": 3}
    plant = engine_plant([5] * 6 + [0.1] * 18, min_load_share=1 / 3, start_cost=2, **fields)
    assert benchmark(plant, ["mpc"]).summary.loc["mpc", "score"] == approx(1, abs=0.02)


def test_a_cop_follows_the_temperature_and_the_output_limit_still_holds():
    cop = {"series": "air", "points": [[-10, 2], [10, 4]]}
    pump = Converter(input="power", outputs={"heat": cop}, max_kw={"heat": 60})
    boiler = Supply(carrier="heat", price=9, max_kw=99)
    plant = shop(
        frame(air=[-20, 0, 30]), pump=pump, boiler=boiler, rooms=Load(carrier="heat", demand_kw=70)
    )
    assert play(plant)["pump.input_kw"].tolist()[:3] == approx([30, 20, 15])
    assert optimum(plant) == approx(24 * (50 + 90) + 8 * 65)


def test_spare_power_becomes_gas_and_recovered_heat_serves_a_load():
    plant = shop(
        pv=Renewable(carrier="power", available_kw=150),
        electrolyser=Converter(
            input="power", outputs={"gas": 0.8, "exhaust": 0.1}, max_kw={"power": 99}
        ),
        recovery=Converter(input="exhaust", outputs={"heat": 0.5}, max_kw={"heat": 99}),
        boiler=Converter(input="power", outputs={"heat": 0.9}, max_kw={"power": 99}),
        kitchen=Load(carrier="gas", demand_kw=64),
        rooms=Load(carrier="heat", demand_kw=31),
    )
    assert play(plant)["boiler.input_kw"].iloc[0] == approx((31 - 4) / 0.9)
    assert optimum(plant) == approx(24 * (50 + 80 + 30 - 150))


@pytest.mark.parametrize(
    ("fields", "is_noted"),
    [
        ({"outputs": {"power": 4.5}}, False),
        ({"outputs": {"power": 90}}, True),
        ({"outputs": {"power": "percent"}}, True),
        ({"outputs": {"power": [300, 350]}, "load_shares": [0.5, 1]}, True),
    ],
)
def test_a_yield_that_no_unit_reaches_is_noted(fields, is_noted):
    unit = Converter(input="gas", max_kw={"gas": 10}, **fields)
    plant = shop(frame(percent=90), pipe=Supply(carrier="gas", price=1, max_kw=99), unit=unit)
    assert sum("devices.unit: its yield of 'power'" in note for note in plant.notes) == is_noted


def test_a_part_load_table_in_percent_is_refused():
    with pytest.raises(InputError, match=r"30 looks like a percentage; write 0\.3"):
        Converter(input="gas", outputs={"power": [30, 38]}, load_shares=[0.5, 1], max_kw={"gas": 9})
