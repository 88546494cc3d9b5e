"""Small plants of several hubs."""

from memg_env import Emissions, Hub, Load, Plant, Renewable, Supply
from plants import frame


def village(buses=(2, 3), **fields):
    """The farm has 30 kW of PV to spare, and the shop needs 50 kW."""
    grid = Supply(carrier="electricity", price=1, max_kw=99)
    farm = {"grid": grid, "pv": Renewable(carrier="electricity", available_kw=30)}
    shop = {
        "grid": grid,
        "load": Load(carrier="electricity", demand_kw=50),
        "co2": Emissions(price=0, kg_per_kwh={"grid": 0.5}),
    }
    hubs = {
        "farm": Hub(devices=farm, bus=buses[0]),
        "shop": Hub(devices=shop, bus=buses[1], power_factor=0.8),
    }
    return Plant(series=frame(), penalty_price=100, hubs=hubs, **fields)


def lowest_ac_pu(feeder, draws):
    """A backward/forward sweep, for lines that are listed from the substation outwards."""
    kva = dict.fromkeys(feeder.buses, 0j) | draws
    for load in feeder.loads:
        kva[load.bus] += feeder.load_share * complex(load.kw, load.kvar)
    pu = dict.fromkeys(feeder.buses, complex(feeder.substation_pu))
    for _ in range(20):
        current = {bus: (kva[bus] / pu[bus]).conjugate() for bus in kva}
        for line in reversed(feeder.lines):
            current[line.buses[0]] += current[line.buses[1]]
        for line in feeder.lines:
            near, far = line.buses
            pu[far] = pu[near] - complex(line.r_ohm, line.x_ohm) * current[far] / 1e3 / feeder.kv**2
    return min(map(abs, pu.values()))


def reordered(plant):
    return plant.replace(hubs=dict(reversed(plant.hubs.items())))
