"""What it is worth to keep a store full against outages that come unannounced."""

from collections.abc import Mapping

import numpy as np

from memg_env import Task
from memg_env.simulator.what_if import WhatIf
from memg_env.utils.array_types import Floats


class Reserve:
    """It counts on outages as often and as long as the training days had them."""

    def __init__(self, task: Task) -> None:
        days = task.training.days
        self._chains = {
            name: rule.fit(days.select((name,)), days.wall_clock)
            for name, rule in task.network.outages.items()
            if name in task.network.events
        }
        self.outage_chance = sum(chain.start for chain in self._chains.values())
        self._idle_and_draining = np.outer([0.0, -1.0], np.ones(task.network.day_steps))

    def worth(
        self,
        what_if: WhatIf,
        series: Mapping[str, Floats],
        plan: Floats,
        index: int,
        drain_gain: float,
        usable: float,
    ) -> Floats:
        """[step]: what the last of the `usable` units in action `index`'s store may save.

        That is the chance of an outage from that step on which lasts until the unit is needed,
        times the unit's saving in it. Draining 1 kW takes `drain_gain` units.
        """
        worth = np.zeros(len(plan))
        for name, chain in self._chains.items():
            what_if.replace(name, np.ones(len(plan)))
            costs, _, drained_kw = what_if.vary(plan, index, self._idle_and_draining)
            what_if.replace(name, series[name])
            without, draining = costs[:2, : len(plan)]
            used = drain_gain * drained_kw[1, : len(plan)]
            is_used = used > 1e-6 * used.max()
            saving = (without - draining)[is_used] / used[is_used]
            lasts = (1 - chain.end) ** (max(usable, 0) / used[is_used])
            worth[is_used] += chain.start * lasts * saving.clip(min=0)
        return worth
