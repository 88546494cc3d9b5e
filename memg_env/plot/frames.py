"""The frames of one episode's video, which share their axes and their legend."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray

from memg_env.agent.task import Task
from memg_env.data.seasons import nearest_days, week_of_year
from memg_env.model.extra_demand import price_columns
from memg_env.model.ledger import episode_table, step_values
from memg_env.plot.picture import Picture, panels_for, style, to_pixels
from memg_env.simulator.prices import MarginalPricer
from memg_env.simulator.rollout_model import RolloutModel
from memg_env.utils.fonts import quiet_about_fonts

RANDOM_TRIALS = 4
MARGIN = 0.05  # of an axis, beyond all that the trials reached


class Frames:
    """The scales and legends come from extreme actions on a heavy training day of the season.

    Should the episode go beyond them all, they grow rather than hide it.
    """

    def __init__(
        self, task: Task, time: pd.DatetimeIndex, stocks: Mapping[str, float], is_priced: bool
    ) -> None:
        """`time` is that of the episode's steps, and `stocks` the levels at its start."""
        self._task, self._time = task, time
        trials = list(_trials(task, _heavy_episode(task, time), stocks, is_priced))
        self._panels = panels_for(task.network, trials, with_unused=True)
        with style(), quiet_about_fonts():
            picture = Picture(task, self._panels, 1)
            for table in trials:
                picture.draw(0, task.name, table)
            for axes in picture.grid.flat:
                if axes.get_autoscaley_on():
                    low, high = axes.get_ylim()
                    axes.set_ylim(low - MARGIN * (high - low), high + MARGIN * (high - low))
            picture.finish().draw_without_rendering()
        self._template = picture

    def draw(self, table: pd.DataFrame) -> NDArray[np.uint8]:
        return to_pixels(self.figure(table))

    def figure(self, table: pd.DataFrame) -> Figure:
        """For the steps so far."""
        with style():
            picture = Picture(self._task, self._panels, 1)
            picture.figure.set_layout_engine("none")
            picture.draw(0, self._task.name, table, self._time)
            for known, shown in zip(self._template.legends, picture.legends, strict=True):
                known |= shown | known
            picture.legends = self._template.legends
            for axes, template in zip(picture.grid.flat, self._template.grid.flat, strict=True):
                low, high = template.get_ylim()
                if low < high:  # stations are listed from the top
                    template.set_ylim(min(low, axes.dataLim.y0), max(high, axes.dataLim.y1))
                axes.set_position(template.get_position())
                labels = template.get_yticklabels()
                axes.set_yticks(template.get_yticks(), [label.get_text() for label in labels])
                axes.tick_params("y", labelsize=labels[0].get_fontsize())
                axes.set_ylim(template.get_ylim())
            return picture.finish()


def _heavy_episode(task: Task, time: pd.DatetimeIndex) -> pd.DataFrame:
    """It repeats the training day of the season whose inputs are largest."""
    training = task.training.known_on(time[0].day_of_year)
    season = training.days.values[nearest_days(training.dates)[week_of_year(time[:1])[0]]]
    heaviest = np.abs(season / task.layout.input_scales).sum(axis=(1, 2)).argmax()
    values = np.tile(season[heaviest], (task.network.episode_days, 1))[: task.episode_steps]
    calendars = task.network.calendars(time.to_numpy()[None])
    inputs = pd.DataFrame(values, time, list(task.network.inputs))
    return inputs.assign(**{name: each[0] for name, each in calendars.items()})


def _trials(
    task: Task, inputs: pd.DataFrame, stocks: Mapping[str, float], is_priced: bool
) -> Iterator[pd.DataFrame]:
    network, shape = task.network, (task.episode_steps, len(task.action_names))
    model = RolloutModel(network, task.episode_steps)
    model.load(network.series(inputs), stocks)
    started = network.starting_at(stocks)
    pricer = MarginalPricer(network, shape[0]) if is_priced else None
    rng = np.random.default_rng(0)
    in_turn = np.resize([1.0, -1.0], (shape[0], 1))
    steady = [np.broadcast_to(each, shape) for each in (0.0, 1.0, -1.0, in_turn, -in_turn)]
    for actions in [*steady, *rng.choice([-1.0, 1.0], (RANDOM_TRIALS, *shape))]:
        model.run(actions)
        table = episode_table(started, inputs, model.record)
        if pricer is not None:  # all steps at once, as if each were an env's first
            values = step_values(started, inputs, model.record)
            given, opening = (
                np.reshape([values[name] for name in names], (-1, shape[0])).T
                for names in (network.series_names, network.stocks)
            )
            prices = pricer.prices(0, given, opening, actions, model.bounds[0])
            table[price_columns(network)] = prices.T
        yield table
