"""The oracle's optima and times beside PyPSA's, on test days spread over the year.

The argument is the Python of an environment with pypsa. That side sees only the fields of the plant
file and the columns of its series, and uses none of our code.
"""

import argparse
import json
import logging
import statistics
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd

DAYS = 12
AGREEMENT = 1e-6  # relative
COMMITMENT = {
    "min_load_share": 0.5,
    "no_load_kw": 8.0,
    "start_cost": 3.0,
    "min_up_hours": 5,
    "min_down_hours": 4,
}
HIGHS = {"threads": 1, "mip_rel_gap": 1e-8, "mip_abs_gap": 1e-8, "output_flag": False}  # as ours


def hourly(value, day):
    """A field that is a number, a column, or a table of the times at which a price begins."""
    if isinstance(value, dict):
        begun = [max(start for start in value if start <= f"{now:%H:%M}") for now in day.index]
        return pd.Series([value[start] for start in begun], day.index)
    return day[value] if isinstance(value, str) else pd.Series(value, day.index)


def add_supply(network, name, fields, day):
    price = hourly(fields["price"], day)
    network.add(
        "Generator", name, bus=fields["carrier"], p_nom=fields["max_kw"], marginal_cost=price
    )


def add_renewable(network, name, fields, day):
    available = fields.get("scale", 1) * hourly(fields["available_kw"], day)
    network.add("Generator", name, bus=fields["carrier"], p_nom=1, p_max_pu=available)


def add_load(network, name, fields, day):
    demand = fields.get("scale", 1) * hourly(fields["demand_kw"], day)
    network.add("Load", name, bus=fields["carrier"], p_set=demand)


def add_genset(network, name, fields, day):
    """A committable generator, and a burner that `add_curve` ties to it."""
    ((carrier, rating_kw),) = fields["max_kw"].items()
    network.add(
        "Generator",
        name,
        bus=carrier,
        p_nom=rating_kw,
        committable=True,
        p_min_pu=fields["min_load_share"],
        start_up_cost=fields["start_cost"],
        up_time_before=0,
        down_time_before=len(day),
    )
    network.add("Generator", f"{name} fuel", bus=fields["input"], p_nom=10 * rating_kw, sign=-1)


def add_converter(network, name, fields, day):
    if "load_shares" in fields:
        add_genset(network, name, fields, day)
        return
    outputs, ports = fields["outputs"], {}
    for number, (carrier, share) in enumerate(outputs.items(), 1):
        ports |= {f"bus{number}": carrier, f"efficiency{number if number > 1 else ''}": share}
    full_kw = min(kw / outputs[carrier] for carrier, kw in fields["max_kw"].items())
    if "min_load_share" in fields:
        ports |= {
            "committable": True,
            "p_min_pu": fields["min_load_share"],
            "start_up_cost": fields["start_cost"],
            "min_up_time": int(fields["min_up_hours"]),
            "min_down_time": int(fields["min_down_hours"]),
            "up_time_before": 0,
            "down_time_before": len(day),  # it is off, and may start at once
        }
        burner = {"bus": fields["input"], "p_nom": fields["no_load_kw"], "sign": -1}
        network.add("Generator", f"{name} no load", **burner)
    network.add("Link", name, bus0=fields["input"], p_nom=full_kw, **ports)


def add_storage(network, name, fields, day):
    """Its limits and its wear are measured at the carrier, and a link's at its input."""
    size, wear, out = fields["max_kwh"], fields["throughput_price"], fields["discharge_efficiency"]
    lowest, highest = hourly(fields.get("min_kwh", 0.0) / size, day), hourly(1.0, day)
    lowest.iloc[-1] = highest.iloc[-1] = fields["initial_kwh"] / size
    loss = fields.get("loss_per_hour", 0.0)
    network.add("Bus", name)
    network.add(
        "Store",
        name,
        bus=name,
        e_nom=size,
        e_min_pu=lowest,
        e_max_pu=highest,
        e_initial=fields["initial_kwh"] * (1 - loss),  # it spares the first hour
        standing_loss=loss,
    )
    network.add(
        "Link",
        f"{name} charge",
        bus0=fields["carrier"],
        bus1=name,
        p_nom=fields["max_charge_kw"],
        efficiency=fields["charge_efficiency"],
        marginal_cost=wear,
    )
    network.add(
        "Link",
        f"{name} discharge",
        bus0=name,
        bus1=fields["carrier"],
        p_nom=fields["max_discharge_kw"] / out,
        efficiency=out,
        marginal_cost=wear * out,
    )


ADD = {
    "supply": add_supply,
    "renewable": add_renewable,
    "load": add_load,
    "converter": add_converter,
    "storage": add_storage,
    "reserve": lambda *_: None,
}


def of(network, variable, name):
    return network.model[variable].sel(name=name, drop=True)


def add_curve(network, name, fields):
    """The incremental model: a segment may fill only once a binary says that the last is full."""
    model, ((carrier, rating_kw),) = network.model, fields["max_kw"].items()
    power_kw = rating_kw * np.array(fields["load_shares"])
    fuel_kw = power_kw / fields["outputs"][carrier]
    may_fill = of(network, "Generator-status", name)
    power, fuel = power_kw[0] * may_fill, fuel_kw[0] * may_fill
    for k, (more_kw, more_fuel_kw) in enumerate(
        zip(np.diff(power_kw), np.diff(fuel_kw), strict=True)
    ):
        filled = model.add_variables(0, 1, coords=[network.snapshots], name=f"{name} segment {k}")
        model.add_constraints(filled - may_fill <= 0)
        may_fill = model.add_variables(binary=True, coords=[network.snapshots], name=f"{name} {k}")
        model.add_constraints(may_fill - filled <= 0)
        power, fuel = power + more_kw * filled, fuel + more_fuel_kw * filled
    model.add_constraints(of(network, "Generator-p", name) - power == 0)
    model.add_constraints(of(network, "Generator-p", f"{name} fuel") - fuel == 0)


def add_reserve(network, reserve, devices):
    """For an hour, with hourly steps. A store's level after the step lacks what it has given."""
    model, held, required = network.model, 0, 0
    for name, fields in devices.items():
        if fields["type"] == "converter":
            running_kw = network.generators.p_nom[name] * of(network, "Generator-status", name)
            held += running_kw - of(network, "Generator-p", name)
        elif fields["type"] == "storage":
            out, charge = fields["discharge_efficiency"], of(network, "Link-p", f"{name} charge")
            more = model.add_variables(0, coords=[network.snapshots], name=f"{name} reserve")
            given = out * of(network, "Link-p", f"{name} discharge")
            level = of(network, "Store-e", name) - fields["charge_efficiency"] * charge
            model.add_constraints(more + given <= fields["max_discharge_kw"])
            model.add_constraints(out * level - more >= out * fields["min_kwh"])
            held += more + charge
        elif fields["type"] == "renewable":
            held -= reserve["renewable_share"] * of(network, "Generator-p", name)
        elif fields["type"] == "load":
            required += reserve["load_share"] * network.loads_t.p_set[name]
    model.add_constraints(held >= required.to_xarray())


def add_rules(network, devices):
    """No-load fuel, curves, the reserve, and that a store never both charges and discharges."""
    model, full_kw = network.model, network.links.p_nom
    for name, fields in devices.items():
        if "load_shares" in fields:
            add_curve(network, name, fields)
        if fields["type"] == "reserve":
            add_reserve(network, fields, devices)
        if "no_load_kw" in fields:
            burnt = of(network, "Generator-p", f"{name} no load")
            model.add_constraints(
                burnt - fields["no_load_kw"] * of(network, "Link-status", name) == 0
            )
        if fields["type"] == "storage":
            into, out = f"{name} charge", f"{name} discharge"
            charges = model.add_variables(binary=True, coords=[network.snapshots], name=into)
            model.add_constraints(of(network, "Link-p", into) - full_kw[into] * charges <= 0)
            model.add_constraints(
                of(network, "Link-p", out) + full_kw[out] * charges <= full_kw[out]
            )


def solve_in_pypsa(devices, day):
    """The cost, the seconds in all, and those within HiGHS. It has no penalties to fall back on."""
    import pypsa

    started = time.perf_counter()
    network = pypsa.Network()
    network.set_snapshots(day.index)
    carriers = {each.get("carrier") or each["input"] for each in devices.values()}
    network.add("Bus", sorted(carriers))
    for name, fields in devices.items():
        ADD[fields["type"]](network, name, fields, day)
    _, condition = network.optimize(
        extra_functionality=lambda network, _: add_rules(network, devices),
        solver_name="highs",
        solver_options=HIGHS,
        io_api="direct",
        include_objective_constant=False,
    )
    if condition != "optimal":
        sys.exit(f"PyPSA ended with {condition} on {day.index[0]}")
    return network.objective, time.perf_counter() - started, network.model.solver_model.getRunTime()


def theirs(request):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", FutureWarning)
    days = [pd.DataFrame(day["columns"], pd.to_datetime(day["time"])) for day in request["days"]]
    return [solve_in_pypsa(request["devices"], day) for day in days]


def compare(title, plant, python):
    """Prints both sides, and returns the largest relative difference."""
    from memg_baselines import Oracle
    from memg_env.parameters.field_types import as_table

    episodes = plant.episodes("test")
    columns = pd.read_csv(plant.series, nrows=0).columns.intersection(episodes[0].columns)
    chosen = np.linspace(0, len(episodes), DAYS, endpoint=False).astype(int).tolist()
    days = [episodes[number][columns] for number in chosen]
    request = {
        "devices": as_table(plant.devices),
        "days": [{"time": list(map(str, d.index)), "columns": d.to_dict("list")} for d in days],
    }
    command = [python, __file__, "--theirs"]
    printed = subprocess.check_output(command, input=json.dumps(request), text=True)
    their_costs, their_s, their_highs_s = zip(*json.loads(printed.splitlines()[-1]), strict=True)
    oracle, our_costs, our_s = Oracle(plant), [], []
    for number in chosen:
        started = time.perf_counter()
        our_costs.append(oracle.solve(number, "test").cost)
        our_s.append(time.perf_counter() - started)
    print(f"{title}\n{'day':<10} {'oracle':>12} {'PyPSA':>12}")
    for day, our_cost, their_cost in zip(days, our_costs, their_costs, strict=True):
        print(f"{day.index[len(day) // 2]:%Y-%m-%d} {our_cost:12.6f} {their_cost:12.6f}")
    difference = np.abs(np.divide(our_costs, their_costs) - 1).max()
    our_ms, their_ms, highs_ms = (
        1e3 * statistics.median(seconds) for seconds in (our_s, their_s, their_highs_s)
    )
    print(f"largest relative difference: {difference:.0e}")
    print(
        f"oracle: {our_ms:.0f} ms for the median day; the first, which builds its model,", end=" "
    )
    print(f"{1e3 * our_s[0]:.0f} ms")
    print(f"PyPSA: {their_ms:.0f} ms for the median day; within HiGHS, {highs_ms:.0f} ms\n")
    return difference


def main(python, names):
    from memg_env import load_plant

    plain = load_plant("building").without_response()
    chp = plain.devices["chp"].replace(**COMMITMENT)
    island = load_plant("island")
    battery = island.devices["battery"].replace(end="exact")
    plants = {
        "building": plain,
        "committed": plain.replace(devices=plain.devices | {"chp": chp}),
        "island": island.replace(episode_days=1, devices=island.devices | {"battery": battery}),
    }
    if max(compare(name, plants[name], python) for name in names or plants) > AGREEMENT:
        sys.exit("The optima differ.")


if __name__ == "__main__":
    if sys.argv[1:] == ["--theirs"]:
        print(json.dumps(theirs(json.load(sys.stdin))))
    else:
        parser = argparse.ArgumentParser(description=__doc__)
        parser.add_argument("python")
        parser.add_argument(
            "names", nargs="*", help="building, committed or island; by default all"
        )
        main(**vars(parser.parse_args()))
