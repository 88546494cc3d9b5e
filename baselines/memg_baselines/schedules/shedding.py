"""Why the MILP's optimum is out of the env's reach, and what would bring it within."""

from collections.abc import Mapping

from memg_baselines.optimize.plan import Plan
from memg_env.model.ledger import penalised_kwh
from memg_env.model.network import Network
from memg_env.model.penalty import rounded_up, shedding_gains
from memg_env.model.unserved import OwnUnserved, expects_shortage
from memg_env.utils.array_types import Floats


def why_out_of_reach(
    network: Network, series: Mapping[str, Floats], optimum: Plan, played: Plan
) -> str:
    planned_kwh, played_kwh = (
        penalised_kwh(network, series, plan.record).sum() for plan in (optimum, played)
    )
    if not planned_kwh:
        return "That rests on a flow which moves a stock, and so needs an action."
    if expects_shortage(network):
        return _why_shed_otherwise(network, series, optimum.flows, played.flows)
    gain = max(shedding_gains(network, series).values(), default=0.0)
    if (avoidable_kwh := planned_kwh - played_kwh) > 1e-3 * planned_kwh:
        gain = max(gain, network.penalty_price + (played.cost - optimum.cost) / avoidable_kwh)
    if gain >= network.penalty_price:
        return (
            f"The solver pays the penalty on {planned_kwh:,.4g} kWh on purpose, which the env "
            f"never does. Raise penalty_price to {rounded_up(2 * gain):g} or more."
        )
    return (
        f"The solver has to pay the penalty on {planned_kwh:,.4g} kWh, and chooses where, while "
        "the env serves all that it can in each step. Add a dear backup supply or a dump."
    )


def _why_shed_otherwise(
    network: Network,
    series: Mapping[str, Floats],
    planned: Mapping[str, Floats],
    played: Mapping[str, Floats],
) -> str:
    """`planned` and `played` are the flows of the MILP's optimum, and of the best schedule."""
    gains = shedding_gains(network, series)
    more_kwh = {
        flow.name: network.step_hours * (planned[flow.name] - played[flow.name]).clip(min=0).sum()
        for flow in network.unserved
    }
    shed = [
        network.flows[name]
        for name in sorted(more_kwh, key=lambda name: -more_kwh[name])
        if more_kwh[name] > 1e-5 * network.magnitudes[name] * network.step_hours
    ]
    for flow in shed:
        (carrier,) = flow.carriers
        if gains[carrier] >= flow.price.constant:
            field = "its unserved_price" if isinstance(flow, OwnUnserved) else "penalty_price"
            return (
                f"The solver leaves {more_kwh[flow.name]:,.4g} kWh of {flow.device} unserved "
                f"that the env serves, and a kWh of {carrier} can cost more than that does. "
                f"Raise {field} to {rounded_up(2 * gains[carrier]):g} or more."
            )
    if shed:
        return (
            f"The solver leaves {more_kwh[shed[0].name]:,.4g} kWh of {shed[0].device} unserved to "
            "spare a dearer cost at another time, while the env serves all that it can in each "
            "step. Make load that may be cut on purpose `interruptible`, or add a backup supply."
        )
    return (
        "The solver chooses when to miss a target or to dump energy, while the env avoids all the "
        "penalties that it can in each step. Add a backup supply or a dump."
    )
