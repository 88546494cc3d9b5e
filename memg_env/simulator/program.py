"""Turning a network's equations into the kernel's formulas."""

from collections.abc import Iterable, Sequence

import numpy as np

from memg_env.kernel.arrays import ACTION, STOCK, TERM, Program, Records
from memg_env.kernel.branch import Search
from memg_env.kernel.simplex import Floats, new_program
from memg_env.model.expr import ZERO, Expr
from memg_env.model.network import SHORTFALL_PENALTIES, Network
from memg_env.model.primitives import Action, Flow, Role
from memg_env.simulator.reach import find_reservoir

Formulas = Iterable[tuple[str, Expr]]


def kernel_order(network: Network) -> list[Flow]:
    """The flows as the kernel holds them: plain, unserved, surplus (the cold basis), fixed."""
    rank = {Role.UNSERVED: 1, Role.SURPLUS: 2}
    return sorted(network.flows.values(), key=lambda f: 3 if f.fixed else rank.get(f.role, 0))


class _Workspace:
    """One array of named slots, handed out in groups."""

    def __init__(self, **groups: Sequence[str]) -> None:
        self._slot: dict[str, int] = {}
        self.work = np.zeros(1 + sum(len(names) for names in groups.values()))
        self.work[0] = 1.0
        self.views: dict[str, Floats] = {}
        for group, names in groups.items():
            start = 1 + len(self._slot)
            self.views[group] = self.work[start : start + len(names)]
            self._slot.update({name: start + offset for offset, name in enumerate(names)})

    def compile(self, formulas: Formulas) -> Records:
        terms = []
        for name, formula in formulas:
            for index, (factors, scale) in enumerate((formula.terms or {(): 0.0}).items()):
                if len(factors) > 2:
                    raise ValueError(f"a term may multiply two symbols at most, not {factors}")
                a, b = [*(self._slot[factor] for factor in factors), 0, 0][:2]
                terms.append((self._slot[name], a, b, index > 0, scale))
        return np.array(terms, TERM)

    def fill_constants(self, formulas: Formulas) -> list[tuple[str, Expr]]:
        """Write the formulas that never change, and return the others."""
        varying = []
        for name, formula in formulas:
            if formula.symbols:
                varying.append((name, formula))
            else:
                self.work[self._slot[name]] = formula.constant
        return varying


def build_program(network: Network) -> Program:
    flows = kernel_order(network)
    columns = [flow for flow in flows if not flow.fixed]
    fixed = flows[len(columns) :]
    column_of = {flow.name: index for index, flow in enumerate(columns)}
    row_of = {carrier: index for index, carrier in enumerate(network.carriers)}
    entries = sorted(
        ((flow, carrier) for flow in columns for carrier in flow.carriers),
        key=lambda entry: row_of[entry[1]],
    )
    requested = {name for action in network.actions for name in action.flows}
    space = _Workspace(
        inputs=[*network.inputs, *network.timetables],
        stocks=list(network.stocks),
        flows=[flow.name for flow in flows],
        upper=[_upper(flow) for flow in columns],
        prices=[_price(flow) for flow in flows],
        rhs=[_rhs(carrier) for carrier in network.carriers],
        entries=[_entry(flow, carrier) for flow, carrier in entries],
        next_stocks=[_next(name) for name in network.stocks],
    )
    varying_entries = space.fill_constants((_entry(f, c), f.carriers[c]) for f, c in entries)
    before = [
        *space.fill_constants((flow.name, flow.max_kw) for flow in fixed),
        *space.fill_constants((_upper(f), f.max_kw) for f in columns if f.name not in requested),
        *((_upper(f), f.max_kw) for f in columns if f.name in requested),  # requests overwrite them
        *space.fill_constants((_price(flow), flow.price) for flow in flows),
        *space.fill_constants((_rhs(c), _taken_by(fixed, c)) for c in network.carriers),
        *varying_entries,
    ]
    lp = new_program(
        entry_row=np.array([row_of[carrier] for _, carrier in entries]),
        entry_column=np.array([column_of[flow.name] for flow, _ in entries]),
        entry_value=space.views["entries"],
        rhs=space.views["rhs"],
        upper=space.views["upper"],
        x=space.views["flows"][: len(columns)],
    )
    return Program(
        work=space.work,
        inputs=space.views["inputs"],
        stocks=space.views["stocks"],
        flows=space.views["flows"],
        prices=space.views["prices"],
        next_stocks=space.views["next_stocks"],
        before=space.compile(before),
        unserved_caps=space.compile(_unserved_caps(network)),
        updates=space.compile((_next(name), s.update) for name, s in network.stocks.items()),
        actions=np.array([_action_rule(network, a, column_of) for a in network.actions], ACTION),
        stock_rules=_stock_rules(network),
        requested=np.array([flow.name in requested for flow in columns], float),
        lp=lp,
        search=_search(network, column_of),
        plain_columns=sum(not flow.is_penalty for flow in columns),
        constant_matrix=not varying_entries,
        penalty_price=network.penalty_price,
        step_hours=network.step_hours,
    )


def _taken_by(flows: Iterable[Flow], carrier: str) -> Expr:
    return -sum(
        (f.carriers[carrier] * Expr.symbol(f.name) for f in flows if carrier in f.carriers), ZERO
    )


def _unserved_caps(network: Network) -> Formulas:
    """The least that each demand can be: with every request to lower it met, and none to raise."""
    for unserved in network.flows.values():
        if unserved.role is Role.UNSERVED:
            (carrier,) = unserved.carriers
            demand = network.demand_flows(carrier)
            cap = _taken_by((flow for flow in demand if flow.fixed), carrier)
            for flow in demand:
                if not flow.fixed and flow.carriers[carrier].constant > 0:
                    cap -= flow.carriers[carrier] * Expr.symbol(_upper(flow))
            yield _upper(unserved), cap


def _action_rule(network: Network, action: Action, column_of: dict[str, int]) -> tuple[float, ...]:
    columns = (column_of[action.positive], column_of[action.flows[-1]], action.negative is not None)
    if (reservoir := find_reservoir(network, action)) is None:
        return (*columns, 0, 0.0, 0.0, 0.0)
    stock = list(network.stocks).index(reservoir.stock.name)
    return (*columns, stock, reservoir.stock.retention, reservoir.fill_gain, reservoir.drain_gain)


def _stock_rules(network: Network) -> Records:
    price = SHORTFALL_PENALTIES * network.penalty_price
    rules = [
        (s.initial, s.minimum, s.maximum, s.target or 0.0, price, s.target is not None, s.daily)
        for s in network.stocks.values()
    ]
    return np.array(rules, STOCK)


def _search(network: Network, column_of: dict[str, int]) -> Search:
    decided = {frozenset(action.flows) for action in network.actions}
    pairs = [
        (column_of[switch.first], column_of[switch.second])
        for switch in network.switches
        if frozenset((switch.first, switch.second)) not in decided
    ]
    switches = np.array(pairs, np.uint32).reshape(-1, 2)
    return Search(switches, np.zeros_like(switches), np.zeros(len(pairs)), np.zeros(len(column_of)))


# The slots that are not the network's own symbols. No user's name starts with a NUL.
def _upper(flow: Flow) -> str:
    return f"\0upper {flow.name}"


def _price(flow: Flow) -> str:
    return f"\0price {flow.name}"


def _rhs(carrier: str) -> str:
    return f"\0rhs {carrier}"


def _entry(flow: Flow, carrier: str) -> str:
    return f"\0entry {flow.name}\0{carrier}"


def _next(stock: str) -> str:
    return f"\0next {stock}"
