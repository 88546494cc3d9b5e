"""No limit in place of a limit, against hand arithmetic."""

import math

import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle
from memg_env import (
    Converter,
    DemandCharge,
    Emissions,
    InputError,
    Interruptible,
    Link,
    Load,
    MicrogridEnv,
    Multimode,
    Reducible,
    Renewable,
    Splits,
    Supply,
    load_plant,
)
from memg_env.plant.file import plant_files
from memg_experiments import benchmark
from plants import battery, frame, known_case, optimum, play, shop

NO_LIMITS = [1e9, 1e15, math.inf]
DAY_AND_NIGHT = {"00:00": 1.0, "12:00": 3.0}


def test_baselines_pay_the_same_on_an_unlimited_grid_as_on_an_idle_one():
    plant, names = known_case("unlimited-grid-mpc-crash"), ["rule", "mpc", "stochastic-mpc"]
    costs = []
    for limit in (100, 1e9, math.inf):
        grid = plant.devices["grid"].replace(max_kw=limit, max_export_kw=limit)
        summary = benchmark(plant.replace(devices=plant.devices | {"grid": grid}), names).summary
        costs.append(summary["cost"].tolist())
    assert costs[1:] == [approx(costs[0], abs=1e-4)] * 2


def heated(limit, **devices):
    """50 kW of power at 1 and 9 kW of heat, with gas at 0.1 and a free heat dump."""
    return shop(
        max_kw=limit,
        pipe=Supply(carrier="gas", price=0.1, max_kw=limit),
        dump=Supply(carrier="heat", price=0, max_kw=0, max_export_kw=limit),
        rooms=Load(carrier="heat", demand_kw=9),
        **devices,
    )


@pytest.mark.parametrize("limit", NO_LIMITS)
def test_every_kind_of_limit_may_be_lifted(limit):
    boiler = Converter(input="gas", outputs={"heat": 0.9}, max_kw={"heat": limit}, no_load_kw=2)
    assert optimum(heated(limit, boiler=boiler)) == approx(1200 + 28.8)
    ramps = {"ramp_up_kw": {"heat": limit}, "ramp_down_kw": {"heat": limit}}
    assert optimum(heated(limit, boiler=boiler.replace(**ramps))) == approx(1200 + 28.8)
    chp = Converter(input="gas", outputs={"power": 0.4, "heat": 0.5}, max_kw={"gas": limit})
    assert optimum(heated(limit, chp=chp)) == approx(24 * 125 * 0.1)
    modes = {"warm": {"heat": 3}, "cool": {"cold": 2}}
    pump = Multimode(input="power", modes=modes, max_kw={"power": limit, "heat": limit})
    assert optimum(heated(limit, pump=pump)) == approx(24 * 53)
    link = Link(carriers=("power", "heat"), max_kw=limit, efficiency=0.9)
    assert optimum(heated(limit, link=link)) == approx(24 * 60)

    quick = battery(max_charge_kw=limit, max_discharge_kw=limit)
    assert optimum(shop(None, DAY_AND_NIGHT, max_kw=limit, store=quick)) == approx(2400 - 40)
    vast = battery(max_kwh=limit, initial_kwh=0)
    assert optimum(shop(None, DAY_AND_NIGHT, max_kw=limit, store=vast)) == approx(2400 - 240)
    both = quick.replace(max_kwh=limit, initial_kwh=0)
    assert optimum(shop(None, DAY_AND_NIGHT, max_kw=limit, store=both)) == approx(1200)

    # 40 kW may be cut, at a marginal 0.05 a kW squared: 10 kW pay.
    contract = Interruptible(
        load="load", down_share=0.8, max_kw=limit, price=0, quadratic_price=0.05
    )
    assert optimum(shop(contract=contract)) == approx(24 * (40 + 5))
    dimmer = Reducible(load="load", down_share=0.2, max_calls=10**9, price=0.5)
    assert optimum(shop(dimmer=dimmer)) == approx(24 * 45)


@pytest.mark.parametrize("limit", NO_LIMITS)
def test_charges_on_an_unlimited_supply_replay_and_keep_a_usable_action(limit):
    peak = DemandCharge(supply="grid", price=2, billing_days=1)
    carbon = Emissions(price=0.1, kg_per_kwh={"grid": 1}, step_kg=1000, step_growth=1, steps=1)
    plant = shop(max_kw=limit, peak=peak, carbon=carbon)
    assert optimum(plant) == approx(1200 + 100 + 120 + 20)
    assert 50 <= play(plant, [[1, 0]])["peak.reserved_kw"].iloc[0] <= 500


def test_emissions_have_no_cap_of_their_own():
    """100 GW emit 2.4e9 kg a day."""
    carbon = Emissions(price=0.1, kg_per_kwh={"grid": 1}, step_kg=4e8, step_growth=1, steps=1)
    plant = shop(demand_kw=1e8, max_kw=2e8, carbon=carbon)
    bill = 2.4e9 * 1.1 + 0.1 * 2e9
    assert (play(plant)["cost"].sum(), Oracle(plant).solve().cost) == approx((bill, bill))


@pytest.mark.parametrize("limit", NO_LIMITS)
def test_a_limit_may_be_lifted_for_some_hours(limit):
    plant = shop(max_kw={"00:00": limit, "22:00": 42}, store=battery(initial_kwh=0, max_kwh=16))
    assert optimum(plant) == approx(1200)
    assert play(plant)["penalty_kwh"].sum() == approx(16)
    assert MicrogridEnv(plant).task.training_series["grid.max_kw"].max() < 1000


def test_an_unbounded_plant_is_refused_by_name_and_a_finite_limit_then_binds():
    def traded(limit):
        market = Supply(carrier="power", price=9, max_kw=0, export_price="p", max_export_kw=limit)
        return shop(frame(p=[0.5] * 23 + [1.5]), max_kw=math.inf, market=market)

    with pytest.raises(InputError, match=r"unbounded: grid\.import and market\.export"):
        traded(math.inf)
    assert Oracle(traded(1e9)).solve().cost == approx(1200 - 0.5e9, abs=1)
    with pytest.raises(InputError, match=r"unbounded: grid\.import can earn"):
        shop(price=-101, max_kw=math.inf)  # buying to throw away pays more than the penalty costs
    free = dict.fromkeys(["max_kwh", "max_charge_kw", "max_discharge_kw"], math.inf)
    grid = Supply(carrier="power", price=1, max_kw=math.inf, export_price=2, max_export_kw=math.inf)
    with pytest.raises(InputError, match=r"unbounded: nothing limits store\.energy_kwh"):
        shop(grid=grid, store=battery(**free))
    with pytest.raises(InputError, match="need a finite max_kw"):
        Converter(input="gas", outputs={"heat": 1}, max_kw={"heat": math.inf}, min_load_share=0.2)
    for fields in ({"price": math.inf}, {"demand_kw": math.inf}, {"price": {"00:00": math.inf}}):
        with pytest.raises(InputError, match="should be a finite number"):
            shop(**fields)


def test_large_devices_beside_a_small_load_keep_their_limits():
    grid = Supply(carrier="power", price=1, max_kw=1e9, export_price=0.5, max_export_kw=1e9)
    plant = shop(demand_kw=5, grid=grid, pv=Renewable(carrier="power", available_kw=50_000))
    assert optimum(plant) == approx(-24 * 0.5 * 49_995)


def test_no_limit_is_no_cap_on_later_days_and_foreign_series_are_refused():
    fields = {"splits": Splits(test_from="2024-06-04")}
    plant = shop(frame(2, kw=[1] * 24 + [900] * 24), 1, "kw", math.inf, fields)
    table = play(plant, split="test")
    assert table["cost"].sum() == approx(24 * 900)
    table["series.kw"] *= 100
    with pytest.raises(InputError, match=r"grid\.import has no real limit"):
        Oracle(plant).solve(table)


def test_no_limit_is_written_to_a_plant_file_and_read_back(tmp_path):
    plant = shop(max_kw=math.inf)
    for name, content in plant_files(plant).items():
        (tmp_path / name).write_bytes(content)
    assert "max_kw = inf" in (tmp_path / "plant.toml").read_text()
    assert load_plant(tmp_path / "plant.toml").fingerprint == plant.fingerprint
