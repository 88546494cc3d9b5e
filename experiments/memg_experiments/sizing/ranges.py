"""The sizes among which the model chooses.

A solver cannot resolve 10 kW within a `max_size` of 1e9. So a range starts at what suits the loads,
and grows when the best size comes near its end.
"""

from collections.abc import Callable, Mapping

import numpy as np

from memg_env import Device, Plant
from memg_env.model.primitives import Flow, Role

Ranges = Mapping[str, tuple[float, float]]  # each device's smallest and largest size
GROWTH = 16
PROBES = 3


def resized(plant: Plant, sizes: Mapping[str, float]) -> Plant:
    def change(name: str, device: Device) -> Device:
        return device.resized(sizes[name]) if name in sizes else device

    return plant.map_devices(change, sizing=None)


def at_largest(plant: Plant, ranges: Ranges) -> Plant:
    return resized(plant, {name: high for name, (_, high) in ranges.items()})


def first_ranges(plant: Plant) -> Ranges:
    assert plant.sizing is not None
    flows = plant.task().network.flows.values()
    series = dict(zip(plant.days.names, np.moveaxis(plant.days.values, 2, 0), strict=True))

    def highest_kw(flow: Flow) -> float:
        is_known = flow.max_kw.symbols <= series.keys()
        return float(np.max(flow.max_kw.evaluate(series))) if is_known else 0.0

    load_kw = sum(highest_kw(flow) for flow in flows if flow.role is Role.DEMAND and flow.fixed)
    ranges = {}
    for name, item in plant.sizing.devices.items():
        size = plant.all_devices[name].size
        # A size is in kW or kWh, unless it multiplies a series.
        scaled_kw = sum(highest_kw(f) for f in flows if f.device == name and f.max_kw.symbols)
        suitable = load_kw * (size / scaled_kw if scaled_kw else 1) or size
        ranges[name] = item.min_size, min(item.max_size, GROWTH * max(suitable, item.min_size))
    return ranges


def widened(plant: Plant, ranges: Ranges, sizes: Mapping[str, float]) -> Ranges:
    """With more room for each size that is in the upper half of its range."""
    far = far_ranges(plant, ranges, GROWTH)
    return {n: far[n] if sizes[n] > high / 2 else (low, high) for n, (low, high) in ranges.items()}


def far_ranges(plant: Plant, ranges: Ranges, times: float = 4 * GROWTH) -> Ranges:
    assert plant.sizing is not None
    items = plant.sizing.devices
    return {n: (low, min(times * high, items[n].max_size)) for n, (low, high) in ranges.items()}


def narrowed_end(
    cost_at: Callable[[float], float], best: float, least_cost: float, end: float, most_cost: float
) -> float:
    """A size from `best` to `end`, beyond which the convex `cost_at` is above `most_cost`.

    This is optimality-based bound tightening, by a few steps of the secant method.
    """
    inner, inner_cost = best, least_cost
    for _ in range(PROBES):
        if end == inner:
            break
        end_cost = cost_at(end)
        if end_cost <= most_cost:
            break
        # The chord crosses `most_cost` before the curve does, and the next secant after it.
        probe = inner + (end - inner) * (most_cost - inner_cost) / (end_cost - inner_cost)
        probe += (end - probe) / 16  # far enough for a slope that is more than rounding
        cost = cost_at(probe)
        if cost >= most_cost:
            end = probe
            continue
        if cost > inner_cost:
            beyond = (probe - inner) * (most_cost - cost) / (cost - inner_cost)
            end = min(end, probe + beyond, key=lambda size: abs(size - best))
        inner, inner_cost = probe, cost
    return end
