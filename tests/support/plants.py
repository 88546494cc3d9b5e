"""Small plants for the tests, and helpers to play them."""

import numpy as np
import pandas as pd
import pytest

from folders import FAULTS
from memg_baselines import Oracle
from memg_env import (
    PV,
    Block,
    Converter,
    DemandCharge,
    Elasticity,
    Emissions,
    EnergyCharge,
    FixedCharge,
    Interruptible,
    Link,
    Load,
    MicrogridEnv,
    Multimode,
    Plant,
    PriceLevels,
    Rebound,
    Reducible,
    Renewable,
    Shift,
    Splits,
    Storage,
    Supply,
    TariffShift,
    Transfer,
    Wind,
    load_plant,
)
from random_clocks import CHANGING, with_clock_change
from random_island import ISLANDED, with_island_equipment
from random_outages import FAILING, with_outages
from random_stations import CHARGING, with_stations
from random_stores import STOCKED, with_store_rules
from random_units import RULED, with_unit_rules
from random_wear import WORN, with_wear
from random_zone import ZONED, with_zone

BILLED = 10_000  # the first seed whose plant has a utility's bill
EXTENDED = {
    ZONED: with_zone,
    FAILING: with_outages,
    WORN: with_wear,
    ISLANDED: with_island_equipment,
    RULED: with_unit_rules,
    CHARGING: with_stations,
    CHANGING: with_clock_change,
    STOCKED: with_store_rules,
}


def frame(days=1, step_minutes=60, start="2024-06-03", **columns):
    """A series; each column is repeated to fill it."""
    time = pd.date_range(start, periods=days * 1440 // step_minutes, freq=f"{step_minutes}min")
    filled = {name: np.resize(np.asarray(v, float), len(time)) for name, v in columns.items()}
    return pd.DataFrame({"time": time, **filled})


def zoned_frame(start, days, step_minutes=60, zone="Europe/Berlin"):
    """Days of 24 hours each, on a clock that may change."""
    steps = days * 1440 // step_minutes
    time = pd.date_range(start, periods=steps, freq=f"{step_minutes}min", tz=zone)
    return pd.DataFrame({"time": time})


def battery(**changes):
    fields = {
        "carrier": "power",
        "max_kwh": 40,
        "initial_kwh": 20,
        "max_charge_kw": 10,
        "max_discharge_kw": 10,
        "charge_efficiency": 1,
        "discharge_efficiency": 1,
        "end": "exact",
    }
    return Storage(**fields | changes)


def shop(series=None, price=1.0, demand_kw=50.0, max_kw=1000.0, fields=None, **devices):
    """A grid and a load on the carrier "power", plus `devices`."""
    fields = {"penalty_price": 100, "episode_days": 1} | (fields or {})
    if series is None:
        series = frame(fields["episode_days"] or 1, fields.get("step_minutes", 60))
    basics = {
        "grid": Supply(carrier="power", price=price, max_kw=max_kw),
        "load": Load(carrier="power", demand_kw=demand_kw),
    }
    return Plant(series=series, devices=basics | devices, **fields)


def play(plant, actions=(), episode=0, **options):
    """The table of an episode: `actions` first, and idle from then on."""
    env = MicrogridEnv(plant, **options)
    env.reset(options={"episode": episode})
    size = len(env.task.action_names)
    for step in range(env.task.episode_steps):
        env.step(np.reshape(actions[step], size) if step < len(actions) else np.zeros(size))
    return env.episode_table()


def optimum(plant):
    """The oracle's cost, checked by replaying its actions."""
    best = Oracle(plant).solve(0)
    if not best.penalty_kwh:
        replayed = play(plant, best.actions.astype(np.float32))["cost"].sum()
        assert replayed == pytest.approx(best.cost, abs=1e-3)
    return best.cost


def rollout(env, steps, seed=None):
    first = [env.reset(seed=seed)[0]] if seed is not None else []
    actions = np.random.default_rng(0).uniform(-1, 1, (steps, *env.action_space.shape))
    results = []
    for action in actions:
        observation, reward, terminated, *_ = env.step(action)
        results += [observation, reward]
        if np.ndim(terminated) == 0 and terminated:
            results.append(env.reset()[0])
    return np.concatenate([np.ravel(each) for each in first + results])


def varied(days=1, load=None, **store):
    rng = np.random.default_rng(0)
    load = rng.uniform(30, 60, 24 * 12) if load is None else load
    series = frame(12, load=load, price=rng.uniform(1, 3, 24))
    shift = Shift(load="load", up_share=0.2, down_share=0.2, price=0.01)
    fields = {"episode_days": days, "splits": {"test_from": "2024-06-11", "validation_weeks": 0}}
    return shop(series, "price", "load", fields=fields, battery=battery(**store), shift=shift)


def wild_actions(rng, steps, size):
    """Uniform, extreme, persistent or far outside the space."""
    match rng.integers(4):
        case 0:
            return rng.uniform(-1, 1, (steps, size))
        case 1:
            return rng.choice([-1.0, 0.0, 1.0], (steps, size))
        case 2:
            return np.tile(rng.choice([-1.0, 1.0], size), (steps, 1))
    return rng.normal(size=(steps, size)) * 1e30


def random_plant(seed, days=None, **fields):
    """Every third plant has negative prices, and every fourth is short of supply.

    From seed 100 on, a plant also has three of the further devices, in turn. From `BILLED` on, it
    has a utility's bill too, and a single episode begins on the last day of a month.
    """
    for seeds, extend in EXTENDED.items():
        if seed in seeds:
            return extend(random_plant(seed - seeds.start, days, **fields), seed)
    rng = np.random.default_rng(seed)
    draw = rng.uniform
    step_minutes = fields.get("step_minutes", int(rng.choice([60, 60, 60, 30])))
    episode_days = fields.get("episode_days", int(rng.choice([1, 1, 1, 2])))
    steps = (days or episode_days) * 1440 // step_minutes
    scarce, negative = seed % 4 == 0, seed % 3 == 0
    hour = np.arange(steps) * step_minutes / 60 % 24
    series = frame(
        days or episode_days,
        step_minutes,
        price=draw(0.1, 1.2, steps) - negative * 2 * (draw(size=steps) < 0.12),
        feed_in=draw(0, 0.3, steps),
        grid_kw=draw(0, 60, steps) * (draw(size=steps) < 0.8) if scarce else draw(200, 300, steps),
        sun=np.maximum(np.sin((hour - 6) / 12 * np.pi), 0) * draw(0, 120, steps),
        power=draw(10, 80, steps),
        heat=draw(0, 40, steps),
        cold=draw(0, 30, steps) * (draw(size=steps) < 0.8),
    )
    devices = {
        "grid": Supply(
            carrier="power",
            price="price",
            max_kw="grid_kw",
            export_price="feed_in",
            max_export_kw=rng.choice([0, 25]),
        ),
        "pipe": Supply(carrier="gas", price=draw(0.1, 0.4), max_kw=40 if scarce else 400),
        "pv": Renewable(carrier="power", available_kw="sun"),
        "chp": Converter(
            input="gas", outputs={"power": draw(0.3, 0.4), "heat": 0.45}, max_kw={"power": 40}
        ),
        "boiler": Converter(input="gas", outputs={"heat": 0.9}, max_kw={"heat": draw(30, 60)}),
        "pump": Converter(input="power", outputs={"heat": draw(2, 4)}, max_kw={"power": 10}),
        "chiller": Converter(input="power", outputs={"cold": draw(2, 4)}, max_kw={"cold": 45}),
        "absorber": Converter(input="heat", outputs={"cold": 0.8}, max_kw={"heat": draw(0, 20)}),
    }
    if draw() < 0.3:
        devices["dump"] = Supply(carrier="heat", price=0, max_kw=0, max_export_kw=30)
    for carrier in ("power", "heat", "cold"):
        load = f"{carrier}_load"
        devices[load] = Load(carrier=carrier, demand_kw=carrier)
        if carrier == "power" or draw() < 0.5:
            low, high = rng.choice([0, draw(0, 15)]), draw(20, 90)
            devices[f"{carrier}_store"] = Storage(
                carrier=carrier,
                min_kwh=low,
                max_kwh=high,
                initial_kwh=rng.choice([low, high, draw(low, high)]),
                max_charge_kw=draw(5, 25),
                max_discharge_kw=draw(5, 25),
                charge_efficiency=draw(0.7, 1),
                discharge_efficiency=draw(0.7, 1),
                loss_per_hour=rng.choice([0, draw(0, 0.03)]),
                throughput_price=rng.choice([0, 0.02]),
                end="exact",
            )
        if draw() < 0.5:
            devices[f"{carrier}_shift"] = Shift(
                load=load,
                up_share=draw(0, 0.5),
                down_share=draw(0, 0.5),
                price=rng.choice([0, 0.1]),
                guarded=bool(draw() < 0.7),
            )
        if draw() < 0.4:
            returns = draw(0, 0.6, rng.integers(0, 4)).tolist()
            devices[f"{carrier}_cut"] = Rebound(
                load=load, down_share=draw(0, 0.5), returns=returns, price=draw(0, 0.2)
            )
    if seed >= 100:
        series = series.assign(
            air=draw(-10, 30, steps),
            light=series["sun"] * 8,
            gusts=draw(0, 28, steps),
            cop=draw(2, 4, steps),
        )
        extras = list(further_devices(rng).items())
        for turn in (seed, seed // 2 + 5, seed // 3 + 9):
            devices |= extras[turn % len(extras)][1]
    if seed >= BILLED:
        devices |= charges(rng)
        if days is None:
            series["time"] += pd.Timedelta(days=int(rng.choice([27, 211])))
        if seed % 4:
            devices |= further_terms(devices, np.random.default_rng([seed, 3]))
    fields = {"step_minutes": step_minutes, "episode_days": episode_days} | fields
    return Plant(name=f"random-{seed}", series=series, devices=devices, penalty_price=20, **fields)


def further_devices(rng):
    """Each entry is a feature, with the devices that show it."""
    draw = rng.uniform
    engine = {
        "input": "gas",
        "outputs": {"power": draw(0.3, 0.5), "heat": 0.2},
        "max_kw": {"power": 40},
    }
    ramps = {"ramp_up_kw": {"power": draw(4, 30)}, "ramp_down_kw": {"power": draw(4, 30)}}
    response = {"load": "office", "down_share": 0.14}
    tariff = {"tariff": "price", "reference_price": 0.65, "up_share": 0.2, **response}
    office = {"office": Load(carrier="power", demand_kw="cold")}
    curve = {"series": "air", "points": [[-5, 2], [20, 4]]}
    return {
        "commitment": {
            "engine": Converter(
                **engine,
                **(ramps if draw() < 0.6 else {}),
                min_load_share=0.4,
                no_load_kw=rng.choice([0, 8]),
                start_cost=rng.choice([0, 3]),
                min_up_hours=rng.choice([1, 3]),
                min_down_hours=rng.choice([0, 2]),
                initial_load_share=rng.choice([0, 0.7]),
            )
        },
        "ramps": {"turbine": Converter(**engine, **ramps, price=0.02, initial_load_share=draw())},
        "fuel curve": {
            "motor": Converter(**engine, no_load_kw=9, min_load_share=rng.choice([0, 0.3]))
        },
        "yields": {
            "pump": Converter(input="power", outputs={"heat": curve}, max_kw={"heat": 25}),
            "chiller": Converter(
                input="power", outputs={"cold": "cop"}, max_kw={"power": 15, "cold": 45}
            ),
        },
        "modes": {
            "reversible": Multimode(
                input="power",
                modes={"warm": {"heat": 4.5}, "cool": {"cold": 4.5}},
                max_kw={"power": 5},
            ),
            "extraction": Multimode(
                input="gas",
                modes={"low": {"power": 0.45}, "high": {"power": 0.35, "heat": 0.5}},
                max_kw={"gas": 60, "power": 24},
                exclusive=False,
            ),
        },
        "dc side": {
            "panels": PV(
                carrier="dc",
                rated_kw=40,
                irradiance="light",
                temperature="air",
                curtailment_price=0.1,
            ),
            "inverter": Link(carriers=("dc", "power"), max_kw=20, efficiency=0.9),
            "cells": battery(carrier="dc", charge_efficiency=0.9),
            "feeder": Supply(
                carrier="power",
                price=0.7,
                max_kw=9,
                export_price=0.2,
                max_export_kw=5,
                efficiency=0.95,
            ),
        },
        "wind to gas": {
            "wind": Wind(
                carrier="power",
                rated_kw=90,
                speed="gusts",
                curve=str(rng.choice(["linear", "cubic"])),
            ),
            "electrolyser": Converter(input="power", outputs={"gas": 0.7}, max_kw={"power": 30}),
            "gas_store": battery(carrier="gas"),
            "kitchen": Load(carrier="gas", demand_kw=8),
        },
        "demand charge": {
            "peak": DemandCharge(
                supply="grid", price=draw(1, 3), billing_days=int(rng.choice([1, 2])), paid_kw=5
            )
        },
        "carbon": {
            "carbon": Emissions(
                price=0.2,
                kg_per_kwh={"grid": 0.9, "pipe": 0.2, "pump": -0.1},
                quota_kg=draw(0, 400),
                step_kg=draw(50, 300),
                step_growth=draw(0, 1),
            ),
            "soot": Emissions(price=3, kg_per_kwh={"boiler": 0.01}),
        },
        "transfer": office
        | {
            "later": Transfer(**response, delay_hours=int(rng.integers(1, 9)), price=0.05),
            "lab": Load(carrier="power", demand_kw=12),
            "pause": Rebound(
                load="lab", down_share=0.5, returns=(0.6, 0.5), price=0.02, up_share=0.35
            ),
        },
        "block": {
            "kiln": Block(
                carrier=rng.choice(["power", "heat"]),
                power_kw=15,
                hours=rng.choice([1, 3]),
                window=("05:00", rng.choice(["15:00", "24:00"])),
                usual_start="09:00",
                price=draw(0, 0.1),
            ),
            "fleet": Block(
                carrier="power",
                power_kw=9,
                hours=4,
                window=("06:00", "22:00"),
                usual_start="11:00",
                price=0.05,
                divisible=True,
            ),
        },
        "reducible": office
        | {
            "dimmer": Reducible(**response, max_calls=int(rng.integers(0, 8)), price=0.3),
            "breaker": Reducible(**response, max_calls=5, price=0.6, min_share=0.09),
        },
        "interruptible": office
        | {"contract": Interruptible(**response, max_kw=8, price=0.3, quadratic_price=0.1)},
        "elasticity": office | {"habit": Elasticity(**tariff, own=-0.2, cross=0.01)},
        "levels": office
        | {"steps": PriceLevels(**tariff, levels=[[0.5, 1.1], [1, 1], [1.5, 0.9]])},
        "tariff shift": office
        | {"timer": TariffShift(**tariff, up_elasticity=0.05, down_elasticity=0.02)},
        "endings": {
            "car": battery(
                end=str(rng.choice(["exact", "at_least"])),
                end_kwh=draw(0, 40),
                due_kwh={"07:00": draw(0, 40), "18:00": draw(0, 40)},
                charge_efficiency=0.9,
                loss_per_hour=rng.choice([0, 0.01]),
            ),
            "ice": battery(carrier="cold", end="free", end_price=rng.choice([0, draw(0, 0.5)])),
        },
    }


def charges(rng):
    """A fixed charge, and one to three on demand and energy, each with some of its options."""
    draw = rng.uniform

    def some(**options):
        return {field: value for field, value in options.items() if draw() < 0.5}

    def period():
        return str(rng.choice(["day", "day", "month", "year"]))

    def hours():
        return [{"weekdays": ["sun"], "06:00": 0, "20:00": 1}, {"08:00": 1, "18:00": 0}]

    def demand():
        fields = {"period": period()} if draw() < 0.8 else {"billing_days": int(rng.integers(1, 4))}
        days = {"month": 30, "year": 365}.get(fields.get("period"), 1)
        tiers = [{"above_kw": kw, "price": days * draw(0, 3)} for kw in np.sort(draw(5, 90, 2))]
        fields |= some(during=hours(), tiers=tiers, window_minutes=120, paid_kw=draw(0, 30))
        if draw() < 0.5:
            fields["ratchet_share"] = draw(0.5, 1) if draw() < 0.6 else {"04:00": 0.9, "16:00": 0.5}
            fields |= {"ratchet_periods": 2, **some(earlier_peaks_kw=draw(0, 70, 2).tolist())}
        return DemandCharge(supply="grid", price=days * draw(0.3, 3), **fields)

    def energy():
        fields = {"period": period(), **some(during=hours(), surplus_price=draw(0, 0.3))}
        if "surplus_price" not in fields or draw() < 0.5:
            fields |= some(tiers_per_day=True)
            days = {"month": 30, "year": 365}.get(fields["period"], 1)
            starts = np.sort(draw(20, 700, rng.integers(1, 3)))
            starts *= 1 if "tiers_per_day" in fields else days
            fields["tiers"] = [{"above_kwh": kwh, "price": draw(0, 0.6)} for kwh in starts]
        supply = str(rng.choice(["grid", "grid", "grid", "pipe"]))
        return EnergyCharge(supply=supply, price=draw(-0.05, 0.5), **fields)

    drawn = [(demand, energy)[rng.integers(2)]() for _ in range(rng.integers(1, 4))]
    fixed = FixedCharge(price=draw(0, 50), period=period())
    return {"standing": fixed} | {f"charge_{k}": device for k, device in enumerate(drawn)}


def further_terms(devices, rng):
    """Fees and a tax on the grid's price, steps, daily peaks, credits and a minimum; or none."""
    draw, changed = rng.uniform, {}
    if draw() < 0.3:
        price = {"base": devices["grid"].price, "fees": {"levy": draw(0, 0.1)}}
        changed["grid"] = devices["grid"].replace(price=price | {"scale": 0.8, "tax_share": 0.2})
    if draw() < 0.4:
        period = str(rng.choice(["day", "month", "month"]))
        fees = np.cumsum(draw(0, 40, 3)) * (1 if period == "day" else 30)
        edges = [0, *np.sort(draw(5, 90, 2))]
        changed["capacity"] = DemandCharge(
            supply="grid",
            price=rng.choice([None, draw(0, 20)]),
            period=period,
            steps=[{"above_kw": kw, "fee": fee} for kw, fee in zip(edges, fees, strict=True)],
            daily_peaks=1 if period == "day" else int(rng.integers(1, 4)),
        )
    covered = ["grid", "charge_0"]
    if draw() < 0.3:
        rollover = rng.choice([None, "month", "forever", "forever"])
        changed["credit"] = FixedCharge(
            price=draw(0, 400), period="day", minimum_of=covered, rollover=rollover
        )
        covered = [*covered, "credit"]
    if draw() < 0.3:
        period = str(rng.choice(["day", "month"]))
        price = draw(0, 600) * (1 if period == "day" else 30)
        changed["least"] = FixedCharge(
            price=price, period=period, minimum_of=[*covered, "standing"]
        )
    return changed


def held_out_plant(seed):
    """Five weeks of training days, then four test days."""
    return random_plant(seed, days=39, splits=Splits(test_from="2024-07-08", validation_weeks=0))


def known_case(name):
    plant = load_plant(FAULTS / name / "plant.toml")
    return plant.replace(series=pd.read_csv(plant.series))
