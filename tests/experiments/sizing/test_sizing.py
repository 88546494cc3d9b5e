"""Sizing, against hand arithmetic, the oracle's own bill and brute force."""

import math

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle
from memg_env import (
    PV,
    Converter,
    DemandCharge,
    Emissions,
    InputError,
    Link,
    Load,
    Multimode,
    Plant,
    Renewable,
    Shift,
    Supply,
    Wind,
    load_plant,
)
from memg_env.plant.file import plant_files
from memg_env.plant.sizing import Sizing
from memg_experiments import size
from memg_experiments.sizing import search as sizing_search
from memg_experiments.sizing.typical_days import year_of
from plants import battery, frame, play, shop

SUN = np.repeat([0, 0, 0.25, 1, 1, 0.25, 0, 0], 3)


def test_yearly_costs_match_hand_arithmetic():
    """Over 25 years at 6%: bought again in years 10 and 20, with half a life left at the end."""
    item = {
        "investment": 1000,
        "replacement": 800,
        "maintenance": 9,
        "lifetime_years": 10,
        "max_size": 1,
    }
    costs = Sizing(discount_rate=0.06, years=25, devices={"x": item}).yearly_costs("x")
    present = np.array([1000, 800 * (0.558395 + 0.311805), -400 * 0.232999])
    assert list(costs.values()) == approx([*(0.0782267 * present), 9], rel=1e-5)


def priced(yearly_price, max_size=100):
    return {"investment": yearly_price * 10, "lifetime_years": 10, "max_size": max_size}


def sizing(**devices):
    return {"sizing": Sizing(discount_rate=0, years=10, devices=devices)}


@pytest.mark.parametrize(("yearly_price", "scale"), [(2000, 100), (5000, 50), (7000, 0)])
def test_pv_grows_while_its_last_unit_pays(yearly_price, scale):
    """A unit saves 6,570 a year until its peak meets the load, and 2,190 after that."""
    plant = shop(
        frame(sun=[1, 0.5]),
        fields=sizing(pv=priced(yearly_price, 200)),
        pv=Renewable(carrier="power", available_kw="sun"),
    )
    study = size(plant)
    assert study.tables["sizes"].loc["pv", "size"] == approx(scale)
    bought_kw = np.maximum(50 - scale * np.array([1, 0.5]), 0).mean()
    assert study.figures["cost"] == approx(8760 * bought_kw + scale * yearly_price)
    assert study.figures["gap"] == approx(0, abs=1e-9)


def test_a_store_is_sized_to_each_months_peak_and_the_sized_plant_runs(tmp_path):
    """Shaving a kW takes 4 kWh of store, for 400 a year. It saves 365 in each of the two months."""
    demand = np.full((60, 24), 50.0)
    demand[[5, 40], 12] = 70, 60
    peak = DemandCharge(supply="grid", price=60)
    plant = shop(
        frame(60, start="2024-06-01", kw=demand.ravel()),
        0,
        "kw",
        fields=sizing(store=priced(100)),
        store=battery(),
        peak=peak,
    )
    study = size(plant, typical_days=None, sweep=("devices.peak.price*", [0.5, 2]))
    shaved = 10 * 23 / 24  # the recharge raises the other 23 hours
    assert study.tables["sizes"].loc["store", "size"] == approx(4 * shaved)
    assert study.figures["cost"] == approx(400 * shaved + 365 * (130 - 2 * shaved), rel=1e-5)
    assert study.tables["sweep"]["store"].tolist() == approx([0, 8 * shaved])
    study.save(tmp_path)
    sized = load_plant(tmp_path / "plant.toml")
    assert sized.devices["store"].max_charge_kw == approx(shaved)
    assert play(sized)["cost"].sum() == approx(100)


def test_typical_days_report_the_error_that_they_bring():
    rng = np.random.default_rng(0)
    series = frame(30, sun=rng.uniform(0, 1, 720) * np.repeat(rng.uniform(0, 1, 30), 24))
    plant = shop(
        series,
        fields=sizing(pv=priced(1200, 500)),
        pv=Renewable(carrier="power", available_kw="sun"),
    )
    pytest.importorskip("tsam")
    study = size(plant, typical_days=4)
    scale, figures = study.tables["sizes"].loc["pv", "size"], study.figures
    true_cost = 8760 * np.maximum(50 - scale * series["sun"], 0).mean() + 1200 * scale
    assert (figures["days"], figures["full_year_cost"]) == (4, approx(true_cost))
    assert (
        0
        < abs(figures["typical_day_error"])
        == approx(abs(figures["typical_day_cost"] / true_cost - 1))
    )
    assert figures["cost"] == approx(true_cost)
    assert size(plant, typical_days=None).figures["cost"] <= true_cost


def test_sizing_names_what_is_missing(memg):
    assert "no [sizing] table" in memg("size", "building").err
    assert "did you mean 'grid'" in memg("size", "--sweep", "devices.grit.max_kw=1").err
    assert "should be above 0" in memg("size", "--time-limit", "0").err
    with pytest.raises(InputError, match="no device 'load' with a size"):
        shop(fields=sizing(load=priced(1)))


def sizes_and_cost(plant, **options):
    study = size(plant, **{"typical_days": None} | options)
    assert study.figures["gap"] < 1e-5
    assert study.figures["warnings"] == []
    return [*study.tables["sizes"]["size"], study.figures["cost"]]


def oracles_year(plant):
    oracle, episodes = Oracle(plant), len(plant.episodes("test"))
    return 365 / plant.episode_days * np.mean([oracle.solve(k).cost for k in range(episodes)])


def sunny(kw=1, money=1, max_size=100):
    """Beyond 10 kW, a kW saves 109.50 a year. It costs 100, and 109.50 in curtailment."""
    pv = Renewable(carrier="power", available_kw="sun", curtailment_price=0.05 * money)
    fields = sizing(pv=priced(100 * money, max_size * kw)) | {"penalty_price": 10 * money}
    return shop(frame(sun=SUN), 0.2 * money, 10 * kw, 100 * kw, fields, pv=pv)


def spiky(kw=1, money=1, max_size=500):
    """One hour of the year draws 50 kW, and the store has the 18 hours before it to charge."""
    demand = np.full((365, 24), 10.0 * kw)
    demand[14, 18] = 50 * kw
    fields = sizing(store=priced(20 * money, max_size * kw)) | {"penalty_price": 1000 * money}
    peak = DemandCharge(supply="grid", price=120 * money, billing_days=365)
    series, store = frame(365, kw=demand.ravel()), battery(initial_kwh=0)
    return shop(series, 0.2 * money, "kw", 100 * kw, fields, store=store, peak=peak)


def feeding(kw=1, money=1, max_size=500, max_kw=100):
    """At night, a relaxed grid would import at 0.07 and export at 0.15 at once."""
    grid = Supply(
        carrier="power",
        price={"00:00": 0.07 * money, "06:00": 0.28 * money},
        max_kw=max_kw * kw,
        export_price=0.15 * money,
        max_export_kw=max_kw * kw,
    )
    fields = sizing(store=priced(60 * money, max_size * kw)) | {"penalty_price": 10 * money}
    return shop(demand_kw=10 * kw, fields=fields, grid=grid, store=battery(initial_kwh=0))


SHAVED_KW = 40 * 18 / 19
BY_HAND = {
    sunny: (10, 1000 + 365 * 165 * 0.2),
    spiky: (4 * SHAVED_KW, 0.2 * 87640 + 80 * SHAVED_KW + 120 * (50 - SHAVED_KW)),
    feeding: (180, 60 * 180 + 365 * (240 * 0.07 - 2.8)),
}


@pytest.mark.parametrize("plant", BY_HAND)
@pytest.mark.parametrize(
    ("kw", "money", "options"),
    [(1e-3, 1e-3, {}), (1e6, 1e4, {}), (1, 1, {"max_size": 1e9})],
)
def test_curtailment_peaks_and_switches_count_in_any_units(plant, kw, money, options):
    best, cost = BY_HAND[plant]
    assert sizes_and_cost(plant(kw, money, **options)) == approx([best * kw, cost * kw * money])


def test_limits_that_mean_no_limit_do_not_shrink_with_the_size():
    """A store of any power holds the 18 dear hours' load, bought at night."""
    store = battery(initial_kwh=0, max_charge_kw=1e9, max_discharge_kw=math.inf)
    grid = Supply(carrier="power", price={"00:00": 0.1, "06:00": 0.3}, max_kw="limit")
    for price, expected in ((60, [180, 60 * 180 + 365 * 24]), (80, [0, 365 * 60])):
        fields = sizing(store=priced(price, 1e9))
        plant = shop(frame(limit=1e9), demand_kw=10, fields=fields, grid=grid, store=store)
        assert sizes_and_cost(plant) == approx(expected)


def test_a_size_far_beyond_the_load_is_found_behind_a_rise_in_cost():
    """A kW earns 2,628 and costs 2,620, but the first 10 save only 1,752 each."""
    grid = Supply(carrier="power", price=0.2, max_kw=5000, export_price=0.3, max_export_kw=4000)
    pv, fields = Renewable(carrier="power", available_kw=1), sizing(pv=priced(2620, 1e9))
    plant = shop(demand_kw=10, fields=fields, grid=grid, pv=pv)
    assert sizes_and_cost(plant) == approx([4010, 2620 * 4010 - 2628 * 4000])


def test_a_sweep_respects_switches_and_changes_counts():
    swept = size(feeding(max_size=1), sweep=("sizing.devices.store.max_size", [500])).tables[
        "sweep"
    ]
    assert swept.loc[500, ["store", "cost", "bound"]].tolist() == approx([180, 15910, 15910], 1e-5)
    plant = shop(fields=sizing(store=priced(1)), store=battery(), peak=charge())
    swept = size(plant, sweep=("devices.peak.billing_days", [1.0, 73.0])).tables["sweep"]
    assert swept["cost"].tolist() == approx([50 * (8760 + 5 * 365), 50 * (8760 + 5 * 5)])


def charge(**changes):
    return DemandCharge(**{"supply": "grid", "price": 5} | changes)


@pytest.mark.parametrize(
    ("billing_days", "episode_days", "step_minutes"),
    [(1, 1, 60), (2, 1, 15), (7, 2, 60), (2, 4, 60), (30, 1, 60), (365, 3, 60)],
)
def test_a_demand_charge_costs_what_the_env_bills_over_one_long_episode(
    billing_days, episode_days, step_minutes, tmp_path
):
    """It meters a heat pump in a hub, and a sized boiler shaves its peak."""
    days, rng = 3 if step_minutes == 15 else 12, np.random.default_rng(billing_days)
    levels = rng.uniform(0.4, 1, days).repeat(1440 // step_minutes)
    devices = {
        "grid": Supply(carrier="power", price=0.1, max_kw=500),
        "pipe": Supply(carrier="gas", price=0.06, max_kw=500),
        "pump": Converter(input="power", outputs={"heat": 2}, max_kw={"heat": 200}),
        "boiler": Converter(input="gas", outputs={"heat": 1}, max_kw={"heat": 1}),
        "rooms": Load(carrier="heat", demand_kw="heat"),
        "peak": charge(supply="pump", price=billing_days / 3, billing_days=billing_days, paid_kw=9),
    }
    plant = Plant(
        series=frame(days, step_minutes, heat=levels * rng.uniform(20, 100, len(levels))),
        hubs={"east": {"devices": devices}},
        penalty_price=1e4,
        step_minutes=step_minutes,
        episode_days=episode_days,
        **sizing(**{"east.boiler": priced(30)}),
    )
    study = size(plant, typical_days=None)
    study.save(tmp_path)
    sized = load_plant(tmp_path / "plant.toml").replace(episode_days=days)
    kw = study.tables["sizes"].loc["east.boiler", "size"]
    played = play(sized, Oracle(sized).solve(0).actions)["cost"].sum()
    assert 1 < kw < 99
    assert study.figures["cost"] == approx(30 * kw + played * 365 / days)


def test_billing_periods_run_on_through_gaps_and_beyond_a_year():
    """Days 0 to 364 peak at 70 kW and lack 100 days; days 365 to 399 peak at 60 kW."""
    demand = np.full((400, 24), 50.0)
    demand[[300, 380], 12] = 70, 60
    series = frame(400, kw=demand.ravel()).drop(range(24 * 100, 24 * 200))
    fields = sizing(store=priced(1e4)) | {"skip_incomplete_days": True}
    plant = shop(series, 0, "kw", fields=fields, store=battery(), peak=charge(billing_days=365))
    assert sizes_and_cost(plant) == approx([0, 5 * (70 * 265 + 60 * 35) / 300])


def test_a_store_carries_energy_between_the_days_of_an_episode():
    series, fields = frame(2, price=np.repeat([1, 2], 24)), sizing(store=priced(100, 1e4))
    plant = shop(series, "price", fields=fields | {"episode_days": 2}, store=battery(initial_kwh=0))
    assert sizes_and_cost(plant) == approx([1200, 100 * 1200 + 365 * 1200])


def test_a_store_may_miss_its_target_at_the_penalty():
    """Nothing can charge it, so it ends each day short by its loss."""
    store = battery(max_charge_kw=0, max_discharge_kw=0, loss_per_hour=0.01)
    plant = shop(price=0, fields=sizing(store=priced(1) | {"min_size": 10}), store=store)
    assert sizes_and_cost(plant) == approx([10, 10 + 365 * 100 * 5 * (1 - 0.99**24)])


ENGINE = {"input": "gas", "outputs": {"power": 0.4}, "max_kw": {"power": 40}}
CANDIDATES = {
    "fuel curve": (300, Converter(**ENGINE, no_load_kw=20, min_load_share=0.6)),
    "commitment": (
        300,
        Converter(**ENGINE, no_load_kw=9, min_load_share=0.5, start_cost=8, min_up_hours=3),
    ),
    "ramps": (900, Converter(**ENGINE, ramp_down_kw={"power": 9}, initial_load_share=0.5)),
    "store": (90, battery(min_kwh=5, loss_per_hour=0.01, throughput_price=0.02)),
    "link": (900, Link(carriers=("gas", "power"), max_kw=5, efficiency=0.4)),
    "modes": (
        900,
        Multimode(input="gas", modes={"a": {"power": 0.4}, "b": {"heat": 1}}, max_kw={"gas": 9}),
    ),
    "pv": (600, PV(carrier="power", rated_kw=5, irradiance="light", curtailment_price=0.1)),
    "wind": (900, Wind(carrier="power", rated_kw=5, speed="gusts", curtailment_price=0.1)),
}


@pytest.mark.parametrize("kind", CANDIDATES)
def test_no_size_on_a_grid_beats_the_chosen_one_on_the_oracles_bill(kind):
    yearly_price, device = CANDIDATES[kind]
    draw = np.random.default_rng(1).uniform
    series = frame(kw=draw(5, 60, 24), price=draw(0.2, 0.9, 24), gusts=draw(0, 15, 24))
    others = {
        "load": Load(carrier="power", demand_kw="kw", sale_price=0.1),
        "pipe": Supply(carrier="gas", price=0.1, max_kw=500),
        "stove": Load(carrier="heat", demand_kw=4),
        "heater": Converter(input="power", outputs={"heat": 1}, max_kw={"heat": 9}),
    }
    if kind in ("ramps", "store", "pv"):  # with on/off decisions, these would take long
        others |= {
            "shift": Shift(load="load", up_share=0.1, down_share=0.1, price=0.05),
            "carbon": Emissions(price=0.05, kg_per_kwh={"grid": 0.5}, quota_kg=50, step_kg=40),
            "peak": charge(price=0.5, billing_days=1, paid_kw=5),
        }

    def plant(new, **fields):
        return shop(series.assign(light=900 * SUN), "price", fields=fields, new=new, **others)

    def bill(kw):
        return yearly_price * kw + oracles_year(plant(device.resized(kw)))

    chosen, cost = sizes_and_cost(plant(device, **sizing(new=priced(yearly_price, 400))))
    assert 1 < chosen < 399
    assert cost == approx(bill(chosen))
    assert cost <= min(bill(chosen * share) for share in (0, 0.6, 0.97, 1.03, 1.5)) + 0.01


def test_a_large_gap_is_a_warning_and_no_result(memg, monkeypatch, tmp_path):
    """A series can be too long for anything but the plain relaxation; here any is."""
    for limit in ("MANY_STEPS", "MOST_TIGHT_STEPS"):
        monkeypatch.setattr(sizing_search, limit, 0)
    for name, content in plant_files(feeding()).items():
        (tmp_path / name).write_bytes(content)
    text = memg("size", "plant.toml", "--out", "text").out
    assert text.index("NOT A RESULT") < text.index("store") < text.index("Warning: The gap is")
    assert "of the least" not in text
    figures = memg("size", "plant.toml", "--sweep", "devices.grid.max_kw=90", "--json").json
    assert not figures["is_proven"]
    assert figures["bound"] < 15910 <= figures["cost"]
    assert ["not a result" in w and "max_size" in w for w in figures["warnings"]] == [True, True]


def test_a_penalty_below_the_peaks_price_changes_only_the_bound():
    safe, cheap = size(spiky()), size(spiky().replace(penalty_price=10))
    assert cheap.figures["cost"] == approx(safe.figures["cost"])
    assert cheap.tables["sizes"].to_numpy() == approx(safe.tables["sizes"].to_numpy())
    assert cheap.figures["bound"] < safe.figures["bound"]
    assert "Raise penalty_price" in cheap.figures["warnings"][-1]


def test_small_sizes_are_printed_with_their_digits(memg, tmp_path):
    for name, content in plant_files(sunny(1e-3, 1e-3)).items():
        (tmp_path / name).write_bytes(content)
    words = memg("size", "plant.toml").out.split()
    assert words[words.index("pv") + 1] == "0.01000"
    assert words[words.index("grid") + 1] in ("0.01204", "0.01205")


def test_each_loads_peak_day_is_a_typical_day_of_its_own():
    """On `hubs`, one of them is also the centre of a cluster."""
    pytest.importorskip("tsam")
    plant = load_plant("hubs").replace(splits=None)
    year, days = year_of(plant, 24), plant.days
    loads = {d.demand_kw for d in plant.all_devices.values() if isinstance(d, Load)}
    for column in loads & set(days.names):
        peak_day = days.values[days.select((column,)).max(axis=(1, 2)).argmax()]
        assert (year.inputs == peak_day).all(axis=(1, 2)).sum() == 1
    means = np.average(year.inputs.mean(axis=1), axis=0, weights=year.weights)
    assert means == approx(days.values.mean(axis=(0, 1)), rel=1e-4)
