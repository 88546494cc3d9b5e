"""Each figure against hand arithmetic."""

import pandas as pd
import pytest

from memg_env import Converter, Emissions, Renewable, Stations, Supply, Zone
from memg_experiments.explanation.indicators import indicator_table, indicators, tallies
from plants import battery, frame, play, shop


def figures(plant, actions=(), episodes=(0,)):
    network = plant.task().network
    return indicators([tallies(plant, network, play(plant, actions, k)) for k in episodes])


def test_peak_self_consumption_curtailment_and_emissions():
    """For four hours a day, 100 kW of sun meet 50 of load and 20 of export."""
    sun = [0] * 20 + [100] * 8 + [0] * 20
    load = [50] * 47 + [70] + [50] * 47 + [90]
    plant = shop(
        frame(2, 30, sun=sun, load=load),
        demand_kw="load",
        fields={"step_minutes": 30},
        grid=Supply(carrier="power", price=1, max_kw=80, export_price=0.5, max_export_kw=20),
        pv=Renewable(carrier="power", available_kw="sun"),
        co2=Emissions(price=0, kg_per_kwh={"grid": 0.5}),
        battery=battery(),
    )
    found = figures(plant, episodes=(0, 1))
    assert found["peak_kw"] == pytest.approx({"power": 80})
    assert found["self_consumption"] == pytest.approx(50 / 70)
    assert found["curtailed_kwh"] == pytest.approx(2 * 4 * 30)
    assert found["emissions_kg"] == pytest.approx({"co2": 0.5 * (2 * 20 * 50 + 10 + 15)})


def test_unserved_energy_and_cycles():
    store = battery(min_kwh=8, discharge_efficiency=0.8, end="free")
    plant = shop(max_kw=45, battery=store)
    found = figures(plant, [-0.4, -0.4, *[-1e-20] * 22])
    assert found["cycles"] == pytest.approx({"battery": 8 / 0.8 / 32})
    assert found["unserved_kwh"] == pytest.approx(24 * 5 - 8)


def test_starts_and_running_hours():
    price = [1] * 3 + [9] * 2 + [1] * 10 + [9] * 4 + [1] * 5
    unit = {"input": "gas", "outputs": {"power": 0.5}, "max_kw": {"power": 20}}
    plant = shop(
        frame(price=price),
        "price",
        gas=Supply(carrier="gas", price=1, max_kw=500),
        plain=Converter(**unit),
        committed=Converter(**unit, min_load_share=0.5, start_cost=1),
    )
    found = figures(plant, [1, -1, 1, 1, -1, 1, *[-1] * 18])
    assert found["starts"] == {"plain": 2, "committed": 3}
    assert found["running_hours"] == {"plain": 6, "committed": 4}


def test_discomfort_and_energy_missing_in_cars():
    visit = {"station": "a", "arrival": "2024-06-03 08:00", "departure": "2024-06-03 12:00"}
    room = Zone(
        **{"capacity_kwh_per_k": 5, "loss_kw_per_k": 1, "outside_c": 18, "initial_c": 18},
        **{"low_c": 20, "high_c": 24, "heat_carrier": "power", "max_heat_kw": 5},
        discomfort_price=1,
    )
    cars = Stations(
        carrier="power", sessions=pd.DataFrame([visit | {"kwh": 12}]), max_kw=5, missing_price=3
    )
    found = figures(shop(room=room, cars=cars), [[-1, -1]] * 24)
    assert found["discomfort_kh"] == pytest.approx(24 * 2)
    assert found["missing_kwh"] == pytest.approx(12)


def test_the_table_leaves_out_what_is_zero_for_all():
    own = {"self_consumption": 0.25, "starts": {"chp": 1200.0}, "unserved_kwh": 0.0}
    assert indicator_table({"mine": own}).to_dict()["mine"] == {
        "self-consumption": "25.0%",
        "starts of chp": "1,200",
    }
