"""Turning a network's equations into the kernel's arrays.

Every column and row of the step's LP is measured in kW, so that one tolerance suits them all. An
on/off decision then counts as the power that it switches. Its coefficients stay near 1 whether the
unit has 5 kW or 500 MW, and the LP of a larger plant is the same LP with larger bounds.
"""

from collections.abc import Container, Iterable, Mapping
from typing import Literal

import numpy as np

from memg_env.kernel.arrays import ACTION, CAP, STOCK, Program, State
from memg_env.kernel.branch import Search, new_search
from memg_env.kernel.dispatch import PRECEDENCE
from memg_env.kernel.linear_program import ACTION_ROUNDING, Records, new_program
from memg_env.model.expr import ZERO, Expr
from memg_env.model.hub_order import in_name_order, name_rank
from memg_env.model.network import Network
from memg_env.model.penalties import (
    covered_demand,
    covered_flows,
    expects_shortage,
    miss_prices,
    penalty_range,
)
from memg_env.model.primitives import Action, Cap, Equation, Excess, Flow, Implied, Role
from memg_env.simulator.idle_rules import IdleRules, load_limits
from memg_env.simulator.slots import Formulas, SlotArray, slot
from memg_env.simulator.viable_bounds import find_reservoir
from memg_env.utils.array_types import Floats

Row = tuple[dict[str, Expr], Expr]  # each column's coefficient, and the terms without a column

NEAR = 10.0  # a flow that only keeps accounts stays in its own unit, if that is this near to a kW
VAST_PENALTY = 100.0  # times the largest flow: more than a penalty adds to a limit's margin
# Of a request's bonus: above rounding, and far below any price that matters.
RELUCTANCE, LEAST_RELUCTANCE = 1e-9, 1e-11


def _limits(network: Network) -> dict[str, Expr]:
    """The margins that may not be negative.

    Unserved load is usually capped by a bound, which is cheaper than a row. That assumes that each
    request to lower demand can be met, so it takes a row where a limit might prevent that.
    """
    caps = _request_caps(network)
    rows = {n: e for n, e in network.limits.items() if n not in caps}
    rows = {name: each for name, each in rows.items() if not isinstance(each, Excess | Implied)}
    limits = {name: limit.margin + limit.rounding for name, limit in rows.items()}
    limited = {symbol for margin in limits.values() for symbol in margin.symbols}
    for name, flow in network.flows.items():
        if flow.role is Role.UNSERVED:
            demand = covered_demand(network, flow)
            if any(not network.flows[n].fixed for n in demand.symbols & limited & {*network.flows}):
                limits[name] = demand - Expr.symbol(name)
    return limits


def _kernel_order(network: Network) -> tuple[list[Flow], list[Flow]]:
    """The LP's columns, which end in one for each row as the cold basis; and the other flows."""
    flows = network.flows.values()
    given = {flow.name for flow in flows if flow.fixed} | network.excesses.keys()
    columns = sorted(
        (flow for flow in flows if flow.name not in given),
        key=lambda flow: (flow.is_penalty, flow.role is Role.SURPLUS),
    )
    slacks = [Flow(slot("slack", name), {}, ZERO) for name in _limits(network)]
    return columns + slacks, [flow for flow in flows if flow.name in given]


def recorded_names(network: Network) -> list[str]:
    columns, fixed = _kernel_order(network)
    return [*(flow.name for flow in columns + fixed), *network.stocks]


def new_state(
    network: Network,
    count: int,
    record: bool | Literal["latest"],
    own_forecasts: int = 0,
    steps: int | None = None,
) -> State:
    steps, rows = steps or network.episode_steps, len(network.carriers) + len(_limits(network))
    recorded_steps = 1 if record == "latest" else steps if record else 0
    return State(
        random=np.zeros(count, np.uint64),
        episode=np.zeros(count, np.int64),
        sampled=np.zeros(count, np.bool_),
        inputs=np.zeros((count, steps, len(network.series_names) + own_forecasts)),
        start=np.tile(np.array([*network.initial_levels.values()], float), (count, 1)),
        stocks=np.zeros((count, len(network.stocks))),
        lent=np.zeros((count, len(network.actions + network.optional_actions) + 1)),
        anomaly_sums=np.zeros((count, len(network.measured))),
        basis=np.zeros((count, rows), np.uint32),
        inverse=np.zeros((count, rows, rows)),
        actions=np.zeros((count, len(network.actions))),
        outcome=np.zeros((2, count)),
        record=np.zeros((count, recorded_steps, len(recorded_names(network)))),
    )


def build_program(network: Network) -> Program:
    columns, fixed = _kernel_order(network)
    column_of = {flow.name: index for index, flow in enumerate(columns)}
    names = [flow.name for flow in columns + fixed]
    limits = _limits(network)
    units = _column_units(network, [*network.balances.values(), *limits.values()], column_of)
    balances = (_in_units(balance, units) for balance in network.balances.values())
    margins = (
        _normalised(network, _in_units(margin, units), column_of) - Expr.symbol(slot("slack", name))
        for name, margin in limits.items()
    )
    rows = [row.split(column_of) for row in (*balances, *margins)]
    entries = {
        (row, name): share for row, (shares, _) in enumerate(rows) for name, share in shares.items()
    }
    prices, standing_cost = _in_units(Expr.sum(network.costs.values()), units).split(set(names))
    idle_bounds = dict(_idle_bounds(network, units)) | load_limits(network)
    caps = _cap_formulas(network, units)
    space = SlotArray(
        inputs=network.series_names,
        stocks=list(network.stocks),
        flows=names,
        lower=[slot("lower", flow.name) for flow in columns],
        upper=[slot("upper", flow.name) for flow in columns],
        prices=[*(slot("price", name) for name in names), slot("standing")],
        rhs=[slot("rhs", row) for row in range(len(rows))],
        entries=[slot(*entry) for entry in entries],
        next_stocks=[slot("next", name) for name in network.stocks],
        idle_bounds=list(idle_bounds),
        caps=list(caps),
    )
    requested = {name for action in network.actions for name in action.flows}
    penalty_end = len(columns) - len(limits)
    max_kw = {flow.name: flow.max_kw * units.get(flow.name, 1) for flow in columns[:penalty_end]}
    uppers = {name: (slot("upper", name), most) for name, most in max_kw.items()}
    size_kw = network.largest_kw
    most_kw = max_kw | {f.name: Expr.of(VAST_PENALTY * size_kw) for f in columns if f.is_penalty}
    varying_entries = space.fill_constants(
        (slot(*entry), share) for entry, share in entries.items()
    )
    before = [
        *space.fill_constants((flow.name, flow.max_kw) for flow in fixed if flow.fixed),
        *space.fill_constants(upper for name, upper in uppers.items() if name not in requested),
        *(upper for name, upper in uppers.items() if name in requested),  # requests overwrite these
        *space.fill_constants((slot("price", name), price) for name, price in prices.items()),
        *space.fill_constants([(slot("standing"), standing_cost)]),
        *space.fill_constants((slot("rhs", row), -rest) for row, (_, rest) in enumerate(rows)),
        *varying_entries,
        *space.fill_constants([*idle_bounds.items(), *caps.items()]),
        *space.fill_constants(
            (slot("upper", slot("slack", name)), _largest_margin(most_kw, row) + size_kw / 100)
            for name, row in zip(limits, rows[len(network.carriers) :], strict=True)
            if not isinstance(network.limits.get(name), Equation)  # its slack stays 0
        ),
    ]
    lp = new_program(
        entry_row=np.array([row for row, _ in entries]),
        entry_column=np.array([column_of[name] for _, name in entries]),
        entry_value=space.views["entries"],
        rhs=space.views["rhs"],
        lower=space.views["lower"],
        upper=space.views["upper"],
        x=space.views["flows"][: len(columns)],
        largest_kw=size_kw,
    )
    lp.rows["tolerance"] += ACTION_ROUNDING * _carried_over(network, [rest for _, rest in rows])
    search, may_open = _search(network, column_of, units), _starting_nothing(network)
    bonus_shares = search.columns["request"] * _precedence(network, columns)
    bonus_shares -= reluctance(network, list(column_of), by_name=True)
    every_action = network.actions + network.optional_actions
    idle_rules = IdleRules(network, column_of, units, space, bonus_shares)
    return Program(
        work=space.work,
        inputs=space.views["inputs"],
        stocks=space.views["stocks"],
        flows=space.views["flows"],
        prices=space.views["prices"],
        next_stocks=space.views["next_stocks"],
        before=space.compile(before),
        unserved_caps=space.compile(_unserved_caps(network, limits, units)),
        updates=space.compile((slot("next", name), s.update) for name, s in network.stocks.items()),
        actions=np.array(
            [
                (
                    *_action_rule(network, a, column_of, units, may_open),
                    space.position(slot("idle", a.name)),
                    _soft_terminal_price(network, a),
                    0.0,
                    0.0,
                    space.position(slot("least", a.name)),
                    False,
                    *idle_rules.of(a),
                )
                for a in network.actions
            ],
            ACTION,
        ),
        caps=_cap_rules(network, column_of, space),
        excesses=space.compile((n, _in_units(e, units)) for n, e in network.excesses.items()),
        stock_rules=_stock_rules(network),
        bonus_shares=bonus_shares,
        priced=np.flatnonzero([name in prices for name in names]).astype(np.uint32),
        rescaled=np.array([column_of[name] for name in units], np.uint32),
        remembered=np.array([column_of[name] for name in _remembered(network)], np.uint32),
        near_miss_kw=10 * ACTION_ROUNDING * network.largest_request_kw,
        earlier_solve=np.zeros((3, len(columns))),
        lp=lp,
        search=search,
        plain_columns=penalty_end - sum(flow.is_penalty for flow in columns),
        penalty_end=penalty_end,
        constant_matrix=not varying_entries,
        has_inertia=any(a.overrun or network.lead_steps(a) for a in every_action),
        penalty_price=min(penalty_range(network)),
        step_hours=network.step_hours,
    )


def _column_units(
    network: Network, rows: Iterable[Expr], columns: Container[str]
) -> dict[str, float]:
    """How many kW one of its own units counts as, for each column that is not a power."""
    units: dict[str, float] = {}
    for row in rows:
        sizes = {name: network.magnitude_of(share) for name, share in row.split(columns)[0].items()}
        powers = {n for n in sizes if network.flows[n].carriers and not network.flows[n].binary}
        for name in sizes.keys() - powers if powers else ():
            unit = sizes[name] / max(sizes[power] for power in powers)
            units[name] = max(units.get(name, 0.0), unit)
    binaries = [name for name, flow in network.flows.items() if flow.binary]
    units = {n: unit for n, unit in units.items() if n in binaries or not 1 / NEAR < unit < NEAR}
    return dict.fromkeys(binaries, network.largest_kw) | units


def _in_units(formula: Expr, units: Mapping[str, float]) -> Expr:
    """The same formula, for columns that are counted in kW."""
    terms = dict(formula.terms)
    for factors in terms:
        for factor in factors:
            terms[factors] /= units.get(factor, 1.0)
    return Expr(terms)


def _normalised(network: Network, margin: Expr, columns: Container[str]) -> Expr:
    """The same condition, with 1 as its largest coefficient."""
    shares, _ = margin.split(columns)
    return margin / max(map(network.magnitude_of, shares.values()), default=1.0)


def _request_caps(network: Network) -> dict[str, Cap]:
    """The limits that need no row of the LP. A cap on a flow that is not requested needs one."""
    requested = {name for action in network.actions for name in action.flows}
    limits = network.limits.items()
    return {n: each for n, each in limits if isinstance(each, Cap) and each.flow in requested}


def _cap_formulas(network: Network, units: Mapping[str, float]) -> dict[str, Expr]:
    formulas = {}
    for name, cap in _request_caps(network).items():
        formulas[slot("cap", name)] = (cap.margin + Expr.symbol(cap.flow)) * units.get(cap.flow, 1)
        if cap.laxity_hours is not None:
            formulas[slot("laxity_hours", name)] = cap.laxity_hours
    return formulas


def _cap_rules(network: Network, column_of: Mapping[str, int], space: SlotArray) -> Records:
    rules = [
        (column_of[cap.flow], *(space.position(slot(kind, n)) for kind in ("cap", "laxity_hours")))
        for n, cap in _request_caps(network).items()
    ]
    return np.array(rules, CAP)


def _largest_margin(max_kw: Mapping[str, Expr], row: Row) -> Expr:
    """A bound on a limit's slack, which the simplex needs for every column."""
    shares, rest = row
    helpful = (
        Expr({factors: scale for factors, scale in share.terms.items() if scale > 0})
        * (max_kw[name] if not share.symbols else Expr.symbol(slot("upper", name)))
        for name, share in shares.items()
        if name in max_kw
    )
    return Expr.sum([rest, *helpful])


def _carried_over(network: Network, formulas: list[Expr]) -> Floats:
    """For each, the size of its terms that follow from earlier actions, and hold their rounding."""
    inexact = network.stocks.keys() - network.counts
    inexact |= {n for n, f in network.flows.items() if f.fixed and f.max_kw.symbols & inexact}
    return np.array([network.magnitude_of(each - each.split(inexact)[1]) for each in formulas])


def _unserved_caps(
    network: Network, limits: dict[str, Expr], units: Mapping[str, float]
) -> Formulas:
    """The least that each demand can be: lowered as requested, and raised only as is forced."""
    for unserved in network.flows.values():
        if unserved.role is Role.UNSERVED and unserved.name not in limits:
            (carrier,) = unserved.carriers
            given = (
                flow.carriers[carrier] * _at_least_demand(flow, carrier) / units.get(flow.name, 1)
                for flow in covered_flows(network, unserved)
            )
            yield slot("upper", unserved.name), -Expr.sum(given)


def _at_least_demand(flow: Flow, carrier: str) -> Expr:
    bound = "upper" if flow.carriers[carrier].constant > 0 else "lower"
    return Expr.symbol(flow.name if flow.fixed else slot(bound, flow.name))


def _idle_bounds(network: Network, units: Mapping[str, float]) -> Formulas:
    for action in network.actions:
        if any(action.least_kw):
            yield slot("least", action.name), action.least_kw[0]
            yield slot("least", action.name, "negative"), action.least_kw[1]
        if action.idle:
            at_least, at_most = action.idle
            yield slot("idle", action.name), at_least * units.get(action.positive, 1)
            yield slot("idle", action.name, "most"), at_most * units.get(action.flows[-1], 1)


def _remembered(network: Network) -> list[str]:
    requested = (
        network.flows[name]
        for action in network.actions
        for name in (*action.flows, action.overrun)
        if name
    )
    is_remembered = {f.name: network.is_remembered(f.name) for f in requested if not f.binary}
    # Insisting on them helps only if some other request can give way.
    return [] if all(is_remembered.values()) else list(filter(is_remembered.get, is_remembered))


def _precedence(network: Network, columns: list[Flow]) -> Floats:
    """Where supply runs short, stores that owe a level fill first, in the order of the plant."""
    owing = [stock for stock in in_name_order(network).stocks.values() if stock.due]
    ranks = {
        name: rank
        for rank, stock in enumerate(reversed(owing), start=1)
        for name, gain in stock.update.split(network.flows)[0].items()
        if gain.constant > 0
    }
    return np.array([1 + PRECEDENCE * ranks.get(flow.name, 0) for flow in columns])


def reluctance(network: Network, columns: list[str], by_name: bool = False) -> Floats:
    """The share of a request's bonus that breaks each column's ties; `by_name`, also those of hubs.

    The bonus follows the dearest price, which with a peak charge is far above any energy's.
    """
    flows = [network.flows.get(name) or Flow(name, {}, ZERO) for name in columns]
    prices, _ = Expr.sum(network.costs.values()).split(network.flows)
    powers = [flow for flow in flows if not flow.is_penalty and not flow.binary]
    sizes = [(network.magnitude_of(prices.get(f.name, ZERO)), f.carriers) for f in powers]
    dearest = max((size for size, _ in sizes), default=0.0) or 1.0
    for_energy = max((size for size, carriers in sizes if carriers), default=0.0)
    share = max(RELUCTANCE * for_energy / dearest, LEAST_RELUCTANCE)
    weights = np.array([flow.reluctant for flow in flows], float)
    if by_name and network.hubs:
        for index, flow in enumerate(flows):
            if flow.carriers or flow.reluctant:
                weights[index] += name_rank(network, flow.name) * (1.0 if flow.binary else 0.1)
    # An on/off decision that costs nothing only holds a flow to its minimum. Left as high as that
    # allows, it is whole in the LP unless the flow is below the minimum, which spares branching.
    bound = prices.keys() | network.stocks_reading.keys()
    is_free = [by_name and f.binary and not f.carriers and f.name not in bound for f in flows]
    weights[is_free] *= -1
    return weights * [LEAST_RELUCTANCE if flow.binary else share for flow in flows]


def _starting_nothing(network: Network) -> set[str]:
    """The plant's flows of which a trace can run without an on/off decision or a stock's memory."""
    binaries = {name for name, flow in network.flows.items() if flow.binary}
    conditions = (limit.margin.symbols for limit in network.limits.values())
    decided = binaries.union(*(symbols for symbols in conditions if symbols & binaries))
    decided = decided.union(*_open_switches(network))
    flows = (f for f in network.flows.values() if f.carriers and f.role is Role.PLANT)
    return {f.name for f in flows if f.name not in decided and not network.is_remembered(f.name)}


def _open_switches(network: Network) -> list[tuple[str, str]]:
    """Those that no action decides."""
    decided = {frozenset(action.flows) for action in network.actions}
    pairs = ((switch.first, switch.second) for switch in network.switches)
    return [pair for pair in pairs if frozenset(pair) not in decided]


def _action_rule(
    network: Network,
    action: Action,
    column_of: dict[str, int],
    units: Mapping[str, float],
    may_open: set[str],
) -> tuple[float, ...]:
    columns = column_of[action.positive], column_of[action.flows[-1]]
    kinds = action.negative is not None, network.flows[action.positive].binary
    is_stored = network.is_remembered(action.positive)
    others_kw = network.largest_stored_request_kw if is_stored else network.largest_request_kw
    typical_kw = max(others_kw / 5, *(network.magnitudes[name] for name in action.flows))
    if (reservoir := find_reservoir(network, action)) is None:
        rounding = typical_kw, 0.0, action.positive in may_open
        return (*columns, *kinds, False, 0, 0.0, 0.0, 0.0, *rounding)
    stock, fill_gain, drain_gain, _ = reservoir
    position = list(network.stocks).index(stock.name)
    fill_unit, drain_unit = (units.get(name, 1.0) for name in action.flows)
    gains = fill_gain / fill_unit, drain_gain / drain_unit
    rounding = typical_kw, 2 * ACTION_ROUNDING * network.magnitudes[stock.name], False
    return (*columns, *kinds, bool(stock.corridor), position, stock.retention, *gains, *rounding)


def _soft_terminal_price(network: Network, action: Action) -> float:
    """A little less than a kWh off its store's target costs, after a day's loss; 0 for never."""
    reservoir = find_reservoir(network, action) if expects_shortage(network) else None
    if reservoir is None or network.flows[action.positive].role is Role.DEMAND:
        return 0.0
    return 0.999 * network.penalty_price * reservoir.stock.retention**network.day_steps


def _stock_rules(network: Network) -> Records:
    prices, (lowest, _) = miss_prices(network), penalty_range(network)
    places = {name: index for index, name in enumerate(network.series_names)}
    rules = [
        (
            s.minimum,
            s.maximum,
            s.target or 0.0,
            network.negligible(s),
            prices[s.name] - lowest,
            sum(s.due.terms.values()),
            max(map(network.series_names.index, s.due.symbols), default=0),
            *(places.get(name, 0) for name in s.end_prices or ("", "")),
            s.end_prices is not None,
            s.target is not None,
            s.may_exceed,
            s.daily,
        )
        for s in network.stocks.values()
    ]
    return np.array(rules, STOCK)


def _search(network: Network, column_of: dict[str, int], units: Mapping[str, float]) -> Search:
    pairs = _open_switches(network)
    pairs += [(name, name) for name, flow in network.flows.items() if flow.binary]
    if network.hubs:  # of equal branches, the first one stays
        pairs.sort(key=lambda pair: (pair[0] == pair[1], pair))
    # Which units run matters more than where they are on their curves, so it is decided first.
    pairs.sort(key=lambda pair: network.tied.issuperset(pair) and pair[0] != pair[1])
    requests = {name: 1.0 for action in network.actions for name in action.flows}
    requests |= {action.overrun: -1.0 for action in network.actions if action.overrun}
    search = new_search(
        [(column_of[first], column_of[second]) for first, second in pairs],
        np.array([units.get(name, 1.0) for name in column_of]),
        np.array([requests.get(name, 0.0) for name in column_of]),
    )
    for name in network.tied & column_of.keys():  # such a unit is tried running first
        search.columns[column_of[name]]["on_branch"] = not network.flows[name].reluctant
    filling = (network.flows[a.positive] for a in network.actions if find_reservoir(network, a))
    stores = {flow.device for flow in filling if not flow.binary}
    for name, flow in network.flows.items():
        if flow.is_peak or (flow.binary and flow.device not in stores):
            search.columns[column_of[name]]["is_kept"] = True
    return search
