"""What a plant derives from its devices and series, with the held-out days kept apart.

Implied bounds and the penalty price follow from the data. A controller's must not give away the
test days, while the simulator's must cover them. So a plant with splits is assembled twice: once on
all days, and once with training days in place of the others. Mostly the two come out the same.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_env.agent.scales import Prior, rated_scales
from memg_env.agent.task import Task
from memg_env.data.episodes import Episodes, Runs
from memg_env.data.splits import Positions
from memg_env.model.penalties import safe_penalty_price
from memg_env.model.sources import Sources
from memg_env.plant.assembly import Assembly, Lowering
from memg_env.plant.forecasts import DayAhead, read_forecasts, with_issues
from memg_env.utils.array_types import Floats


class _RunSources(NamedTuple):
    """What an unbroken plant keeps, to cut runs and to lower its devices for their lengths."""

    lowering: Lowering
    sources: Sources
    rows: Episodes
    edges: NDArray[np.intp]


class BuiltPlant:
    """A plant's networks, and the inputs of each of its days.

    `assembly` covers every day, and `training` comes from the training days alone. Both are for
    the length of a training episode. `run_edges` are those of `day_edges`, if it has runs.
    """

    def __init__(
        self,
        lowering: Lowering,
        sources: Sources,
        penalty_price: float | None,
        forecasts: Mapping[str, DayAhead],
        has_splits: bool,
        run_edges: NDArray[np.intp] | None,
    ) -> None:
        penalty_price = penalty_price or _default_penalty_price(lowering, sources)
        self.assembly = self.training = _assemble(lowering, sources, penalty_price)
        if sources.has_held_out_days:
            self.training = _assemble(lowering, sources.without_held_out_days(), penalty_price)
        by_row = self._inputs_by_row(sources)
        if self.training.network.fingerprint == self.assembly.network.fingerprint:
            self.training = self.assembly

        own = read_forecasts(forecasts, sources, self.assembly, lowering)
        rows = Episodes(  # each row as an episode of one step
            "all",
            tuple(self.assembly.columns),
            by_row[:, None],
            sources.wall_clock.to_numpy()[:, None],
            {name: values[:, None] for name, values in own.values.items()},
        )
        self.days = rows.joined(sources.day_rows)
        self._runs = None if run_edges is None else _RunSources(lowering, sources, rows, run_edges)
        self._by_length = {lowering.episode_steps: (self.training, self.assembly)}
        self.forecasts_issued = own.issued
        self.notes = own.notes
        self.prior = None if has_splits else self._prior(lowering, sources)
        self._last_checked: Episodes | Runs | None = None
        self._played_tasks: dict[Task, Task] = {}

    def cut(self, split: str, starts: Positions, episode_days: int) -> Episodes:
        """The episodes that begin on these days."""
        return self._dated(split, self.days.joined(starts[:, None] + np.arange(episode_days)))

    def cut_runs(self, split: str, starts: Positions, days: Positions) -> Episodes | Runs:
        """The runs that begin on these days, and last for so many."""
        assert self._runs is not None
        _, sources, rows, edges = self._runs
        first = edges[starts, 0]
        lengths, late_steps = (
            edges[starts + days - 1, 1] - first,
            first - sources.day_rows[starts, 0],
        )
        groups = []
        for steps in np.unique(lengths):
            numbers = np.flatnonzero(lengths == steps)
            runs = self._dated(split, rows.joined(first[numbers, None] + np.arange(steps)))
            groups.append((numbers, replace(runs, late_steps=late_steps[numbers])))
        return Runs.of(groups)

    def lasting(self, steps: int) -> tuple[Assembly, Assembly]:
        """`training` and `assembly` for episodes of so many steps, if the plant has runs."""
        if self._runs is None:
            return self.training, self.assembly
        if steps not in self._by_length:
            lowering, sources = (
                replace(self._runs.lowering, episode_steps=steps),
                self._runs.sources,
            )
            whole = known = _lowered_again(self.assembly, lowering, sources)
            if self.training is not self.assembly:
                known = _lowered_again(self.training, lowering, sources.without_held_out_days())
            self._by_length[steps] = known, whole
        return self._by_length[steps]

    def _dated(self, split: str, episodes: Episodes) -> Episodes:
        """With the inputs that depend on where each episode begins and ends."""
        for name, calendar in self.assembly.network.calendars(episodes.wall_clock).items():
            episodes.values[..., episodes.names.index(name)] = calendar
        return replace(episodes, split=split)

    def check_covers(self, episodes: Episodes | Runs) -> None:
        """Refuse episodes from elsewhere on which an implied bound could bind."""
        assembly = self.training if episodes.split == "train" else self.assembly
        if assembly.implied_bounds and episodes is not self._last_checked:
            for _, alike in episodes.by_length():
                assembly.check_covers(np.concatenate(alike.values))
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
            _, whole = self.lasting(task.episode_steps)
            self._played_tasks[task] = task.on(whole.network_under(task.network))
        return self._played_tasks[task]

    def _inputs_by_row(self, sources: Sources) -> Floats:
        """[row, input]. A training day's are derived without the held-out days."""
        rows = sources.training_rows
        values = np.empty((len(sources.wall_clock), len(self.assembly.columns)))
        for index, (name, column) in enumerate(self.assembly.columns.items()):
            values[:, index] = column
            values[rows, index] = self.training.columns[name][rows]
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


def _lowered_again(first: Assembly, lowering: Lowering, sources: Sources) -> Assembly:
    """For another length of episode. The inputs stay the same."""
    again = lowering.assemble(sources, first.network.penalty_price)
    network = replace(again.network, inputs=first.network.inputs)
    return replace(again, network=network, columns=first.columns)


def _default_penalty_price(lowering: Lowering, sources: Sources) -> float:
    trial = lowering.assemble(sources.without_held_out_days(), penalty_price=1.0)
    training = {name: values[sources.training_rows] for name, values in trial.columns.items()}
    return safe_penalty_price(trial.network, training)
