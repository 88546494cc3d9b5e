"""Random plants as other people would write them: in other units, of mixed sizes, unlimited."""

import numpy as np

from memg_env import DemandCharge, Feeder, FixedCharge, Hub, Plant, Stations, Trading, Zone
from memg_env.parameters.field_types import GrossPrice, as_table
from plants import BILLED, random_plant
from random_stations import log_in_units
from random_zone import zone_in_units

POWER_COLUMNS = ("grid_kw", "sun", "power", "heat", "cold")
PRICE_COLUMNS = ("price", "feed_in")
# The limits that may be lifted, by device type.
LIMITS = {
    "supply": ("max_kw", "max_export_kw"),
    "converter": ("max_kw",),
    "multimode": ("max_kw",),
    "link": ("max_kw",),
    "storage": ("max_charge_kw", "max_discharge_kw", "max_kwh"),
}


def times(value, factor):
    if isinstance(value, dict):
        return {key: times(each, factor) for key, each in value.items()}
    if isinstance(value, list):
        return [times(each, factor) for each in value]
    return value * factor if isinstance(value, float) else value


def rescaled_part(part, power, price):
    """A device, or the trade between hubs."""
    changes = {}
    for field, value in as_table(dict(part)).items():
        if field == "quadratic_price":
            changes[field] = value * price / power
        elif field == "tiers":
            changes[field] = [
                {key: number * (price if key == "price" else power) for key, number in tier.items()}
                for tier in value
            ]
        elif field == "steps" and isinstance(part, DemandCharge):
            changes[field] = [
                {"above_kw": step["above_kw"] * power, "fee": step["fee"] * power * price}
                for step in value
            ]
        elif isinstance(getattr(part, field), GrossPrice):
            changes[field] = value | times({key: value[key] for key in ("base", "fees")}, price)
        elif "_cost" in field or (field == "price" and isinstance(part, FixedCharge)):
            changes[field] = value * price * power
        elif field.endswith("price"):
            changes[field] = times(value, price)
        elif field.endswith(("_kw", "_kwh", "_kg")) and field != "kg_per_kwh":
            changes[field] = times(value, power)
    if isinstance(part, Stations):
        changes |= log_in_units(part, power)
    if isinstance(part, Zone):
        changes |= zone_in_units(part, power, price)
    return part.replace(**changes)


def rescaled(plant, power=1.0, price=1.0):
    """The same plant with all powers, and all prices, times a factor."""
    series = plant.series.copy()
    for column in series.columns:
        kind = column.removeprefix("small_")
        if kind in POWER_COLUMNS + PRICE_COLUMNS:
            series[column] *= power if kind in POWER_COLUMNS else price
    changes = {"series": series, "penalty_price": plant.penalty_price * price}
    if plant.trading:
        changes["trading"] = rescaled_part(plant.trading, power, price)
    if plant.feeder:
        changes["feeder"] = plant.feeder.replace(kv=plant.feeder.kv * power**0.5)
    return plant.map_devices(lambda _, device: rescaled_part(device, power, price), **changes)


def with_small_twin(plant, other, share):
    """The plant, and on the same carriers another one at a `share` of its size."""
    other, devices = rescaled(other, share), {}
    for name, device in other.devices.items():
        named = {field: value for field, value in device if isinstance(value, str)}
        changes = {
            field: f"small_{value}"
            for field, value in named.items()
            if field in ("load", "supply") or (value in other.series and field.endswith("_kw"))
        }
        if device.type == "emissions":
            changes["kg_per_kwh"] = {f"small_{n}": kg for n, kg in device.kg_per_kwh.items()}
        devices[f"small_{name}"] = device.replace(**changes)
    small = {f"small_{column}": other.series[column] for column in POWER_COLUMNS}
    return plant.replace(series=plant.series.assign(**small), devices=plant.devices | devices)


def as_hubs(plant, other, rng):
    hubs = {"east": Hub(devices=plant.devices, bus=2), "west": Hub(devices=other.devices, bus=3)}
    lines = [{"buses": [bus, bus + 1], "r_ohm": 0.03, "x_ohm": 0.01} for bus in (1, 2)]
    return plant.replace(
        devices={},
        hubs=hubs,
        trading=Trading(carrier="power", price=0.5, max_kw=30, efficiency=0.97),
        feeder=Feeder(carrier="power", kv=0.4, lines=lines) if rng.uniform() < 0.5 else None,
    )


def lifted(plant, seed, limit):
    """With some of its limits set to `limit`. The seed picks which."""
    rng = np.random.default_rng(seed)

    def lift(_, device):
        if getattr(device, "min_load_share", 0) or getattr(device, "initial_load_share", 0):
            return device  # they are shares of the limit
        changes = {}
        for field in LIMITS.get(device.type, ()):
            value = getattr(device, field)
            if rng.uniform() < 0.3 and value and len(changes) < 2 - (field == "max_kwh") * 1:
                changes[field] = dict.fromkeys(value, limit) if isinstance(value, dict) else limit
        return device.replace(**changes)

    return plant.map_devices(lift)


def drawn_plant(seed, **options) -> Plant:
    """A plant of any devices and initial state, at any penalty; alone, mixed or as two hubs."""
    rng = np.random.default_rng([seed, 1])
    step_minutes, episode_days = [(60, 1), (30, 1), (60, 2), (15, 1)][
        rng.choice(4, p=[0.84, 0.07, 0.07, 0.02])
    ]
    if seed >= BILLED and step_minutes == 60:  # so that periods often end within the episode
        episode_days = int(rng.choice([1, 2, 2]))
    options |= {"step_minutes": step_minutes, "episode_days": episode_days}
    plant = random_plant(100 + seed, **options)
    layout = rng.choice(["alone", "mixed", "hubs"], p=[0.8, 0.14, 0.06])
    if layout != "alone":
        other = random_plant(int(rng.integers(100, 10_000)), **options)
        plant = (
            with_small_twin(plant, other, 1e-4) if layout == "mixed" else as_hubs(plant, other, rng)
        )
    return plant.replace(penalty_price=float(rng.choice([0.3, 20, 20, 1e3, 1e6])))


def drawn_units(seed):
    """The factors of all powers and of all prices."""
    rng = np.random.default_rng([seed, 2])
    return 10 ** rng.uniform(-3, 6), 10 ** rng.uniform(-3, 4)
