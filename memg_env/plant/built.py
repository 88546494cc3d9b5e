"""What a plant derives from its devices and series, with the held-out days kept apart.

Implied bounds and the penalty price follow from the data. A controller's must not give away the
test days, while the simulator's must cover them. So a plant with splits is assembled twice: once on
all days, and once with training days in place of the others. Mostly the two come out the same.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace

import numpy as np

from memg_env.agent.scales import Prior, rated_scales
from memg_env.agent.task import Task
from memg_env.data.episodes import Episodes
from memg_env.data.splits import Positions
from memg_env.model.penalties import safe_penalty_price
from memg_env.model.sources import Sources
from memg_env.plant.assembly import Assembly, Lowering
from memg_env.plant.forecasts import DayAhead, read_forecasts, with_issues
from memg_env.utils.array_types import Floats


class BuiltPlant:
    """A plant's networks, and the inputs of each of its days.

    `assembly` covers every day, and `training` comes from the training days alone.
    """

    def __init__(
        self,
        lowering: Lowering,
        sources: Sources,
        penalty_price: float | None,
        forecasts: Mapping[str, DayAhead],
        has_splits: bool,
    ) -> None:
        penalty_price = penalty_price or _default_penalty_price(lowering, sources)
        self.assembly = self.training = _assemble(lowering, sources, penalty_price)
        if sources.has_held_out_days:
            self.training = _assemble(lowering, sources.without_held_out_days(), penalty_price)
        values = self._inputs_by_day(sources)
        if self.training.network.fingerprint == self.assembly.network.fingerprint:
            self.training = self.assembly

        own = read_forecasts(forecasts, sources, self.assembly, lowering)
        wall_clock = sources.wall_clock.to_numpy()[sources.day_rows]
        self.days = Episodes("all", tuple(self.assembly.columns), values, wall_clock, own.values)
        self.forecasts_issued = own.issued
        self.notes = own.notes
        self.prior = None if has_splits else self._prior(lowering, sources)
        self._last_checked: Episodes | None = None
        self._played_tasks: dict[Task, Task] = {}

    def cut(self, split: str, starts: Positions, episode_days: int) -> Episodes:
        """The episodes that begin on these days."""
        episodes = self.days.joined(starts[:, None] + np.arange(episode_days))
        for name, calendar in self.assembly.network.calendars(episodes.wall_clock).items():
            episodes.values[..., episodes.names.index(name)] = calendar
        return replace(episodes, split=split)

    def check_covers(self, episodes: Episodes) -> None:
        """Refuse episodes from elsewhere on which an implied bound could bind."""
        assembly = self.training if episodes.split == "train" else self.assembly
        if assembly.implied_bounds and episodes is not self._last_checked:
            assembly.check_covers(np.concatenate(episodes.values))
            self._last_checked = episodes

    def without_tasks(self) -> "BuiltPlant":
        """A copy for a plant with other tasks, which this one would otherwise keep alive."""
        built = copy(self)
        built._played_tasks = {}
        return built

    def covering_all_days(self, task: Task) -> Task:
        """The task; or a copy with wider limits, if held-out days exceed its implied bounds."""
        if self.training is self.assembly:
            return task
        if task not in self._played_tasks:
            played = copy(task)
            played.network = self.assembly.network_under(task.network)
            self._played_tasks[task] = played
        return self._played_tasks[task]

    def _inputs_by_day(self, sources: Sources) -> Floats:
        """[day, step, input]. A training day's are derived without the held-out days."""
        rows = sources.day_rows
        is_training = np.isin(rows, sources.training_rows)
        values = np.empty((*rows.shape, len(self.assembly.columns)))
        for index, (name, column) in enumerate(self.assembly.columns.items()):
            known = self.training.columns[name]
            values[..., index] = np.where(is_training, known[rows], column[rows])
        return values

    def _prior(self, lowering: Lowering, sources: Sources) -> Prior:
        """Without splits every day is scored, so only the first step may set the scales."""
        assembly, network = self.assembly, self.assembly.network
        builder = lowering.lower(sources.first_row_only())
        at_first = builder.close(network.penalty_price)
        scales = rated_scales(network, at_first, assembly.implied_bounds, self.days.values[0])
        scheduled = tuple(
            name
            for name, each in network.inputs.items()
            if each.published and name not in network.outages
            if np.array_equal(builder.columns[name], assembly.columns[name])
        )
        return Prior(scales, scheduled)


def _assemble(lowering: Lowering, sources: Sources, penalty_price: float) -> Assembly:
    assembly = lowering.assemble(sources, penalty_price)
    return replace(assembly, network=with_issues(assembly.network, sources, lowering))


def _default_penalty_price(lowering: Lowering, sources: Sources) -> float:
    trial = lowering.assemble(sources.without_held_out_days(), penalty_price=1.0)
    training = {name: values[sources.training_rows] for name, values in trial.columns.items()}
    return safe_penalty_price(trial.network, training)
