"""Random plants whose stores wear, and the cost of a course of levels by counting its cycles."""

import numpy as np

from memg_env import Wear

WORN = range(70_000, 80_000)  # the seeds whose plants are those from seed 0 on, with wear


def cycle_cost(wear, max_kwh, kwh):
    """Of one cycle of this depth, read off the data sheet."""
    depths, lives = np.array([(0, 0), *((d, 1 / cycles) for d, cycles in wear.cycle_life)]).T
    beyond = max(kwh / max_kwh - depths[-1], 0) * np.diff(lives)[-1] / np.diff(depths)[-1]
    return wear.cell_price * max_kwh * (np.interp(kwh / max_kwh, depths, lives) + beyond)


def counted_depths(levels):
    """Rainflow's four-point rule: each closed cycle, and then each fall that is left over."""
    turns, depths = [], []
    for level in levels:
        if len(turns) > 1 and (turns[-1] - turns[-2]) * (level - turns[-1]) >= 0:
            turns.pop()
        turns.append(level)
        while len(turns) > 3:
            before, inner, after = np.abs(np.diff(turns[-4:]))
            if inner > min(before, after):
                break
            depths.append(inner)
            del turns[-3:-1]
    return [*depths, *(-change for change in np.diff(turns) if change < 0)]


def wear_bill(wear, store, charge_kw, discharge_kw, dt):
    net_kw = store.charge_efficiency * charge_kw - discharge_kw / store.discharge_efficiency
    levels = np.cumsum([0, *net_kw * dt])
    return sum(cycle_cost(wear, store.max_kwh, kwh) for kwh in counted_depths(levels))


def random_wear(rng, storage):
    """One to four points of a power law; a full cycle costs up to 0.5 a kWh."""
    depths = np.sort(rng.choice(np.arange(1, 21) / 20, rng.integers(1, 5), replace=False))
    exponent = rng.choice([1, 1.01, 1.5, 2, 3], p=[0.05, 0.1, 0.25, 0.4, 0.2])
    points = [[depth, 3000 / depth**exponent] for depth in depths.tolist()]
    fields = {"cycle_life": points, "with_throughput_price": len(points) > 2}
    return Wear(storage=storage, cell_price=rng.uniform(0, 1500), **fields)


def with_wear(plant, seed):
    """On its first store of a limited size, and on most others."""
    rng = np.random.default_rng([seed, 3])
    devices = plant.all_devices.items()
    stores = [n for n, device in devices if device.type == "storage" and device.max_kwh < np.inf]
    worn = [name for name in stores if name == stores[0] or rng.uniform() < 0.7]

    def added(hub, devices):
        own = [name.removeprefix(hub) for name in worn if name.startswith(hub)]
        return {f"{name}_wear": random_wear(rng, name) for name in own} | devices

    if not plant.hubs:
        return plant.replace(devices=added("", plant.devices))
    hubs = {n: hub.replace(devices=added(f"{n}.", hub.devices)) for n, hub in plant.hubs.items()}
    return plant.replace(hubs=hubs)
