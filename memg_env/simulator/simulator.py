"""A batch of plants in lockstep: the core of every env."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike, NDArray

from memg_env.agent.observation import compress
from memg_env.agent.task import Task
from memg_env.data.episodes import Episodes
from memg_env.forecasts.seasonal import Forecaster
from memg_env.kernel.arrays import State
from memg_env.kernel.batch import BAD_ACTION, reset_batch, step_batch
from memg_env.model.extra_demand import price_columns
from memg_env.model.ledger import episode_table
from memg_env.plant import Plant
from memg_env.simulator.forecasts import bind_forecasts
from memg_env.simulator.hub_shares import HubShares
from memg_env.simulator.outages import announce, announced_draws, outage_draws
from memg_env.simulator.program import build_program, new_state, recorded_names
from memg_env.simulator.split_arrays import build_draws, build_observer, shared_split_arrays
from memg_env.simulator.threads import bind, thread_count
from memg_env.simulator.varied import Varied, playing, read_share
from memg_env.utils.array_types import Floats, Singles
from memg_env.utils.errors import InputError, suggest

FLOAT32 = np.dtype(np.float32)  # numpy would look the type up in each step
RESET_OPTIONS = ("episode", "initial_stocks")  # the second is read in `stateful.py`
NOT_PICKLED = ("_step", "_reset", "_restart", "_rewrite", "varied", "lock", "flat_outcome")


class Simulator:
    """Whoever steps or resets it holds `lock`, until the outcome has been read."""

    # True while a step or a reset changes the state, and so after one that was cut short.
    is_half_done = False
    _is_observed = True
    _is_training = False
    varied_share = 0.0
    marginal_prices = False  # a record of all steps then ends in those of the carriers
    start: Floats | None = None  # [env, stock], unless the episodes began at the plant's levels

    def __init__(
        self,
        plant: Plant,
        count: int,
        *,
        split: str | Episodes = "train",
        control: str | Sequence[str] | None = None,
        forecaster: Callable[[Task], Forecaster] | None = None,
        record: bool | Literal["latest"] = False,
        threads: int | None = None,
        varied_share: float = 0.0,
        marginal_prices: bool = False,
        inputs_of: Simulator | None = None,
    ) -> None:
        """With `inputs_of`, it plays that one's series, which are most of a long batch's memory.

        Nobody then reads its observations, so they keep the default forecast.
        """
        self.episodes = plant.episodes(split)
        self.task = plant.played_task(control, self.episodes)
        self.steps = self.task.episode_steps
        self.step_index = self.steps
        self.seeded = False
        self._sampled_share = plant.sampled_share if split == "train" else 0.0
        self._is_training = split == "train"
        self.varied_share = read_share(varied_share) * self._is_training
        self._forecaster = forecaster(plant.task(control)) if forecaster else None
        self._observation_shape = (count, len(self.task.observation_names))
        self._count = count
        self._threads = thread_count(count, threads)
        self.state = new_state(self.task.network, count, record, len(self.task.training.issued))
        if not isinstance(marginal_prices, bool | np.bool_):
            raise InputError(f"marginal_prices: should be True or False, not {marginal_prices!r}")
        self.marginal_prices = bool(marginal_prices)
        if marginal_prices and record is True:
            further = (0, 0), (0, 0), (0, len(self.task.network.carriers))
            self.state = self.state._replace(record=np.pad(self.state.record, further))
        if inputs_of is not None:
            self.state = self.state._replace(inputs=inputs_of.state.inputs)
            self._is_observed = False
        self._link(inputs_of)

    def _link(self, inputs_of: Simulator | None = None) -> None:
        """Build what can be rebuilt, and so is not pickled: shared views and machine code."""
        self.lock = threading.RLock()
        state, observations = self.state, np.empty(self._observation_shape, np.float32)
        self.flat_outcome = state.outcome.ravel().data  # it gives plain floats, and quickly
        tables = shared_split_arrays(self.task, self.episodes), build_observer(self.task)
        draws = build_draws(self.task, self._sampled_share)
        self._announced: list[int] = []
        if self._is_training:
            draws = draws._replace(outages=outage_draws(self.task.network))
            self._announced = announced_draws(self.task)
        self.varied: Varied | None = None if inputs_of is None else inputs_of.varied
        if self.varied_share and self._is_observed:
            share, is_sampled = self.varied_share, self._sampled_share > 0
            self.varied = Varied(self.task, self.episodes, state, share, is_sampled)
        # What a step reads and writes, after its program.
        played = (
            (self.varied.split_arrays, tables[1], playing(state))
            if self.varied
            else (*tables, state)
        )
        # A program holds scratch space, so each thread has its own.
        programs = [build_program(self.task.network) for _ in range(self._threads)]
        steps = [(program, *played) for program in programs]
        resets = [(program, *tables, draws, state) for program in programs]
        self._step = bind(step_batch, steps, self._count, 0, observations)
        self._reset = bind(reset_batch, resets, self._count, state.episode, observations)
        if self.varied is not None:
            restarts = [(program, *played[:2], draws, played[2]) for program in programs]
            self._restart = bind(reset_batch, restarts, self._count, state.episode, observations)
        self._rewrite = None
        if self._is_observed and self._forecaster is None:
            self._rewrite = bind_forecasts(
                self.task, self.episodes, (*tables, state), self._threads
            )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in NOT_PICKLED}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        self.state = State._make(map(np.array, self.state))  # joblib's are read-only
        self._link()

    def share_inputs(self, other: Simulator) -> None:
        self.state = self.state._replace(inputs=other.state.inputs)
        self._link(other)

    def seed(self, seeds: Sequence[int | None]) -> None:
        """An env whose seed is None goes on with its stream, if it has one."""
        for env, seed in enumerate(seeds):
            if seed is not None or not self.seeded:
                self.state.random[env] = np.random.SeedSequence(seed).generate_state(1, np.uint64)[
                    0
                ]
        self.seeded = True

    def reset(self, options: Mapping[str, Any] | None = None) -> Singles:
        chosen = np.full(self._count, -1, np.int64)
        for name, value in (options or {}).items():
            if name not in RESET_OPTIONS:
                raise InputError(f"options: {name!r} is unknown; {suggest(name, RESET_OPTIONS)}")
            if name != "episode":
                continue
            numbers = np.asarray(value, dtype=object)
            if numbers.shape not in ((), chosen.shape):
                raise InputError(
                    f"options: give one episode, or one for each of {self._count} envs"
                )
            chosen[:] = [-1 if each is None else self.episodes.check(each) for each in numbers.flat]
        self.is_half_done = True
        observations = self._begin(chosen)
        self.is_half_done = False
        return observations

    def _begin(self, chosen: NDArray[np.int64]) -> Singles:
        observations = np.empty(self._observation_shape, np.float32)
        self.step_index = 0
        self._reset(chosen, observations)
        if self.varied is not None:
            self.varied.draw(chosen < 0)
            self.varied.follow()
            self._restart(np.arange(self._count), observations)
        if self._forecaster is not None:
            self._replace_forecasts(self._forecaster, observations)
        elif self._rewrite is not None:
            self._rewrite(0, observations)
        for index in self._announced:
            announce(self.task, index, self.state.inputs, 0, observations)
        return observations

    def step(self, actions: ArrayLike, shape: tuple[int, ...]) -> Singles:
        """Apply actions, which must have `shape`. The costs are left in `state.outcome`."""
        observations = self._advance(actions, shape)
        self.is_half_done = False
        return observations

    def _advance(self, actions: ArrayLike, shape: tuple[int, ...]) -> Singles:
        """A step that stays half done, until the caller has moved all that belongs to it."""
        if self.is_half_done:
            raise ResetNeeded("the last step or reset was cut short; call reset() before step()")
        step = self.step_index  # read once: the kernel checks no bounds
        if step >= self.steps:
            raise ResetNeeded("no episode is under way; call reset() before step()")
        if type(actions) is not np.ndarray or actions.shape != shape or actions.dtype.kind != "f":
            actions = self.as_actions(actions, shape)
        self.state.actions[...] = actions
        observations = np.empty(self._observation_shape, FLOAT32)
        self.is_half_done = True
        if status := self._step(step, observations):
            self.is_half_done = status != BAD_ACTION  # which moves no env
            raise self._failure(status)
        self.step_index = step + 1
        if self._forecaster is not None and self.step_index < self.steps:
            self._replace_forecasts(self._forecaster, observations)
        elif self._rewrite is not None and self.step_index < self.steps:
            self._rewrite(self.step_index, observations)
        if self._announced:
            for index in self._announced:
                announce(self.task, index, self.state.inputs, self.step_index, observations)
        return observations

    def table(self, env: int) -> pd.DataFrame:
        """The steps taken so far; needs `record`."""
        network, done = self.task.network, self.step_index
        priced = price_columns(network) if self.marginal_prices else []
        names = [*recorded_names(network), *priced]
        started, rows = network.starting_at(self.start_of(env)), self.state.record[env, :done]
        if network.hubs:
            rows = self.hub_shares.divide_episode(started, self.state.inputs[env, :done], rows)
        record = dict(zip(names, rows.T, strict=True))
        table = episode_table(started, self.inputs(env).iloc[:done], record)
        return table.assign(**{name: record[name] for name in priced}) if priced else table

    @cached_property
    def hub_shares(self) -> HubShares:
        return HubShares(self.task.network)

    def reach_in(self, step: int) -> Floats:
        """[env, action, 3]: see `reach.py`."""
        if self.varied is not None:
            return self.varied.split_arrays.reach[:, step]
        return shared_split_arrays(self.task, self.episodes).reach[self.state.episode, step]

    def start_of(self, env: int) -> dict[str, float]:
        """Every stock's level when the episode began."""
        if self.start is None:
            return self.task.network.initial_levels
        return dict(zip(self.task.network.stocks, self.start[env].tolist(), strict=True))

    def inputs(self, env: int) -> pd.DataFrame:
        """Those of the whole episode, its future included."""
        time = pd.DatetimeIndex(self.episodes.wall_clock[self.state.episode[env]], name="time")
        return pd.DataFrame(self.state.inputs[env, :, : len(self.task.network.inputs)], time)

    def as_actions(self, actions: ArrayLike, shape: tuple[int, ...]) -> Floats:
        try:
            array = np.asarray(actions)
            if array.dtype.kind not in "fiub":
                raise TypeError
        except (TypeError, ValueError):
            raise InputError(f"an action is an array of numbers, not {actions!r:.80}") from None
        if array.shape != shape:
            raise InputError(
                f"the action has shape {array.shape}, but needs shape {shape}: "
                f"an entry for each of {', '.join(self.task.action_names)}"
            )
        return array.astype(float)

    def _failure(self, status: int) -> Exception:
        if status != BAD_ACTION:
            return RuntimeError(f"step {self.step_index} could not be balanced; please report this")
        actions = self.state.actions
        env, entry = np.argwhere(~np.isfinite(actions))[0]
        value = "NaN" if np.isnan(actions[env, entry]) else "infinite"
        where = f" of env {env}" if len(actions) > 1 else ""
        return InputError(
            f"action[{entry}] ({self.task.action_names[entry]}){where} is {value}; "
            "actions must be finite"
        )

    def _replace_forecasts(self, forecaster: Forecaster, observations: Singles) -> None:
        network, layout, step = self.task.network, self.task.layout, self.step_index
        measured = [list(network.inputs).index(name) for name in network.measured]
        start = self.episodes.wall_clock[self.state.episode, 0]
        past = self.state.inputs[:, : step + 1, measured]
        forecast = np.asarray(forecaster.predict(past, start), dtype=float)
        shape = (len(observations), network.day_steps - 1, len(measured))
        if forecast.shape != shape:
            raise InputError(f"the forecast has shape {forecast.shape}, but needs shape {shape}")
        if not np.isfinite(forecast).all():
            raise InputError(f"the forecast at step {step} holds NaN or infinity")
        leads = min(network.day_steps, self.steps - step) - 1
        for series, index in enumerate(measured):
            first = layout.outlook_start + index * network.day_steps + 1
            scaled = forecast[:, :leads, series] / layout.input_scales[index]
            observations[:, first : first + leads] = compress(scaled)
