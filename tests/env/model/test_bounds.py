"""The same results in any units, and at mixed sizes."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle
from memg_env import Converter, Load, Supply
from memg_env.model.bounds import Amounts
from other_plants import rescaled
from plants import battery, frame, known_case, play, shop

DAY_AND_NIGHT = {"00:00": 1.0, "12:00": 3.0}


def in_units(plant, power, price):
    series = plant.series.copy()
    for column in series.columns.difference(["time", "sun", "heat", "cold", "price"]):
        series[column] *= power  # `rescaled` knows the others
    return rescaled(plant.replace(series=series), power, price)


@pytest.mark.parametrize(("power", "price"), [(1, 1), (10, 1), (1e-3, 1e-3), (1e6, 1e4)])
@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("unit-runs-when-off-is-cheaper", 3171.57),
        ("bound-misses-first-step", 24 * 120 * (0.3 - 0.2)),
        ("float32-stops-unit", 130.054),
        ("unlimited-grid-oracle-too-low", 21.8381),
        ("unlimited-boiler-no-load", 24 * (9 / 0.9 + 2) * 0.1),
        ("tariff-change-inside-step", 7 * (0.5 * 0.40 + 3.5 * 0.10)),
    ],
)
def test_known_optima_are_found_and_replay_in_single_precision(name, cost, power, price):
    plant = in_units(known_case(name), power, price)
    best = Oracle(plant).solve()
    replayed = play(plant, best.actions.astype(np.float32))["cost"].sum()
    assert (best.status, best.warnings) == ("optimal", [])
    assert np.array([best.cost, best.bound, replayed]) / power / price == approx(cost, rel=5e-6)


@pytest.mark.parametrize(("power", "price"), [(1e-3, 1e-3), (1e6, 1e4)])
def test_another_solver_gets_a_scaled_model_too(power, price):
    oracle = Oracle(in_units(known_case("float32-stops-unit"), power, price), solver="highs")
    best = oracle.solve()
    assert (best.status, best.cost / power / price) == ("optimal", approx(130.054, rel=5e-6))
    assert oracle.model.flow["load.demand", 0].value == approx(50 * power)


def test_a_small_device_beside_a_large_one_is_dispatched_exactly():
    """The 5 kW boiler needs 0.5 kW to be on, and then beats district heat from 1 kW up."""
    plant = shop(
        frame(heat=[0.9, 1.1, 4]),
        DAY_AND_NIGHT,
        50_000,
        1e5,
        store=battery(max_kwh=2e5, initial_kwh=0, max_charge_kw=5e4, max_discharge_kw=5e4),
        district=Supply(carrier="heat", price=1.5, max_kw=5),
        pipe=Supply(carrier="gas", price=1, max_kw=1e5),
        boiler=Converter(input="gas", outputs={"heat": 1}, max_kw={"heat": 5}, no_load_kw=0.5),
        rooms=Load(carrier="heat", demand_kw="heat"),
    )
    best = Oracle(plant).solve()
    for table in (best.table, play(plant, best.actions.astype(np.float32))):
        assert table["boiler.on"].tolist() == [0, 1, 1] * 8
        assert table["cost"].sum() == approx(50_000 * 48 - 4e5 + 8 * (1.35 + 1.6 + 4.5), abs=0.05)


def test_small_amounts_survive_beside_a_vast_one():
    amounts = Amounts({"vast": 1e30, **{f"kw{n}": float(n) for n in range(1, 201)}})
    assert amounts.total_without({"vast", "kw70", "kw200", "absent"}) == 200 * 201 / 2 - 270
    assert amounts.total_without(()) == 1e30
