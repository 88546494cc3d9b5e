"""The plant file's rules, checked on an episode table without the package's own equations."""

from collections import defaultdict

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from memg_env.parameters.field_types import GrossPrice
from random_clocks import audit_block, due_levels
from random_island import audit_curve, audit_reserve, audit_shared_limit
from random_outages import audit_outages, audit_own_prices
from random_stations import audit_stations
from random_stores import audit_end_cost, audit_store_rules
from random_units import audit_operation
from random_wear import wear_bill
from random_zone import audit_zone
from utility import demand_bill, energy_bill, fixed_bill, top_ups

SLACK = 1e-6


class Audit:
    def __init__(self, plant, table):
        self.plant, self.table = plant, table
        self.dt = plant.step_minutes / 60
        self.day = 1440 // plant.step_minutes
        self.supplied, self.demanded = defaultdict(float), defaultdict(float)
        self.metered, self.exported = {}, {}
        self.demand_of, self.missed_by, self.given_by = {}, {}, {}  # by device
        self.cost = np.zeros(len(table))
        self.penalty_kwh = np.zeros(len(table))

    def series(self, value):
        if isinstance(value, GrossPrice):
            net = value.scale * self.series(value.base) + sum(map(self.series, value.fees.values()))
            return net * (1 + value.tax_share)
        column = self.table[f"series.{value}"] if isinstance(value, str) else value
        return np.zeros(len(self.table)) + np.asarray(column)

    def flow(self, name, limit_kw):
        kw = self.table[f"{name}_kw"].to_numpy()
        assert (kw >= -SLACK).all(), name
        assert (kw <= limit_kw + SLACK).all(), name
        return kw

    def pair(self, first, first_limit, second, second_limit):
        one, other = self.flow(first, first_limit), self.flow(second, second_limit)
        assert np.minimum(one, other).max() <= SLACK, first
        return one, other

    def supply(self, name, device):
        charges = (each for each in self.plant.devices.values() if each.type == "energy_charge")
        is_netted = any(each.supply == name and each.surplus_price is not None for each in charges)
        export_kw = device.max_export_kw
        if export_kw is None and (device.export_price or is_netted):
            export_kw = device.max_kw
        if export_kw:
            limits = self.series(device.max_kw), self.series(export_kw)
            bought, sold = self.pair(f"{name}.import", limits[0], f"{name}.export", limits[1])
            self.cost -= self.series(device.export_price) * sold * self.dt
        else:
            bought, sold = self.flow(f"{name}.import", self.series(device.max_kw)), 0
        self.supplied[device.carrier] += bought * device.efficiency - sold / device.efficiency
        self.cost += self.series(device.price) * bought * self.dt
        self.metered[name], self.exported[name] = bought, sold

    def renewable(self, name, device):
        if device.type == "renewable":
            available = self.series(device.available_kw)
        else:
            available = device.rated_kw * self.series(f"{name}.available_share")
        output = self.flow(f"{name}.output", available)
        self.supplied[device.carrier] += output
        self.cost += device.curtailment_price * (available - output) * self.dt

    pv = wind = renewable

    def load(self, name, device):
        self.demanded[device.carrier] += self.series(device.demand_kw)

    def convert(self, name, device, loads):
        """`loads` pairs each set of outputs with the input that it takes."""
        powers = defaultdict(float)
        for outputs, kw in loads:
            powers[device.input] -= kw
            for carrier, share in outputs.items():
                is_curve = not isinstance(share, str | float)
                powers[carrier] += kw * self.series(
                    f"{name}.{carrier}_per_input" if is_curve else share
                )
        for carrier, kw in powers.items():
            self.supplied[carrier] += kw
            assert (abs(kw) <= device.max_kw.get(carrier, np.inf) + SLACK).all()
        self.metered[name] = -powers[device.input]

    def converter(self, name, device):
        load = self.flow(f"{name}.input", np.inf)
        on = self.table.get(f"{name}.on", pd.Series(np.ones(len(load)))).to_numpy()
        assert np.isin(on.round(7), [0, 1]).all()
        on = on.round()
        assert (load[on == 0] <= SLACK).all()
        if device.load_shares:
            kw = audit_curve(self, name, device, on)
            if device.min_load_share:
                audit_operation(self, name, device, kw, on)
            return
        self.convert(name, device, [(device.outputs, load), ({}, device.no_load_kw * on)])
        self.cost += (device.price * load + device.running_cost_per_hour * on) * self.dt
        if device.min_load_share or device.ramp_up_kw:
            audit_operation(self, name, device, load * device.outputs["power"], on)

    def multimode(self, name, device):
        loads = [(out, self.flow(f"{name}.{mode}", np.inf)) for mode, out in device.modes.items()]
        assert not device.exclusive or (sum(kw > SLACK for _, kw in loads) <= 1).all()
        self.convert(name, device, loads)

    def link(self, name, device):
        there, back = self.pair(f"{name}.forward", device.max_kw, f"{name}.backward", device.max_kw)
        self.supplied[device.carriers[0]] += back - there / device.efficiency
        self.supplied[device.carriers[1]] += there - back / device.efficiency

    def demand_charge(self, name, device):
        may_reserve = device.price is not None and not self.plant.is_unbroken
        reserved = self.flow(f"{name}.reserved", np.inf) if may_reserve else 0
        paid = reserved + self.flow(f"{name}.rise", np.inf)
        is_monthly = self.plant.is_unbroken or device.daily_peaks > 1
        period = device.period or device.billing_days or ("month" if is_monthly else 30)
        if is_monthly or device.fields.keys() - {"supply", "price", "billing_days", "paid_kw"}:
            meter = self.table.index, self.metered[device.supply]
            self.billed(
                name, demand_bill(device, period, *meter, paid if np.any(reserved) else None)
            )
            return
        period *= self.day
        for first in range(0, len(paid), period):
            steps = slice(first, first + period)
            assert (
                self.metered[device.supply][steps] <= device.paid_kw + paid[steps].cumsum() + SLACK
            ).all()
            self.cost[steps] += device.price * paid[steps] * len(paid[steps]) / period

    def energy_charge(self, name, device):
        meter = self.metered[device.supply], self.exported.get(device.supply, 0)
        self.billed(name, energy_bill(device, self.table.index, *meter))

    def fixed_charge(self, name, device):
        if not device.minimum_of:
            self.billed(name, fixed_bill(device, self.table.index))
            return
        covered = self.table.filter(regex=rf"^({'|'.join(device.minimum_of)})\..*_cost$")
        self.billed(name, top_ups(device, self.table.index, covered.sum(axis=1).to_numpy()).sum())

    def billed(self, name, bill):
        """A bill says what is due in all, and not in which step."""
        paid = self.table.filter(regex=rf"^{name}\..*_cost$").sum(axis=1).to_numpy()
        assert_allclose(paid.sum(), bill, atol=100 * SLACK, err_msg=name)
        self.cost += paid

    def emissions(self, name, device):
        factors = device.kg_per_kwh.items()
        kg = sum(self.series(factor) * self.metered[each] for each, factor in factors) * self.dt
        self.cost += device.price * (kg - device.quota_kg / self.day)
        period = self.day if self.plant.is_unbroken else len(kg)
        for first in range(0, len(kg), period) if device.step_kg else ():
            own = kg[first : first + period]
            for k in range(1, device.steps + 1):
                free_kg = (device.quota_kg + k * device.step_kg) * period / self.day
                excess = max(own.sum() - free_kg, 0)
                self.cost[first + len(own) - 1] += device.price * device.step_growth * excess

    def reducible(self, name, device):
        carrier, base = self.base(device)
        cut = self.flow(f"{name}.cut", device.down_share * base)
        assert ((cut > SLACK).reshape(-1, self.day).sum(axis=1) <= device.max_calls).all()
        assert (cut >= device.min_share * base * (1 - 1e-5) - SLACK)[cut > SLACK].all()
        self.demanded[carrier] -= cut
        self.cost += device.price * cut * self.dt

    def interruptible(self, name, device):
        carrier, base = self.base(device)
        cut = self.flow(f"{name}.cut", np.minimum(device.max_kw, device.down_share * base))
        self.demanded[carrier] -= cut
        points = np.linspace(0, device.max_kw, device.pieces + 1)
        self.cost += (
            np.interp(cut, points, device.quadratic_price * points**2 + device.price * points)
            * self.dt
        )

    def elasticity(self, name, device):
        carrier, base = self.base(device)
        change = self.table[f"{name}.change_kw"].to_numpy()
        assert_allclose(change, change.clip(-device.down_share * base, device.up_share * base))
        self.demanded[carrier] += change

    price_levels = elasticity

    def storage(self, name, device):
        charge, discharge = self.pair(
            f"{name}.charge", device.max_charge_kw, f"{name}.discharge", device.max_discharge_kw
        )
        level = self.table[f"{name}.energy_kwh"].to_numpy()
        before = np.concatenate([[device.initial_kwh], level[:-1]])
        net_kw = device.charge_efficiency * charge - discharge / device.discharge_efficiency
        expected = (1 - device.loss_per_hour) ** self.dt * before + net_kw * self.dt
        assert_allclose(level, expected, atol=SLACK)
        assert device.min_kwh - SLACK <= level.min() <= level.max() <= device.max_kwh + SLACK
        self.supplied[device.carrier] += discharge - charge
        wears = (each for each in self.plant.devices.values() if each.type == "wear")
        if all(each.with_throughput_price for each in wears if each.storage == name):
            self.cost += device.throughput_price * (charge + discharge) * self.dt
        short = (device.initial_kwh if device.end_kwh is None else device.end_kwh) - level[-1]
        self.penalty_kwh[-1] += {"exact": abs(short), "at_least": max(short, 0)}.get(device.end, 0)
        self.cost[-1] -= device.end_price * (level[-1] - device.initial_kwh)
        if device.end == "priced" and not device.end_price:
            audit_end_cost(self, name, short, np.inf)
        due_kwh = due_levels(self, device)
        self.penalty_kwh += np.maximum(due_kwh - level, 0)
        is_due = due_kwh > 0
        is_due[-1] |= device.end in ("exact", "at_least")
        audit_store_rules(self, name, device, (charge, discharge), before, is_due)

    def wear(self, name, device):
        powers = (self.flow(f"{device.storage}.{way}", np.inf) for way in ("charge", "discharge"))
        self.billed(name, wear_bill(device, self.plant.devices[device.storage], *powers, self.dt))

    block = audit_block
    stations = audit_stations
    zone = audit_zone
    outages = audit_outages
    reserve = audit_reserve
    shared_limit = audit_shared_limit

    def base(self, device):
        load = self.plant.devices[device.load]
        return load.carrier, self.series(load.demand_kw)

    def shift(self, name, device):
        carrier, base = self.base(device)
        raised, lowered = self.pair(f"{name}.raised", np.inf, f"{name}.lowered", np.inf)
        change = raised - lowered + np.asarray(self.table.get(f"{name}.forced_kw", 0))
        lowest, highest = -device.down_share * base, device.up_share * base
        daily_kwh = change.reshape(-1, self.day).sum(axis=1) * self.dt
        last = slice(self.day - 1, None, self.day)
        column = self.plant.devices[device.load].demand_kw
        if (
            device.guarded
            and isinstance(column, str)
            and column not in (self.plant.published or ())
        ):
            # The last step settles the day, as far as there is a load to lower.
            lowest, highest = np.array(lowest), np.array(highest)
            lowest[last], highest[last] = -base[last], np.inf
            assert daily_kwh.min() > -1e-3
        else:
            self.penalty_kwh[last] += abs(daily_kwh)
        assert_allclose(change, change.clip(lowest, highest), atol=SLACK)
        self.demanded[carrier] += change
        self.cost += device.price * lowered * self.dt

    tariff_shift = shift

    def rebound(self, name, device):
        carrier, base = self.base(device)
        returns = device.returns if device.type == "rebound" else np.eye(device.delay_hours)[-1]
        cut, per_hour = self.flow(f"{name}.cut", device.down_share * base), self.day // 24
        assert (cut[len(cut) - len(returns) * per_hour :] <= SLACK).all()
        returned = sum(share * np.roll(cut, k * per_hour) for k, share in enumerate(returns, 1))
        assert device.up_share is None or (returned <= device.up_share * base + SLACK).all()
        self.demanded[carrier] += returned - cut
        self.cost += device.price * cut * self.dt

    transfer = rebound

    def net_kw(self):
        return {c: self.supplied[c] - self.demanded[c] for c in {*self.supplied, *self.demanded}}

    def balances(self):
        audit_own_prices(self)
        own = (getattr(device, "unserved_price", None) for device in self.plant.devices.values())
        highest = max([self.plant.penalty_price, *filter(None, own)])
        for carrier in {*self.supplied, *self.demanded}:
            has_load = f"{carrier}.unserved_kw" in self.table
            unserved = self.flow(f"{carrier}.unserved", self.demanded[carrier]) if has_load else 0
            surplus = self.flow(f"{carrier}.surplus", np.inf)
            shortfall = np.asarray(self.table.get(f"{carrier}.shortfall_kw", 0))
            self.cost += (10 * highest - self.plant.penalty_price) * shortfall * self.dt
            net = self.supplied[carrier] + shortfall + unserved - surplus - self.demanded[carrier]
            assert_allclose(net, 0, atol=SLACK)
            self.penalty_kwh += (unserved + shortfall + surplus) * self.dt


def assert_physical(plant, table, waived_kwh=0.0):
    """Limits hold, carriers balance, and the table's cost and penalty are the true ones."""
    audit = Audit(plant, table)
    last = ("emissions", "shared_limit", "reserve")
    for name, device in sorted(plant.devices.items(), key=lambda item: item[1].type in last):
        before = audit.net_kw()
        demand_kw, missed_kwh = sum(audit.demanded.values()), audit.penalty_kwh.copy()
        getattr(audit, device.type)(name, device)
        audit.given_by[name] = {c: kw - before.get(c, 0) for c, kw in audit.net_kw().items()}
        audit.demand_of[name] = sum(audit.demanded.values()) - demand_kw
        audit.missed_by[name] = audit.penalty_kwh - missed_kwh
    audit.balances()
    assert_allclose(table["penalty_kwh"], audit.penalty_kwh, atol=10 * SLACK + waived_kwh)
    cost = audit.cost + plant.penalty_price * table["penalty_kwh"]
    assert_allclose(table["cost"], cost, atol=100 * SLACK)
