"""Why an optimum is out of reach, in a plant with outages or with loads of their own price."""

from collections.abc import Mapping

from memg_env.model.network import Network
from memg_env.model.penalty import rounded_up, shedding_gains
from memg_env.model.unserved import OwnUnserved
from memg_env.utils.array_types import Floats


def why_shed_otherwise(
    network: Network,
    series: Mapping[str, Floats],
    planned: Mapping[str, Floats],
    played: Mapping[str, Floats],
) -> str:
    """`planned` and `played` hold the flows of the schedule, and of its actions in the env."""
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
                f"It leaves {more_kwh[flow.name]:,.4g} kWh of {flow.device} unserved that the env "
                f"serves, and a kWh of {carrier} can cost more than that does. "
                f"Raise {field} to {rounded_up(2 * gains[carrier]):g} or more."
            )
    if shed:
        return (
            f"It leaves {more_kwh[shed[0].name]:,.4g} kWh of {shed[0].device} unserved to spare a "
            "dearer cost at another time, while the env serves all that it can in each step. "
            "Make load that may be cut on purpose `interruptible`, or add a backup supply."
        )
    return (
        "It chooses when to miss a target or to dump energy, while the env avoids all the "
        "penalties that it can in each step. Add a backup supply or a dump."
    )
