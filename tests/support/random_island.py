"""Curves, reserves and shared limits on the random plants, and their rules stated anew."""

import numpy as np
from numpy.testing import assert_allclose

from memg_env import Converter, Reserve, SharedLimit

ISLANDED = range(130_000, 140_000)  # the seeds whose plants are those from seed 0 on, with these
SLACK = 1e-6


def random_genset(rng, **fields):
    """A CHP unit whose curve bends either way."""
    shares = [*np.sort(rng.choice(np.arange(2, 10) / 10, rng.integers(1, 4), replace=False)), 1.0]
    gas = np.cumsum(np.diff([0, *shares]) * rng.uniform(1.5, 3.5, len(shares))) + rng.uniform(
        0, 0.3
    )
    outputs = {"power": (shares / gas).tolist(), "heat": rng.uniform(0.1, 0.3, len(gas)).tolist()}
    options = [{}, {"min_load_share": 0.3}, {"min_load_share": 0.35, "start_cost": 2.0}]
    fields = (
        {"outputs": outputs, "price": rng.choice([0, 0.02])} | options[rng.integers(3)] | fields
    )
    return Converter(input="gas", max_kw={"power": 40}, load_shares=shares, **fields)


def with_island_equipment(plant, seed):
    rng = np.random.default_rng([seed, 29])
    draw = rng.uniform
    cop = {"series": "outside", "points": [[0, *draw(2, 2.8, 2)], [0.3, *draw(3, 4, 2)]]}
    if "outside" not in plant.series:
        plant = plant.replace(series=plant.series.assign(outside=draw(0, 0.3, len(plant.series))))
    rating = [{"heat": 25}, {"power": 8}][rng.integers(2)]
    pump = {"outputs": {"heat": cop}, "max_kw": rating}
    added = {"genset": random_genset(rng)}
    if draw() < 0.5:
        added["pump"] = Converter(input="power", load_shares=[0.5, 1], price=0.01, **pump)
    if draw() < 0.7:
        members = ["pv", "power_store" if draw() < 0.7 else "power_store.discharge"]
        added["hybrid"] = SharedLimit(carrier="power", members=members, max_out_kw=draw(10, 60))
        if draw() < 0.6:
            limits = {"max_out_kw": draw(5, 40), "max_in_kw": draw(40, 90)}
            members = ["hybrid", "power_load", "genset"][: rng.integers(2, 4)]
            added["cable"] = SharedLimit(carrier="power", members=members, **limits)
    if draw() < 0.8:
        added["spinning"] = Reserve(
            carrier="power",
            load_share=draw(0, 0.4),
            renewable_share=rng.choice([0, 0.3]),
            min_kw=rng.choice([0, draw(0, 15)]),
            largest_unit=bool(draw() < 0.3),
            duration_hours=rng.choice([0.25, 1, 2]),
            providers=["genset", "chp", "power_store"],
        )

    def extended(devices):
        return dict(devices) | added

    hubs = {name: hub.replace(devices=extended(hub.devices)) for name, hub in plant.hubs.items()}
    return plant.replace(hubs=hubs) if hubs else plant.replace(devices=extended(plant.devices))


def curve_kw(audit, device, share):
    """Each carrier's kW at these shares of the rating, read off the data sheet step by step."""
    ((rated, rating_kw),) = device.max_kw.items()
    rows = audit.plant.series.set_index("time").loc[audit.table.index]

    def yields(carrier):
        given = device.outputs.get(carrier, 1.0)
        given = given if isinstance(given, tuple) else [given] * len(device.load_shares)
        return np.transpose(
            [
                audit.series(y)
                if isinstance(y, float)
                else np.interp(rows[y.series], *np.transpose(y.points))
                for y in given
            ]
        )

    taken_kw = rating_kw * np.array(device.load_shares) / yields(rated)
    return {
        carrier: np.array(
            [
                np.interp(now, [0, *device.load_shares], [0, *kw])
                for now, kw in zip(share, taken_kw * yields(carrier), strict=True)
            ]
        )
        for carrier in (device.input, *device.outputs)
    }


def audit_curve(audit, name, device, on):
    ((rated, rating_kw),) = device.max_kw.items()
    columns = {device.input: f"{name}.input"} | {c: f"{name}.{c}_output" for c in device.outputs}
    kw = audit.flow(columns[rated], rating_kw * on)
    for carrier, expected in curve_kw(audit, device, kw / rating_kw).items():
        found = audit.flow(columns[carrier], np.inf)
        assert_allclose(found, expected, atol=SLACK, err_msg=name)
        audit.supplied[carrier] += -found if carrier == device.input else found
    audit.metered[name] = audit.flow(f"{name}.input", np.inf)
    audit.cost += device.price * audit.metered[name] * audit.dt
    return kw


def own_prices(plant):
    prices = (getattr(device, "unserved_price", None) for device in plant.devices.values())
    return [plant.penalty_price, *filter(None, prices)]


def members_of(plant, group):
    for member in group.members:
        device = plant.devices.get(member)
        yield from members_of(plant, device) if isinstance(device, SharedLimit) else [member]
        yield from (n for n, d in plant.devices.items() if getattr(d, "load", "") == member)


def group_kw(audit, group):
    def given_kw(member):
        if member not in audit.plant.devices:  # a store's discharge
            return audit.flow(member, np.inf)
        unserved = np.asarray(audit.table.get(f"{member}.unserved_kw", 0))
        return audit.given_by[member].get(group.carrier, 0) + unserved

    return sum(map(given_kw, set(members_of(audit.plant, group))))


def penalise(audit, kw, price):
    audit.penalty_kwh += kw * audit.dt
    audit.cost += (price - audit.plant.penalty_price) * kw * audit.dt


def audit_shared_limit(audit, name, device):
    kw, overload = group_kw(audit, device), audit.flow(f"{name}.overload", np.inf)
    beyond = np.maximum(kw - (device.max_out_kw or np.inf), -kw - (device.max_in_kw or np.inf))
    assert_allclose(overload, beyond.clip(min=0), atol=SLACK, err_msg=name)
    penalise(audit, overload, 10 * max(own_prices(audit.plant)))


def audit_reserve(audit, name, device):
    """The reported shortfall is what the providers' true headroom leaves, no more and no less."""
    plant, table, headroom = audit.plant, audit.table, {}
    for each in device.providers:
        provider, kw = plant.devices[each], audit.given_by[each][device.carrier]
        if provider.type != "storage":
            on = np.asarray(table.get(f"{each}.on", 1.0))
            headroom[each] = provider.max_kw[device.carrier] * on - kw
            continue
        level = np.append(provider.initial_kwh, table[f"{each}.energy_kwh"])[:-1]
        left_kwh = (level - provider.min_kwh) * provider.discharge_efficiency
        lasting_kw = (left_kwh - kw.clip(min=0) * audit.dt) / device.duration_hours
        headroom[each] = np.minimum(provider.max_discharge_kw - kw, lasting_kw - kw.clip(max=0))

    def usable(without=None):
        """The groups are nested, and come from the inside out."""
        parts = {frozenset([n]): kw for n, kw in headroom.items() if n != without}
        for group_name, group in plant.devices.items():
            if isinstance(group, SharedLimit):
                inside = frozenset(m.partition(".")[0] for m in members_of(plant, group))
                kw = sum(parts.pop(key) for key in list(parts) if key <= inside)
                room = group.max_out_kw + table[f"{group_name}.overload_kw"].to_numpy()
                if without in inside:
                    room = room + audit.given_by[without][device.carrier]
                parts[inside] = np.minimum(kw, room - group_kw(audit, group))
        return sum(parts.values())

    sources = (n for n, d in plant.devices.items() if d.type in ("renewable", "pv", "wind"))
    sun_kw = sum(sum(audit.given_by[each].values()) for each in sources)
    required = device.min_kw + device.load_share * audit.demanded[device.carrier]
    lacks = [required + device.renewable_share * sun_kw - usable()]
    for each in device.providers if device.largest_unit else ():
        if plant.devices[each].type != "storage":
            lacks.append(audit.given_by[each][device.carrier] - usable(without=each))
    short = audit.flow(f"{name}.reserve_shortfall", np.inf)
    assert_allclose(short, np.max(lacks, axis=0).clip(min=0), atol=100 * SLACK, err_msg=name)
    penalise(audit, short, min(own_prices(plant)) / 10 * min(device.duration_hours / audit.dt, 1))
