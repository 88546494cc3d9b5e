"""Which series a schedule guards against."""

from collections.abc import Sequence

from memg_env import InputError, Task
from memg_env.model.traits import net_demand
from memg_env.utils.errors import suggest

Uncertain = str | Sequence[str] | None


def supply_kw(task: Task, uncertain: Uncertain) -> dict[str, float]:
    """The chosen series, with the kW that a unit of each brings: negative for a load."""
    demand = net_demand(task.network)
    every = {name: -demand.coefficient(name).constant for name in task.forecast_names}
    every = {name: kw for name, kw in every.items() if kw}
    groups = _groups(task, every)
    if uncertain is None:
        return {name: every[name] for name in groups["renewables"] or groups["loads"]}
    words = uncertain.split(",") if isinstance(uncertain, str) else uncertain
    if not isinstance(words, Sequence) or not words or not all(isinstance(w, str) for w in words):
        raise InputError(f"uncertain: should be a name or several, not {uncertain!r:.60}")
    chosen: set[str] = set()
    for word in map(str.strip, words):
        if not groups.get(word):
            known = [name for name, members in groups.items() if members]
            hint = suggest(word, known) if known else "the plant has none"
            raise InputError(f"uncertain: {word!r} names no forecast renewable or load; {hint}")
        chosen.update(groups[word])
    return {name: kw for name, kw in every.items() if name in chosen}


def all_by_default(task: Task, uncertain: Uncertain) -> Uncertain:
    """A planned cost keeps to its confidence only if the point bounds the loads too."""
    return "all" if uncertain is None and supply_kw(task, None) else uncertain


def _groups(task: Task, every: dict[str, float]) -> dict[str, list[str]]:
    """A series goes by its own name, and by its device's, with or without the hub."""
    groups = {
        "all": list(every),
        "renewables": [name for name, kw in every.items() if kw > 0],
        "loads": [name for name, kw in every.items() if kw < 0],
    }
    for flow in task.network.flows.values():
        for word in dict.fromkeys([flow.device, flow.device.rpartition(".")[2]]):
            groups.setdefault(word, []).extend(n for n in every if n in flow.max_kw.symbols)
    return groups | {name: [name] for name in every}
