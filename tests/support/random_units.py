"""Units' operating rules and trips on the random plants, and those rules stated anew."""

import numpy as np
import pandas as pd

from memg_env import Converter, Load, Outages, Plant, Renewable, Storage, Supply, Zone

RULED = range(290_000, 300_000)  # the seeds whose plants are those from seed 0 on, with such a unit
SLACK = 1e-6


def drawn_rules(rng, carrier, kw):
    """Some of the fields that make a step bind later ones."""
    ramps = {carrier: kw * rng.uniform(0.2, 0.8)}
    rules = {
        "start_cost": rng.uniform(0, 5),
        "stop_cost": rng.uniform(0, 2),
        "running_cost_per_hour": rng.uniform(0, 1),
        "min_up_hours": float(rng.integers(2, 5)),
        "min_down_hours": float(rng.integers(2, 4)),
        "max_starts_per_day": int(rng.integers(1, 4)),
        "ramp_up_kw": ramps,
        "ramp_down_kw": ramps,
    }
    return {field: value for field, value in rules.items() if rng.uniform() < 0.5}


def with_unit_rules(plant, seed):
    """A unit with drawn rules. It fails, as may its fuel, a store and any other unit."""
    if plant.hubs:
        return plant
    rng = np.random.default_rng([seed, 29])
    rules = {"min_up_hours": 3.0} | drawn_rules(rng, "power", 30)
    devices = plant.devices | {
        "genset": Converter(
            input="gas",
            outputs={"power": 0.4},
            max_kw={"power": 30},
            min_load_share=0.3,
            no_load_kw=rng.choice([0, 4]),
            initial_load_share=rng.choice([0, 0.5]),
            initial_hours=rng.choice([1, 2]),
            **rules,
        )
    }
    for name in ("genset", "power_store", "pv", "chp", "pipe"):
        if rng.uniform() < 0.6:
            devices[f"{name}_trips"] = Outages(
                device=name, per_year=600, mean_hours=2, seed=seed, announced=rng.uniform() < 0.3
            )
    return plant.replace(devices=devices)


def audit_operation(audit, name, device, kw, on):
    """`kw` is the unit's power."""
    full_kw, dt = device.max_kw["power"], audit.dt
    least_kw = device.min_load_share * full_kw
    assert (kw >= least_kw * on - SLACK).all()
    was_on = device.initial_load_share > 0
    switched = np.diff(on, prepend=was_on) * bool(least_kw)
    audit.cost += device.start_cost * (switched > 0) + device.stop_cost * (switched < 0)
    if device.max_starts_per_day is not None:
        assert (switched > 0).reshape(-1, audit.day).sum(axis=1).max() <= device.max_starts_per_day

    trips = np.asarray(audit.table.get(f"{name}.trip", 0 * on)) > 0.5
    has_failed = audit.table.filter(regex=r"\.out$").to_numpy().any(axis=1)
    if not has_failed[trips].all():  # then the pipe must be too small for it
        most_kw = full_kw / np.min(device.outputs["power"]) + device.no_load_kw
        assert audit.plant.devices["pipe"].max_kw < most_kw
    changes = [(step, on[step]) for step in np.flatnonzero(switched)]
    if device.initial_hours:
        changes.append((-round(device.initial_hours / dt), was_on))
    for step, status in changes:
        hours = device.min_up_hours if status else device.min_down_hours
        steps = slice(max(step, 0), max(step + round(hours / dt), 0))
        is_excused = np.logical_or.accumulate(trips[steps]) & bool(status)
        assert ((on[steps] == status) | is_excused).all()

    change = np.diff(kw, prepend=device.initial_load_share * full_kw)
    for sign, ramp in ((1, device.ramp_up_kw), (-1, device.ramp_down_kw)):
        if ramp:
            allowed = np.maximum(ramp["power"] * dt, least_kw * (switched == sign))
            assert (sign * change <= allowed + 2e-6 * full_kw)[~trips | (sign > 0)].all()


def sound_plant(seed, days=4):
    """A site whose equipment is sized for its loads, with drawn rules on every unit.

    The battery holds one outage of the grid, of which there is one a day. The tank holds what the
    boiler must make in its minimum up time, and what the loads take in its minimum down time.
    """
    rng = np.random.default_rng([seed, 28])
    draw, per_hour = rng.uniform, int(rng.choice([1, 1, 2]))
    hour = np.arange(days * 24 * per_hour) / per_hour

    def daily(low, high):
        wave = np.sin((hour - draw(0, 24)) * np.pi / 12) * 0.4 + draw(0.4, 0.6, len(hour))
        return low + (high - low) * wave

    def cuts():
        begins = np.repeat(rng.integers(10, 14, days), 24 * per_hour)
        return ((hour % 24 >= begins) & (hour % 24 < begins + 2)).astype(float)

    def store(carrier, kwh, kw, **fields):
        powers = {"max_charge_kw": kw, "max_discharge_kw": kw}
        losses = {"charge_efficiency": draw(0.9, 1), "discharge_efficiency": draw(0.9, 1)}
        return Storage(carrier=carrier, max_kwh=kwh, **powers, **losses, **fields)

    def unit(source, outputs, kw, without=()):
        carrier = next(iter(outputs))
        rules = {f: v for f, v in drawn_rules(rng, carrier, kw).items() if f not in without}
        rules["min_load_share"] = draw(0.2, 0.5)
        return Converter(input=source, outputs=outputs, max_kw={carrier: kw}, **rules)

    series = pd.DataFrame({"time": pd.Timestamp("2024-01-08") + pd.to_timedelta(hour, "h")})
    series = series.assign(power=daily(10, 60), heat=daily(0, 20), air=daily(0, 14), cut=cuts())
    series = series.assign(sun=daily(-40, 40).clip(min=0), gas_cut=np.roll(cuts(), 6 * per_hour))
    devices = {
        "grid": Supply(carrier="power", price={"07:00": 0.35, "22:00": draw(0.05, 0.3)}, max_kw=90),
        "cuts": Outages(supply="grid", column="cut"),
        "pipe": Supply(carrier="gas", price=draw(0.04, 0.12), max_kw=500),
        "pv": Renewable(carrier="power", available_kw="sun"),
        "lights": Load(carrier="power", demand_kw="power"),
        "taps": Load(carrier="heat", demand_kw="heat"),
        "battery": store("power", 200, 80, initial_kwh=draw(150, 200)),
        "chp": unit("gas", {"power": 0.35, "heat": draw(0.1, 0.5)}, draw(10, 40)),
        "boiler": unit("gas", {"heat": 0.9}, 40, without=["max_starts_per_day"]),
        "tank": store("heat", 250, 60, initial_kwh=draw(80, 150), due_kwh={"07:00": draw(80, 150)}),
        "pump": unit("power", {"warmth": 3}, 12),
        "rooms": Zone(
            capacity_kwh_per_k=15,
            loss_kw_per_k=0.4,
            outside_c="air",
            initial_c=20.5,
            low_c=20,
            high_c=24,
            discomfort_price=1,
            heat_carrier="warmth",
            max_heat_kw=12,
        ),
    }
    if draw() < 0.5:
        devices["gas_cuts"] = Outages(supply="pipe", column="gas_cut")
    return Plant(name=f"sound-{seed}", series=series, devices=devices, penalty_price=20)


def cloudy_island(seed, days=4):
    """Gensets and a boiler that are slow to come back, with clouds and a small battery or none.

    The loads stay above the minimum loads and move within the ramps, so they can be served.
    """
    rng = np.random.default_rng([seed, 30])
    draw, per_hour = rng.uniform, int(rng.choice([1, 1, 2]))
    hour = np.arange(days * 24 * per_hour) / per_hour
    series = pd.DataFrame({"time": pd.Timestamp("2024-06-03") + pd.to_timedelta(hour, "h")})
    is_clear = draw(size=len(hour)) < 0.7
    series["sun"] = (-150 * np.cos(hour * np.pi / 12)).clip(min=0) * np.where(is_clear, 1, 0.1)
    series["power"] = 50 + 10 * np.sin((hour - draw(0, 24)) * np.pi / 12) + draw(-1, 1, len(hour))
    series["heat"] = 20 + 8 * np.sin((hour - draw(0, 24)) * np.pi / 12) + draw(-1, 1, len(hour))

    def unit(outputs, kw):
        (carrier,) = outputs
        rules = drawn_rules(rng, carrier, kw) | {"min_down_hours": float(rng.integers(2, 9))}
        rules.pop("ramp_down_kw", None)
        size = {"max_kw": {carrier: kw}, "min_load_share": draw(0.1, 0.25), "initial_load_share": 1}
        return Converter(input="gas", outputs=outputs, **size, **rules)

    gensets = int(rng.integers(1, 3))
    devices = {f"genset_{k}": unit({"power": draw(0.3, 0.4)}, 70 / gensets) for k in range(gensets)}
    devices |= {
        "pipe": Supply(carrier="gas", price=0.1, max_kw=999),
        "pv": Renewable(carrier="power", available_kw="sun"),
        "lights": Load(carrier="power", demand_kw="power"),
        "collector": Renewable(carrier="heat", available_kw="sun"),
        "boiler": unit({"heat": 0.9}, 35),
        "taps": Load(carrier="heat", demand_kw="heat"),
    }
    if kwh := rng.choice([0, 20, 100]):
        powers = {"max_charge_kw": kwh / 2, "max_discharge_kw": kwh / 2}
        losses = {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
        size = {"max_kwh": float(kwh), "initial_kwh": kwh / 2}
        devices["battery"] = Storage(carrier="power", **size, **powers, **losses)
    splits = {"test_from": "2024-06-06"} if seed % 2 else None
    fields = {"splits": splits, "penalty_price": 20}
    return Plant(name=f"cloudy-{seed}", series=series, devices=devices, **fields)
