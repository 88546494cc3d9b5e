"""What a device can count on in its plant: fuel, demand, other sources, and power to charge."""

from collections.abc import Container
from dataclasses import replace
from operator import add
from typing import NamedTuple

import numpy as np

from memg_env.model.builder import NetworkBuilder
from memg_env.model.expr import ZERO, Expr, is_unlimited
from memg_env.model.primitives import Cap, Flow, Role, Stock
from memg_env.utils.array_types import Floats

ENVELOPE_SLOPES = (0.0, 0.25, 0.5, 0.75, 1.0)
ROUNDING = 1e-6  # of a carrier's demand


class FuelSupply(NamedTuple):
    """The most kW of a carrier that can be had in a step, unless one of the `outages` is on."""

    bought_kw: Expr  # a formula of series
    stored_kw: Expr  # a formula of stocks
    most_stored_kw: float
    outages: Expr  # the sum of those inputs


def fuel_supply(
    builder: NetworkBuilder, carrier: str, needed_kw: float, through: tuple[str, ...] = ()
) -> FuelSupply | None:
    """None if some source always gives `needed_kw`. No route passes a carrier twice."""
    total, firm_kw = FuelSupply(ZERO, ZERO, 0.0, ZERO), 0.0
    for flow in _adjustable(builder, carrier, sign=1):
        share = flow.carriers[carrier].constant or 1.0
        inputs = {c: -s.constant or 1.0 for c, s in flow.carriers.items() if _sign(s) < 0}
        if inputs.keys() & set(through):
            continue
        own = FuelSupply(share * flow.max_kw, ZERO, 0.0, _outages_of(builder, flow))
        if stock := _store_of(builder, flow):
            content = Expr.symbol(stock.name) * stock.retention - stock.minimum
            kw = content * share / -stock.update.coefficient(flow.name).constant
            own = FuelSupply(ZERO, kw, kw.evaluate({stock.name: stock.maximum}), own.outages)
        elif flow.max_kw.symbols & (builder.stocks.keys() | builder.flows.keys()):
            continue
        elif not flow.max_kw.symbols:
            own = own._replace(bought_kw=Expr.of(min(own.bought_kw.constant, 2 * needed_kw)))
        for source, taken in list(inputs.items())[:1]:
            gain = share / taken
            if upstream := fuel_supply(builder, source, needed_kw / gain, (*through, carrier)):
                bought, stored, most, outages = upstream
                own = FuelSupply(gain * bought, gain * stored, gain * most, own.outages + outages)
        firm_kw += 0.0 if own.outages else own.bought_kw.constant
        if firm_kw >= needed_kw:
            return None
        total = FuelSupply._make(map(add, total, own))
    return total


def assured_demand(builder: NetworkBuilder, carrier: str, steps: int) -> list[Expr]:
    """The kW that the carrier will take in each of the next `steps`: the least of these formulas.

    For its loads, that is a lower envelope slope · present load + offset, below which the demand of
    those steps never fell on the training days. Idle stores add their room, spread over the steps.
    """
    rows = builder.sources.training_rows
    present = _load(builder, carrier)
    demand_kw = np.full(len(builder.sources.wall_clock) + steps, np.inf)
    demand_kw[rows] = _demand(builder, carrier, rows, ())
    later_kw = np.min([demand_kw[rows + ahead] for ahead in range(1, steps + 1)], axis=0)
    later_kw = np.where(np.isinf(later_kw), demand_kw[rows], later_kw)
    present_kw = _values(builder, present, rows)
    offsets = {slope: float((later_kw - slope * present_kw).min()) for slope in ENVELOPE_SLOPES}
    slope = max(offsets, key=lambda s: np.maximum(s * present_kw + offsets[s], 0).mean())
    by_power = by_room = slope * present + offsets[slope]
    for flow in _adjustable(builder, carrier, sign=-1):
        stock = _store_of(builder, flow)
        if stock and (stock.target is None or stock.may_exceed) and not flow.max_kw.symbols:
            gain = stock.update.coefficient(flow.name).constant * (steps + 1)
            by_power += flow.max_kw
            by_room += (stock.maximum - Expr.symbol(stock.name)) / gain
    return [kw for kw in (by_power, by_room) if not is_unlimited(kw.constant)]


def uncovered_demand(builder: NetworkBuilder, carrier: str, unit: str, steps: int) -> list[Expr]:
    """The kW that may go unserved in the next `steps` without the flow `unit`: the greatest one.

    The need is an upper envelope slope · present load + offset, above what the loads ever asked
    beyond the prompt sources in those steps of a training day. A source that is out stays out.
    Slow units count as far as they are ready, and stores by their power and by their content.
    There are no formulas if the prompt sources always suffice.
    """
    rows, present = builder.sources.training_rows, _load(builder, carrier)
    slow = {unit, *builder.ready_kw}
    spare_kw, _ = _spare(builder, carrier, rows, (), slow)
    drawn_kw = _drawn(builder, carrier, rows, ())
    present_kw = _values(builder, present, rows)
    ample_kw = 2 * float((present_kw + drawn_kw).max())  # in place of a source without a limit
    others = lost = ZERO
    for flow in _adjustable(builder, carrier, sign=1):
        if flow.name == unit or flow.name in _overruns(builder) or _store_of(builder, flow):
            continue
        share = float(_values(builder, flow.carriers[carrier], rows).min())
        most_kw = share * float(_values(builder, flow.max_kw, rows).max())
        if flow.name in slow:
            others += share * builder.ready_kw[flow.name]
        if outages := _outages_of(builder, flow):
            lost += min(most_kw, ample_kw) * outages
            if most_kw > ample_kw and flow.name not in slow:
                spare_kw = spare_kw.clip(max=ample_kw - present_kw)
    need_kw = np.full(len(builder.sources.wall_clock) + steps, np.nan)
    need_kw[rows] = drawn_kw - spare_kw
    if ample_kw <= 0 or (need_kw[rows].max() <= ROUNDING * ample_kw and not lost):
        return []
    later_kw = np.array([need_kw[rows + ahead] for ahead in range(1, steps + 1)])
    later_kw = np.where(np.isnan(later_kw), need_kw[rows], later_kw)

    def envelope(kw: Floats) -> Expr:
        offsets = {slope: float((kw - slope * present_kw).max()) for slope in ENVELOPE_SLOPES}
        slope = min(offsets, key=lambda s: s * present_kw.mean() + offsets[s])
        return (slope * present + offsets[slope]) if kw.max() > 0 else Expr.of(float(kw.max()))

    by_power = by_content = envelope(later_kw.max(axis=0)) + lost - others
    if not (lost or others):
        by_content = envelope(later_kw.clip(min=0).mean(axis=0))
    for flow in _adjustable(builder, carrier, sign=1):
        if (stock := _store_of(builder, flow)) and not flow.max_kw.symbols:
            kept = max(stock.minimum, float(_values(builder, stock.due, rows).max()))
            content = Expr.symbol(stock.name) * stock.retention ** (steps + 1) - kept
            share = flow.carriers[carrier].constant
            by_power -= share * flow.max_kw
            by_content -= share * content / (-stock.update.coefficient(flow.name).constant * steps)
    formulas = [by_power] if by_power == by_content else [by_power, by_content]
    return [kw for kw in formulas if not is_unlimited(kw.constant)]


def set_lead_time(builder: NetworkBuilder, name: str) -> None:
    """Give a store its `lead_steps`, if the plant may be slower to fill it than it is itself.

    That is the most steps which it took on a training day to fill it from empty to a due level, on
    its share of the power that the loads left; and the lag of the units that supply it.
    """
    stock, rows = builder.stocks[name], builder.sources.training_rows
    gains = {n: gain.constant for n, gain in stock.update.split(builder.flows)[0].items()}
    fill = builder.flows[max(gains, key=gains.__getitem__)]
    if len(fill.carriers) != 1:
        return
    (carrier,), day_steps = fill.carriers, builder.sources.day_rows.shape[1]
    stores = (_store_of(builder, flow) for flow in _adjustable(builder, carrier, sign=-1))
    rivals = sum(bool(store and store.due) for store in stores)
    own_kw = _values(builder, fill.max_kw, rows)
    spare_kw, lag = _spare(builder, carrier, rows, ())
    missing = _values(builder, stock.due, rows) - stock.minimum
    due = np.flatnonzero(missing > 0)

    def steps_needed(kw: Floats) -> int:
        left, steps = missing[due], 0
        while steps < day_steps and (left > 1e-9 * missing[due]).any():
            left = (left - gains[fill.name] * kw[(due - steps) % len(kw)]) / stock.retention
            steps += 1
        return steps

    shared_kw = (spare_kw / max(rivals, 1)).clip(0, own_kw)
    steps = steps_needed(shared_kw)
    is_slowed = any((shared_kw < own_kw)[(due - back) % len(rows)].any() for back in range(steps))
    if lag or is_slowed:
        builder.stocks[name] = replace(stock, lead_steps=min(steps + lag, day_steps))


def _spare(
    builder: NetworkBuilder,
    carrier: str,
    rows: np.ndarray,
    through: tuple[str, ...],
    without: Container[str] = (),
) -> tuple[Floats, int]:
    """In each row, what the sources can give beyond the loads; and the longest lag among them."""
    kw, lag = -_values(builder, _load(builder, carrier), rows), 0
    overruns = _overruns(builder)
    for flow in _adjustable(builder, carrier, sign=1):
        if flow.name in without:
            continue
        inputs = {c: share for c, share in flow.carriers.items() if _sign(share) < 0}
        if flow.name in overruns or _store_of(builder, flow) or inputs.keys() & set(through):
            continue
        most_kw = _values(builder, flow.max_kw, rows)
        for source, share in inputs.items():
            given_kw, _ = _spare(builder, source, rows, (*through, carrier))
            taken = -_values(builder, share, rows)
            most_kw = np.minimum(most_kw, given_kw.clip(min=0) / taken.clip(min=1e-9))
        kw = kw + most_kw * _values(builder, flow.carriers[carrier], rows)
        lag = max(lag, builder.lag_steps.get(flow.device, 0))
    return kw, lag


def _drawn(
    builder: NetworkBuilder, carrier: str, rows: np.ndarray, through: tuple[str, ...]
) -> Floats:
    """In each row, what converters must take of it, for loads that nothing else can serve."""
    kw, through = np.zeros(len(rows)), (*through, carrier)
    for flow in _adjustable(builder, carrier, sign=-1):
        if flow.name in _overruns(builder):
            continue
        needed_kw = np.zeros(len(rows))
        for output, share in flow.carriers.items():
            if _sign(share) > 0 and output not in through:
                spare_kw, _ = _spare(builder, output, rows, (), {flow.name})
                short_kw = _drawn(builder, output, rows, through) - spare_kw
                needed_kw = np.maximum(
                    needed_kw, short_kw / _values(builder, share, rows).clip(min=1e-9)
                )
        needed_kw = np.minimum(needed_kw, _values(builder, flow.max_kw, rows))
        kw = kw - needed_kw * _values(builder, flow.carriers[carrier], rows)
    return kw


def _demand(
    builder: NetworkBuilder, carrier: str, rows: np.ndarray, through: tuple[str, ...]
) -> Floats:
    """In each row, what loads, exports, rooms and the converters to other such users can take."""
    kw = _values(builder, _load(builder, carrier), rows)
    requested = {name: action for action in builder.actions for name in action.flows}
    overruns = _overruns(builder)
    capped = {limit.flow for limit in builder.limits.values() if isinstance(limit, Cap)}
    for flow in _adjustable(builder, carrier, sign=-1):
        outputs = {c: share for c, share in flow.carriers.items() if _sign(share) > 0}
        rests = flow.name in requested and not requested[flow.name].idle
        is_ruled = flow.name in capped or flow.name in overruns or _needs_on(builder, flow)
        if rests or is_ruled or outputs.keys() & set(through):
            continue
        most_kw = _values(builder, flow.max_kw, rows)
        for output, share in outputs.items():
            taken_kw = _demand(builder, output, rows, (*through, carrier))
            most_kw = np.minimum(most_kw, taken_kw / _values(builder, share, rows).clip(min=1e-9))
        kw = kw - most_kw * _values(builder, flow.carriers[carrier], rows)
    return kw


def _load(builder: NetworkBuilder, carrier: str) -> Expr:
    """As far as the inputs tell."""
    fixed = (f for f in builder.flows.values() if f.fixed and carrier in f.carriers)
    parts = (-flow.carriers[carrier] * flow.max_kw for flow in fixed)
    return Expr.sum(part for part in parts if part.symbols <= builder.columns.keys())


def _values(builder: NetworkBuilder, formula: Expr, rows: np.ndarray) -> Floats:
    """0 if the inputs do not tell."""
    values: Floats = np.zeros(len(rows))
    if formula.symbols <= builder.columns.keys():
        values += formula.evaluate({name: builder.columns[name][rows] for name in formula.symbols})
    return values


def _sign(share: Expr) -> float:
    return float(np.sign(sum(share.terms.values())))


def _adjustable(builder: NetworkBuilder, carrier: str, sign: int) -> list[Flow]:
    """The equipment's flows that give (1) or take (−1) the carrier."""
    flows = (f for f in builder.flows.values() if f.role is Role.PLANT and carrier in f.carriers)
    return [f for f in flows if not (f.fixed or f.binary) and _sign(f.carriers[carrier]) == sign]


def _overruns(builder: NetworkBuilder) -> set[str | None]:
    return {action.overrun for action in builder.actions + builder.optional_actions}


def _needs_on(builder: NetworkBuilder, flow: Flow) -> bool:
    return any(other.binary and other.device == flow.device for other in builder.flows.values())


def _store_of(builder: NetworkBuilder, flow: Flow) -> Stock | None:
    for stock in builder.stocks.values():
        is_bounded = stock.has_capacity and stock.minimum >= 0
        if is_bounded and stock.update.coefficient(flow.name).constant:
            is_idle = (flow.name in each.flows and each.idle for each in builder.actions)
            return None if any(is_idle) else stock
    return None


def _outages_of(builder: NetworkBuilder, flow: Flow) -> Expr:
    caps = (e for e in builder.limits.values() if isinstance(e, Cap) and e.flow == flow.name)
    read = {name for cap in caps for name in cap.margin.symbols & builder.inputs.keys()}
    return Expr.sum(Expr.symbol(name) for name in sorted(read) if builder.inputs[name].outages)
