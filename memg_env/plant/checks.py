"""What looks wrong in a plant's series, given the devices that read them."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from memg_env.data.clock import as_seconds, look_like_ends
from memg_env.data.units import Quantity, header_unit, quantity_of
from memg_env.importer.plant_tables import unit_outside_header
from memg_env.importer.quality_checks import CheckedSeries, SeriesRole, check_quality, role_of
from memg_env.importer.values.column import codes_in
from memg_env.importer.values.registers import describe_trend, is_register
from memg_env.model.intervals import Interval, interval_of
from memg_env.model.primitives import Role
from memg_env.parameters.field_types import GrossPrice
from memg_env.parameters.lookup_tables import Curve
from memg_env.plant.plant import Plant
from memg_env.utils.array_types import Floats

ROLE_OF_FIELD: dict[str, SeriesRole] = {
    "demand_kw": "load",
    "available_kw": "other",  # PV if a name says so, but it may be wind or water
    "irradiance": "irradiance",
    "temperature": "air",
    "outside_c": "air",
    "speed": "other",
    **dict.fromkeys(("price", "export_price", "sale_price", "tariff"), "price"),
}
QUANTITY_OF_ROLE: dict[SeriesRole, Quantity] = {
    "price": "price",
    "air": "temperature",
    "irradiance": "irradiance",
}
TOO_LARGE = {"demand_kw": 10, "available_kw": 30}  # times all that the plant can give, or take
TOO_SMALL = {"demand_kw": 100, "available_kw": 300}  # times below the smallest other device


def series_warnings(plant: Plant) -> list[str]:
    """Each column is checked once, in the role that its first device gives it."""
    table = plant.sources().table
    warnings: dict[str, list[str]] = {}
    steady, wall = as_seconds(table.steady_clock), as_seconds(table.wall_clock)
    power_columns = _power_columns(plant)
    others: list[tuple[str, SeriesRole]] = [(column, "other") for column in plant.assembly.columns]
    for column, role in (*_columns_with_roles(plant), *others):
        if column not in warnings and table.has(column):
            series = CheckedSeries(
                column,
                role,
                table.column(column),
                steady,
                wall,
                60 * plant.step_minutes,
                is_filled=np.zeros(len(wall), bool),
                currency=plant.currency or "",
                has_own_zone=table.has_zone,
                in_plant=True,
            )
            written = table.cells.numbers(table.header(column))
            misread = list(_misread(series, written, column in power_columns))
            warnings[column] = misread or check_quality(series)
            if unit := unit_outside_header(table, column):
                warnings[column] = [f"{column}: its file gives it in {unit}; {series.unit(unit)}"]
    found = [warning for each in warnings.values() for warning in each]
    if look_like_ends(wall):
        found.append(
            "The times run from just after midnight to midnight, and are read as starts. "
            "If they mark the ends of their intervals, add 'end' to their column's name."
        )
    return [*found, *_out_of_proportion(plant)]


def assumed_units(plant: Plant) -> Iterator[str]:
    """Only where it matters: in hourly rows, kW and kWh are the same numbers."""
    table = plant.sources().table
    for column in _power_columns(plant) if plant.step_minutes != 60 else ():
        if table.has(column) and not header_unit(table.header(column)):
            yield (
                f"{column}: it names no unit, and is read as kW. If it is kWh in each "
                f"{plant.step_minutes} minutes, head its column '{column} [kWh]'."
            )


def without_effect(plant: Plant) -> Iterator[str]:
    """What the plant states, and can never use."""
    for carrier, peaks in _peaks_kw(plant).items():
        givers = sorted(name for (name, gives), kw in peaks.items() if gives and kw)
        if givers and not any(kw for (_, gives), kw in peaks.items() if not gives):
            yield f"No device takes the {carrier} of {', '.join(givers)}. Is the carrier misspelt?"


def _power_columns(plant: Plant) -> list[str]:
    fields = (device.fields.get(f) for device in plant.all_devices.values() for f in TOO_LARGE)
    return list(dict.fromkeys(value for value in fields if isinstance(value, str)))


def _misread(series: CheckedSeries, written: Floats, is_power: bool) -> Iterator[str]:
    """What `memg import` would not take as it stands, but a plant does."""
    quantity = QUANTITY_OF_ROLE.get(series.role) or quantity_of(series.name)
    for code, rows, verdict in codes_in(written, quantity):
        if verdict == "gap":
            yield (
                f"{series.name}: it is {code:.10g} in {rows.sum():,} row(s), first at "
                f"{series.when(int(rows.argmax()))}, and that counts as a value. "
                f"If it is a code for no value, {series.blank(0)}"
            )
    if is_power and is_register(series.values, series.steady, series.name):
        remedy = series.flag("--cumulative", "yes")
        yield (
            f"{series.name}: it {describe_trend(series.values)}. "
            f"If these are a meter's readings, {remedy}"
        )


def _columns_with_roles(plant: Plant) -> Iterator[tuple[str, SeriesRole]]:
    for name, device in plant.all_devices.items():
        for field, value in device.fields.items():
            if isinstance(value, GrossPrice):  # a base with a scale may be in any unit
                parts = value.parts[value.scale != 1 :]
                yield from ((part, "price") for _, _, part in parts if isinstance(part, str))
            if isinstance(value, str) and field in ROLE_OF_FIELD:
                is_pv = field == "available_kw" and role_of(value, name) == "pv"
                yield value, "pv" if is_pv else ROLE_OF_FIELD[field]
            for each in value.values() if isinstance(value, dict) else [value]:
                if isinstance(each, Curve) and role_of(each.series) == "air":
                    yield each.series, "air"


def _peaks_kw(plant: Plant) -> dict[str, dict[tuple[str, bool], float]]:
    """For each carrier, the most that each device can give (True) and take (False)."""
    network = plant.assembly.as_typed
    series = {**plant.assembly.columns, **network.timetables}
    intervals = {name: Interval.around(values) for name, values in series.items()}
    peaks: dict[str, dict[tuple[str, bool], float]] = defaultdict(lambda: defaultdict(float))
    for flow in network.flows.values():
        for carrier, share in flow.carriers.items() if not flow.is_penalty else ():
            if flow.role is Role.DEMAND and not flow.fixed:
                continue  # a load's response, which grows with the load
            kw = share * flow.max_kw
            if kw.symbols <= intervals.keys():
                bounds = interval_of(kw, intervals)
                peaks[carrier][flow.device, True] += max(bounds.high, 0)
                peaks[carrier][flow.device, False] += max(-bounds.low, 0)
            else:  # it depends on a stock
                peaks[carrier][flow.device, True] = peaks[carrier][flow.device, False] = np.inf
    return peaks


def _out_of_proportion(plant: Plant) -> Iterator[str]:
    devices = plant.all_devices
    for carrier, peaks in _peaks_kw(plant).items():
        for (name, gives), kw in peaks.items():
            field = "available_kw" if gives else "demand_kw"
            if not kw or not isinstance(column := getattr(devices.get(name), field, None), str):
                continue
            others = {key: most for key, most in peaks.items() if key[0] != name and most}
            opposite_kw = sum(most for (_, way), most in others.items() if way != gives)
            smallest_kw = min(others.values(), default=0.0)
            evidence = f"{column}: it takes {name} to {kw:,.4g} kW at most"
            if 0 < TOO_LARGE[field] * opposite_kw < kw:
                yield (
                    f"{evidence}, and all other devices can {'take' if gives else 'give'} "
                    f"{opposite_kw:,.4g} kW of {carrier}. If it is in W, head its column "
                    f"'{column} [W]'; or else change the sizes."
                )
            # A connection alone says nothing, since its limit is often just a large number.
            elif len({key[0] for key in others}) > 1 and TOO_SMALL[field] * kw < smallest_kw:
                yield (
                    f"{evidence}, and the smallest other device for {carrier} has "
                    f"{smallest_kw:,.4g} kW. If it is in MW, head its column "
                    f"'{column} [MW]'; or else change the sizes."
                )
