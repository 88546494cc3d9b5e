"""Outages and loads of their own price on the random plants, and their rules stated anew."""

import numpy as np

from memg_env import Load, Outages

FAILING = range(60_000, 70_000)  # the seeds whose plants are those from seed 0 on, with outages


def with_outages(plant, seed):
    """Outages of the grid and sometimes of the gas, and prices around the penalty on most loads."""
    rng = np.random.default_rng([seed, 16])

    def extended(devices):
        devices = dict(devices)
        for name, device in devices.items():
            if isinstance(device, Load) and seed % 7 and rng.uniform() < 0.7:
                price = plant.penalty_price * rng.choice([0.25, 0.5, 1, 3])
                devices[name] = device.replace(unserved_price=price)
        for supply in ["grid", "pipe"][: rng.choice([1, 1, 2])]:
            devices[f"{supply}_cuts"] = Outages(
                supply=supply,
                per_year=500,
                mean_hours=rng.uniform(1, 5),
                seed=seed,
                announced=bool(rng.uniform() < 0.3),
            )
        return devices

    hubs = {name: hub.replace(devices=extended(hub.devices)) for name, hub in plant.hubs.items()}
    return plant.replace(hubs=hubs) if hubs else plant.replace(devices=extended(plant.devices))


def audit_outages(audit, name, device):
    is_out = audit.table[f"series.{name}.out"].to_numpy()
    assert np.isin(is_out, [0, 1]).all()
    assert (audit.table[f"{device.target}.out"] >= is_out).all()
    flows = "import|export|input|output|forward|backward|discharge|charge"
    target = audit.plant.devices[device.target]
    top_up_kw = getattr(target, "min_kwh", 0) * getattr(target, "loss_per_hour", 0) * 1.5
    for column, kw in audit.table.filter(regex=rf"^{device.target}\.({flows})_kw$").items():
        assert (kw * is_out <= 1e-6 + top_up_kw * column.endswith(".charge_kw")).all(), column


def audit_own_prices(audit):
    """Moves what a load leaves unserved at its own price out of its carrier's demand."""
    plant = audit.plant
    for name, load in plant.devices.items():
        if not isinstance(load, Load) or f"{name}.unserved_kw" not in audit.table:
            continue
        own = [name, *(n for n, d in plant.devices.items() if getattr(d, "load", "") == name)]
        demand_kw = sum(audit.demand_of[each] for each in own)
        unserved_kw = audit.flow(f"{name}.unserved", demand_kw)
        audit.demanded[load.carrier] = audit.demanded[load.carrier] - demand_kw
        audit.supplied[load.carrier] = audit.supplied[load.carrier] - (demand_kw - unserved_kw)
        audit.penalty_kwh += unserved_kw * audit.dt
        # A miss within the rounding of the actions is waived.
        is_paid = {n: audit.table.get(f"{n}.advanced_target_cost", 0) > 0 for n in own}
        missed_kwh = sum(audit.missed_by[each] * np.asarray(is_paid[each]) for each in own)
        surcharge = (load.unserved_price or plant.penalty_price) - plant.penalty_price
        audit.cost += surcharge * (unserved_kw * audit.dt + missed_kwh)
