"""The dynamic program against HiGHS on the whole MILP."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle
from memg_baselines.milp.highs import HighsSolver
from memg_baselines.milp.tiling import TiledDispatch
from memg_baselines.oracle.dynamic_programming import best_decisions
from memg_baselines.oracle.relaxation import Relaxation
from memg_env import Converter, Load, Outages, Renewable, Reserve, Supply, load_plant
from other_plants import drawn_units, rescaled
from plants import battery, frame, play, shop
from random_island import random_genset

STEPS = 10  # the MILP of a whole day may take minutes


def one_store_plant(seed):
    """Some have negative prices, too little supply, due levels, minimum times or trips."""
    rng = np.random.default_rng(seed)
    draw = rng.uniform
    series = frame(
        price=draw(0.3, 2, 24) - 3 * (draw(size=24) < 0.1 * (seed % 3)),
        power=draw(10, 70, 24),
        sun=draw(0, 60, 24) * (draw(size=24) < 0.5),
        heat=draw(0, 30, 24),
    )
    times = {"min_up_hours": rng.choice([0, 3]), "min_down_hours": rng.choice([0, 2])}
    store = battery(
        min_kwh=rng.choice([0, 5]),
        max_discharge_kw=draw(5, 30),
        charge_efficiency=draw(0.8, 1),
        discharge_efficiency=draw(0.8, 1),
        loss_per_hour=rng.choice([0, 0.02]),
        end=str(rng.choice(["priced", "exact", "at_least", "free"])),
        due_kwh={"05:00": 30} if draw() < 0.3 else None,
    )
    devices = {
        "grid": Supply(carrier="power", price="price", max_kw=rng.choice([0, 15, 80])),
        "pipe": Supply(carrier="gas", price=0.3, max_kw=999),
        "dump": Supply(carrier="heat", price=2, max_kw=99, max_export_kw=rng.choice([0, 99])),
        "rooms": Load(carrier="heat", demand_kw="heat"),
        "pv": Renewable(carrier="power", available_kw="sun"),
        "first": random_genset(rng, min_load_share=0.3, start_cost=draw(0, 9), **times),
        "second": Converter(
            input="gas", outputs={"power": 0.4}, max_kw={"power": 25}, no_load_kw=draw(2, 15)
        ),
        "store": store,
    }
    if draw() < 0.6:
        hours = rng.choice([0.25, 1, 2])
        devices["spinning"] = Reserve(carrier="power", load_share=0.3, duration_hours=hours)
    for k in range(3 * (seed % 4 == 3)):
        device = ("first", "second", "store")[seed % 3]
        devices[f"trips_{k}"] = Outages(device=device, per_year=500, mean_hours=2, seed=seed + k)
    return rescaled(shop(series, demand_kw="power", **devices), *drawn_units(seed))


@pytest.mark.parametrize("seed", range(8))
def test_its_bound_and_its_schedule_meet_the_milps_optimum(seed):
    plant = one_store_plant(seed)
    network = plant.task().network
    series, levels = network.series(plant.episodes("test")[0][:STEPS]), network.initial_levels
    found = best_decisions(network, series, levels, STEPS, np.inf)
    relaxation = Relaxation(network, TiledDispatch(network, STEPS), series, levels)
    values = np.zeros(relaxation.milp.width)
    values[relaxation.milp.columns["flow"]] = found.flows
    expected = HighsSolver().solve_milp(relaxation.milp).cost
    rounding = 1e-6 * abs(expected) + 1e-4 * network.cost_floor
    assert expected - rounding <= found.bound <= expected + rounding / 100
    assert relaxation.fix_and_dive(values).cost == approx(expected, abs=rounding)


def test_a_run_of_the_island_is_proven_without_a_milp_and_replays(monkeypatch):
    monkeypatch.delattr(HighsSolver, "solve_milp")
    best = Oracle("island").solve(0, "test")
    assert (best.status, best.penalty_kwh, len(best.table)) == ("optimal", 0, 15 * 24)
    replayed = play("island", best.actions.astype(np.float32), split="test")
    assert replayed["cost"].sum() == approx(best.cost, rel=1e-6)


def test_a_second_store_is_left_to_the_milp():
    island = load_plant("island").replace(episode_days=1)
    plant = island.replace(devices=island.devices | {"other": island.devices["battery"]})
    network = plant.task().network
    series = network.series(plant.episodes("train")[0])
    assert best_decisions(network, series, network.initial_levels, 24, np.inf) is None
