"""Random plants with a thermal zone, and its rules stated anew."""

import numpy as np
from numpy.testing import assert_allclose

from memg_env import Zone
from random_stores import audit_end_cost

ZONED = range(50_000, 60_000)  # those from seed 0 on, with a zone; its air needs seed 100 or more


def random_zone(rng):
    """With a time constant from half an hour to a week; often too weak for its weather."""
    loss, low = rng.uniform(0.2, 3), float(rng.choice([-20, 18, 20]))
    width = float(rng.choice([0, 2, 6]))
    by_day = {"07:00": low, "19:00": low - 4}
    services = [
        {"heat_carrier": str(rng.choice(["heat", "power"])), "max_heat_kw": rng.uniform(10, 80)},
        {
            "cooling_carrier": str(rng.choice(["cold", "power"])),
            "max_cooling_kw": rng.uniform(5, 50),
        },
    ]
    return Zone(
        capacity_kwh_per_k=loss * 10 ** rng.uniform(-0.3, 2.2),
        loss_kw_per_k=loss,
        outside_c=["air", 5.0, 35.0][rng.choice(3, p=[0.7, 0.15, 0.15])],
        gains_kw=[0.0, 4.0, "cold"][rng.integers(3)],
        initial_c=low + rng.uniform(-3, 5),
        low_c=[low, by_day, [{"weekdays": ["mon"], **by_day}, {"00:00": low - 9}]][rng.integers(3)],
        high_c=[low + width, {"09:00": low + width, "17:00": low + 9}][rng.integers(2)],
        discomfort_price=loss * 10 ** rng.uniform(-1.5, 0.5),
        end_price=[None, 0.0, 0.5][rng.integers(3)],
        **[services[0], services[1], services[0] | services[1]][rng.integers(3)],
    )


def with_zone(plant, seed):
    rng = np.random.default_rng([seed, 5])
    if not plant.hubs:
        return plant.replace(devices=plant.devices | {"room": random_zone(rng)})
    hubs = plant.hubs.items()
    return plant.replace(
        hubs={n: hub.replace(devices=hub.devices | {"room": random_zone(rng)}) for n, hub in hubs}
    )


def zone_in_units(zone, power, price):
    """The fields whose names do not say how they grow."""
    return {
        "capacity_kwh_per_k": zone.capacity_kwh_per_k * power,
        "loss_kw_per_k": zone.loss_kw_per_k * power,
        "discomfort_price": zone.discomfort_price * power * price,
    }


def audit_zone(audit, name, zone):
    table, net_kw = audit.table, audit.series(zone.gains_kw)
    running = []
    for kind, sign in (("heat", 1), ("cooling", -1)):
        if carrier := getattr(zone, f"{kind}_carrier"):
            running.append(kw := audit.flow(f"{name}.{kind}", getattr(zone, f"max_{kind}_kw")))
            audit.supplied[carrier] -= kw
            net_kw = net_kw + sign * kw
    assert len(running) == 1 or np.minimum(*running).max() <= 1e-6
    outside = audit.series(f"{name}.outside_c" if zone.outside_c == "air" else zone.outside_c)
    celsius = table[f"{name}.temperature_c"].to_numpy()
    expected = np.concatenate([[zone.initial_c], celsius[:-1]])
    # The differential equation itself, by the midpoint method in small steps.
    rate = audit.dt / 500 / zone.capacity_kwh_per_k
    for _ in range(500):
        half_way = expected + rate / 2 * (net_kw + zone.loss_kw_per_k * (outside - expected))
        expected = expected + rate * (net_kw + zone.loss_kw_per_k * (outside - half_way))
    assert_allclose(celsius, expected, atol=1e-3)

    # The series stops with the last step, so only the step's own band is known for its end.
    starts = table.index
    ends = starts[1:].append(starts[-1:])
    low = np.maximum(_at(zone.low_c, starts), _at(zone.low_c, ends))
    high = np.minimum(_at(zone.high_c, starts), _at(zone.high_c, ends))
    missed_k = np.maximum(low - celsius, 0) + np.maximum(celsius - high, 0)
    assert_allclose(table[f"{name}.discomfort_kh"], missed_k * audit.dt, atol=1e-6)
    audit.cost += zone.discomfort_price * missed_k * audit.dt
    missed_kwh = zone.capacity_kwh_per_k * missed_k[-1]
    if zone.end_price is None:
        audit_end_cost(audit, name, missed_kwh, zone.discomfort_price / zone.loss_kw_per_k)
    audit.cost[-1] += (zone.end_price or 0) * missed_kwh


def _at(edge, times):
    return np.full(len(times), edge) if isinstance(edge, float) else edge.values_at(times)
