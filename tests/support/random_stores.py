"""Random plants whose stores end at a price and have every rule, and those rules stated anew."""

import numpy as np
from numpy.testing import assert_allclose

from memg_env import Outages, Stations, Storage

STOCKED = range(110_000, 120_000)  # the seeds whose plants are those from seed 0 on, so changed


def with_priced_ends(plant, seed=0):
    def priced(_, device):
        is_exact = isinstance(device, Storage | Stations) and device.end == "exact"
        is_stated = getattr(device, "end_kwh", None) is not None
        return device.replace(end="priced") if is_exact and not is_stated else device

    return plant.map_devices(priced)


def random_rules(rng, store):
    """One or two of them. A taper need not be concave, nor monotone."""
    draw = rng.uniform

    def points(least):
        levels = np.sort(rng.choice(np.arange(11) / 10, rng.integers(2, 4), replace=False))
        return [[level, draw(least, 1)] for level in levels.tolist()]

    is_bound = store.end_kwh is not None or store.due_kwh
    rules = [{"backup_kwh": draw(store.min_kwh, store.end_kwh or store.initial_kwh)}]
    if max(store.max_kwh, store.max_charge_kw, store.max_discharge_kw) < np.inf:
        least = {f"min_{way}_kw": getattr(store, f"max_{way}_kw") * draw(0, 0.2) for way in WAYS}
        rules += [least, {"efficiency_bands": points(0.7)[1:]}]
        rules += [{f"{way}_taper": points(0.9 if is_bound else 0.3)} for way in WAYS]
    return rules[rng.integers(len(rules))] | rules[rng.integers(len(rules))]


WAYS = ("charge", "discharge")


def with_store_rules(plant, seed):
    """Two plants in three end at a price. The first store of each hub also trips."""
    rng = np.random.default_rng([seed, 29])
    plant = with_priced_ends(plant) if seed % 3 else plant

    def extended(devices):
        stores = {name: each for name, each in devices.items() if isinstance(each, Storage)}
        ruled = {n: each.replace(**random_rules(rng, each)) for n, each in stores.items()}
        chain = {"per_year": 500, "mean_hours": 2, "announced": seed % 4 == 0}
        trips = Outages(device=next(iter(stores)), seed=seed + 1, **chain)
        cuts = Outages(supply="grid", seed=seed, **chain | {"per_year": 300})
        return {"grid_cuts": cuts} | devices | ruled | {"store_trips": trips}

    hubs = {name: hub.replace(devices=extended(hub.devices)) for name, hub in plant.hubs.items()}
    return plant.replace(hubs=hubs) if hubs else plant.replace(devices=extended(plant.devices))


def audit_store_rules(audit, name, store, powers, before, is_due):
    """`powers` are its charge and discharge, and `before` its level when each step begins."""
    table, slack = audit.table, 1e-5 * max(store.initial_kwh, *map(np.max, powers)) + 1e-6
    level = table[f"{name}.energy_kwh"].to_numpy()
    decayed = (1 - store.loss_per_hour) ** audit.dt * before
    outs = {True: 0 * level, False: 0 * level}  # its own, and the others
    for each, device in audit.plant.devices.items():
        if isinstance(device, Outages):
            outs[device.target == name] += table[f"series.{each}.out"].to_numpy()

    for way, kw in zip(WAYS, powers, strict=True):
        is_running = (kw > slack) & ~is_due & (outs[True] == 0)
        assert (kw >= getattr(store, f"min_{way}_kw") - slack)[is_running].all(), name
        if taper := getattr(store, f"{way}_taper"):
            share = np.interp(before / store.max_kwh, *np.transpose(taper))
            assert (kw <= share * getattr(store, f"max_{way}_kw") + slack).all(), name
    assert (level >= (store.backup_kwh or 0) - slack)[
        (powers[1] > slack) & (outs[False] == 0)
    ].all()

    loss_kwh, bands = 0 * level, store.efficiency_bands or ()
    for (share, factor), (next_share, _) in zip(bands, [*bands[1:], (1, 1)], strict=False):
        band = share * store.max_kwh, next_share * store.max_kwh
        moved = level.clip(*band) - decayed.clip(*band)
        loss_kwh += moved.clip(min=0) / store.charge_efficiency * (1 / factor - 1)
        loss_kwh -= moved.clip(max=0) * store.discharge_efficiency * (1 - factor)
    loss_kw = np.asarray(table.get(f"{name}.loss_kw", 0 * level))
    assert_allclose(loss_kw * audit.dt, loss_kwh, atol=slack)
    audit.supplied[store.carrier] -= loss_kw


def audit_end_cost(audit, name, short_kwh, most_price):
    """It is paid once. What is short costs a price from 0 to the most, and a surplus earns one."""
    cost = audit.table[f"{name}.end_cost"].to_numpy()
    assert not cost[:-1].any()
    if abs(short_kwh) > 1e-4:
        assert -1e-9 <= cost[-1] / short_kwh <= most_price * 1.01, name
    audit.cost += cost
