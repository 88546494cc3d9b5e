"""The plant file's rules, checked on an episode table without the package's own equations."""

from collections import defaultdict

import numpy as np
from numpy.testing import assert_allclose

SLACK = 1e-6


class Audit:
    def __init__(self, plant, table):
        self.plant, self.table = plant, table
        self.dt = plant.step_minutes / 60
        self.day = 1440 // plant.step_minutes
        self.supplied, self.demanded = defaultdict(float), defaultdict(float)
        self.cost = np.zeros(len(table))
        self.penalty_kwh = np.zeros(len(table))

    def series(self, value):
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
        if device.max_export_kw:
            limits = self.series(device.max_kw), self.series(device.max_export_kw)
            bought, sold = self.pair(f"{name}.import", limits[0], f"{name}.export", limits[1])
            self.cost -= self.series(device.export_price) * sold * self.dt
        else:
            bought, sold = self.flow(f"{name}.import", self.series(device.max_kw)), 0
        self.supplied[device.carrier] += bought - sold
        self.cost += self.series(device.price) * bought * self.dt

    def renewable(self, name, device):
        output = self.flow(f"{name}.output", self.series(device.available_kw))
        self.supplied[device.carrier] += output

    def load(self, name, device):
        self.demanded[device.carrier] += self.series(device.demand_kw)

    def converter(self, name, device):
        taken = self.flow(f"{name}.input", np.inf)
        for carrier, share in {device.input: -1, **device.outputs}.items():
            self.supplied[carrier] += share * taken
            assert (abs(share) * taken <= device.max_kw.get(carrier, np.inf) + SLACK).all()

    def storage(self, name, device):
        charge, discharge = self.pair(
            f"{name}.charge", device.max_charge_kw, f"{name}.discharge", device.max_discharge_kw
        )
        level = self.table[f"{name}.energy_kwh"].to_numpy()
        before = np.concatenate([[device.initial_kwh], level[:-1]])
        net_kw = device.charge_efficiency * charge - discharge / device.discharge_efficiency
        expected = (1 - device.loss_per_hour) ** self.dt * before + net_kw * self.dt
        assert_allclose(level, np.maximum(expected, device.min_kwh), atol=SLACK)
        assert level.max() <= device.max_kwh + SLACK
        shortfall = np.maximum(device.min_kwh - expected, 0)
        assert not (shortfall > SLACK)[discharge > SLACK].any()
        self.supplied[device.carrier] += discharge - charge
        self.cost += device.throughput_price * (charge + discharge) * self.dt
        self.cost += 9 * self.plant.penalty_price * shortfall
        self.penalty_kwh += shortfall
        self.penalty_kwh[-1] += abs(level[-1] - device.initial_kwh)

    def base(self, device):
        load = self.plant.devices[device.load]
        return load.carrier, self.series(load.demand_kw)

    def shift(self, name, device):
        carrier, base = self.base(device)
        raised, lowered = self.pair(
            f"{name}.raised", device.up_share * base, f"{name}.lowered", device.down_share * base
        )
        self.demanded[carrier] += raised - lowered
        self.cost += device.price * lowered * self.dt
        daily_kwh = (raised - lowered).reshape(-1, self.day).sum(axis=1) * self.dt
        self.penalty_kwh[self.day - 1 :: self.day] += abs(daily_kwh)

    def rebound(self, name, device):
        carrier, base = self.base(device)
        cut, per_hour = self.flow(f"{name}.cut", device.down_share * base), self.day // 24
        assert (cut[len(cut) - len(device.returns) * per_hour :] <= SLACK).all()
        self.demanded[carrier] -= cut
        for hours, share in enumerate(device.returns, start=1):
            self.demanded[carrier] += share * np.roll(cut, hours * per_hour)
        self.cost += device.price * cut * self.dt

    def balances(self):
        for carrier in {*self.supplied, *self.demanded}:
            has_load = f"{carrier}.unserved_kw" in self.table
            unserved = self.flow(f"{carrier}.unserved", self.demanded[carrier]) if has_load else 0
            surplus = self.flow(f"{carrier}.surplus", np.inf)
            net = self.supplied[carrier] + unserved - surplus - self.demanded[carrier]
            assert_allclose(net, 0, atol=SLACK)
            self.penalty_kwh += (unserved + surplus) * self.dt


def assert_physical(plant, table):
    """Limits hold, carriers balance, and the table's cost and penalty are the true ones."""
    audit = Audit(plant, table)
    for name, device in plant.devices.items():
        getattr(audit, device.type)(name, device)
    audit.balances()
    assert_allclose(table["penalty_kwh"], audit.penalty_kwh, atol=10 * SLACK)
    cost = audit.cost + plant.penalty_price * audit.penalty_kwh
    assert_allclose(table["cost"], cost, atol=100 * SLACK)
