"""Tie-breaking by the hubs' names, so that no result depends on the order of their listing."""

import zlib
from dataclasses import replace

from memg_env.model.network import Network


def name_rank(network: Network, flow: str, step: int = 0) -> float:
    """From 0 to 1, and lower in a hub whose name comes first. As a cost, it leaves no tie.

    A hash places the flow within its hub's interval, so that no sum of ranks equals another.
    """
    hub = flow.partition(".")[0]
    place = sum(other < hub for other in network.hubs)
    within = zlib.crc32(f"{flow} {step}".encode()) / 2**32
    return (place + within / 2) / (len(network.hubs) + 1)


def in_name_order(network: Network) -> Network:
    """The same equations, which a solver then meets alike however the hubs were listed."""
    if not network.hubs:
        return network

    def hub_of(name: str) -> str:
        return name.partition(".")[0]

    def ordered(part: str) -> dict[str, object]:
        named = getattr(network, part)
        return {name: named[name] for name in sorted(named, key=hub_of)}

    parts = {part: ordered(part) for part in ("flows", "stocks", "limits", "charges")}
    return replace(
        network,
        carriers=tuple(sorted(network.carriers, key=hub_of)),
        switches=tuple(sorted(network.switches, key=lambda switch: hub_of(switch.first))),
        **parts,  # type: ignore[arg-type]
    )
