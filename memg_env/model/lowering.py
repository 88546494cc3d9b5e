"""From what the devices have written to a network."""

from collections import defaultdict
from dataclasses import replace
from difflib import get_close_matches

from memg_env.model.draft import Draft, place_of, qualify
from memg_env.model.expr import ZERO, Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Flow, Role, Stock
from memg_env.model.unserved import OwnUnserved
from memg_env.utils.errors import InputError

# Energy that a hard limit draws when nothing can supply it costs this many penalties of the
# highest kind. It is dearer than shedding any load, so that no optimum treats it as a source.
SHORTFALL_PENALTIES = 10.0


def close_network(draft: Draft, penalty_price: float) -> Network:
    """Add the penalised flows with which every carrier can always balance."""
    users: dict[str, list[Flow]] = defaultdict(list)
    for flow in draft.flows.values():
        for carrier in flow.carriers:
            users[carrier].append(flow)
    for hub in draft.scopes:
        _refuse_misspelt_carriers(users, hub)
    own = [flow for flow in draft.flows.values() if isinstance(flow, OwnUnserved)]
    priced = {device for flow in own for device in flow.devices}
    highest = max([penalty_price, *(flow.price.constant for flow in own)])
    for carrier, flows in users.items():
        loads = {flow.device for flow in flows if flow.role is Role.DEMAND}
        closing = [
            (Role.UNSERVED, 1, penalty_price, bool(loads - priced)),
            (Role.SHORTFALL, 1, SHORTFALL_PENALTIES * highest, carrier in draft.backstopped),
            (Role.SURPLUS, -1, penalty_price, True),
        ]
        for role, sign, per_kwh, is_needed in closing:
            if is_needed:  # it has no limit of its own; demand caps what is unserved
                name = draft.claim(f"{carrier}.{role.name.lower()}")
                price = Expr.of(per_kwh)
                draft.flows[name] = Flow(name, {carrier: Expr.of(sign)}, ZERO, price, role=role)
    return Network(
        steps_per_hour=draft.steps_per_hour,
        episode_days=draft.episode_days,
        penalty_price=penalty_price,
        hubs=tuple(filter(None, draft.scopes)),
        carriers=tuple(users),
        inputs=draft.inputs,
        timetables=draft.timetables,
        flows=draft.flows,
        stocks={name: _without_foresight(draft, stock) for name, stock in draft.stocks.items()},
        limits=draft.limits,
        charges=draft.charges,
        reports=draft.reports,
        connections={carrier: Expr.sum(kw) for carrier, kw in draft.connections.items()},
        switches=tuple(draft.switches),
        actions=tuple(draft.actions),
        optional_actions=tuple(draft.optional_actions),
        clock_rules=tuple(draft.clock_rules.items()),
    )


def _without_foresight(draft: Draft, stock: Stock) -> Stock:
    """A guard reads how far its stock can move in later steps, so that must be published."""
    limits = (draft.flows[name].max_kw for name in stock.update.symbols & draft.flows.keys())
    read = set().union(*(formula.symbols for formula in (stock.update, stock.due, *limits)))
    is_known = all(draft.inputs[name].published for name in read & draft.inputs.keys())
    return stock if is_known or stock.corridor else replace(stock, guarded=False)


def _refuse_misspelt_carriers(users: dict[str, list[Flow]], hub: str) -> None:
    prefix = qualify(hub, "")
    own = {c.removeprefix(prefix): flows for c, flows in users.items() if c.startswith(prefix)}
    for carrier, flows in own.items():
        if len({flow.device for flow in flows}) == 1:
            others = {other.lower(): other for other in own if other != carrier}
            if near := get_close_matches(carrier.lower(), others, cutoff=0.85):
                raise InputError(
                    f"{place_of(hub, flows[0].device.removeprefix(prefix))}: no other device uses "
                    f"the carrier {carrier!r}; is it the same as {others[near[0]]!r}?"
                )
