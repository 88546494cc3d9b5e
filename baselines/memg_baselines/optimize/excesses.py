"""A plan's excesses as the env finds them."""

from collections.abc import Mapping
from dataclasses import replace

from memg_baselines.optimize.plan import NEGLIGIBLE, Plan
from memg_env.model.ledger import symbol_values
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats


def with_least_excesses(network: Network, series: Mapping[str, Floats], plan: Plan) -> Plan:
    """A solver may give up a car's energy earlier than it must, at the same cost. The env does not.

    The stocks that such a flow moves are followed anew, so that the plan's actions replay it.
    """
    taken = [name for name in network.excesses if (plan.flows[name] > NEGLIGIBLE).any()]
    if not taken:
        return plan
    flows = plan.flows | {name: plan.flows[name].copy() for name in taken}
    moved = {
        name: s for name, s in network.stocks.items() if not s.update.symbols.isdisjoint(taken)
    }
    stocks = plan.stocks | {name: plan.stocks[name].copy() for name in moved}
    values = symbol_values(network, series, plan.record)
    formulas = [*(network.excesses[name] for name in taken), *(s.update for s in moved.values())]
    read = {symbol for formula in formulas for symbol in formula.symbols}
    levels = {name: stock.initial for name, stock in moved.items()}
    for step in range(len(flows[taken[0]])):
        now = {name: values[name][step] for name in read} | levels
        for name in taken:
            flows[name][step] = now[name] = max(network.excesses[name].evaluate(now), 0.0)
        for name, stock in moved.items():
            stocks[name][step] = levels[name] = max(stock.update.evaluate(now), stock.minimum)
    return replace(plan, flows=flows, stocks=stocks)
