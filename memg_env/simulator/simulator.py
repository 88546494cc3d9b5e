"""A batch of one plant in lockstep: the core of every env."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Space
from numpy.typing import ArrayLike, NDArray

from memg_env.data.episodes import Episodes, Runs
from memg_env.kernel.adjoint.arrays import Taken
from memg_env.kernel.arrays import State
from memg_env.kernel.batch import BAD_ACTION, begin_batch, observe_batch, step_batch
from memg_env.model.extra_demand import price_columns
from memg_env.model.ledger import episode_table, step_values
from memg_env.plant import Plant
from memg_env.scenarios.events import outage_draws
from memg_env.simulator.action_decoder import ActionDecoder
from memg_env.simulator.config import EnvConfig
from memg_env.simulator.derivatives import Tape
from memg_env.simulator.hub_shares import HubShares
from memg_env.simulator.initial_stocks import InitialStateSampler
from memg_env.simulator.meters import Stamper
from memg_env.simulator.observer import ObservationWriter
from memg_env.simulator.overrides import overrides
from memg_env.simulator.program import build_program, new_state, recorded_names
from memg_env.simulator.reward import Rewards, make_reward
from memg_env.simulator.saved import EnvState, StateSaver
from memg_env.simulator.split_arrays import build_draws, build_observer, shared_split_arrays
from memg_env.simulator.threads import bind, thread_count
from memg_env.simulator.varied import VariedEpisodes, choose_generator, playing
from memg_env.utils.array_types import Floats, Singles
from memg_env.utils.errors import InputError, suggest

FLOAT32 = np.dtype(np.float32)  # numpy would look the type up in each step
RESET_OPTIONS = ("episode", "initial_stocks")
# Two envs that differ in these options alone can take each other's saved states.
STATELESS_OPTIONS = ("dead_band", "action_levels", "observe", "info_columns", "initial_stocks")
CUT_SHORT = "the last step or reset was cut short; call reset() before step()"
NO_EPISODE = "no episode is under way; call reset() before step()"
_MADE_BY_BIND = (
    "lock",
    "flat_outcome",
    "varied",
    "saver",
    "stamper",
    "_begin",
    "_observe",
    "_step",
)


def chosen_episodes(episodes: Episodes | Runs, given: object, count: int) -> NDArray[np.int64]:
    """[env]: the checked numbers, with −1 for each episode that is to be drawn."""
    chosen = np.full(count, -1, np.int64)
    if given is not None:
        numbers = np.asarray(given, dtype=object)
        if numbers.shape not in ((), chosen.shape):
            raise InputError(f"options: give one episode, or one for each of {count} envs")
        chosen[:] = [-1 if each is None else episodes.check(each) for each in numbers.flat]
    return chosen


class Simulator:
    """The kernel's state of `count` envs, and the parts that `config` chooses around it.

    Whoever steps or resets it holds `lock`, until the outcome has been read.

    ## Arguments
    - `plant`: with the forecast of `config` already chosen.
    - `count`: None for a single env. Its actions and rewards have no batch axis, and it records
      all its steps.
    - `steps`: it plays the split's episodes of this length. None takes the shortest.
    - `differentiable`: whether to keep the steps on a `tape`.
    """

    lock: threading.RLock
    saver: StateSaver

    def __init__(
        self,
        plant: Plant,
        config: EnvConfig,
        count: int | None = None,
        *,
        steps: int | None = None,
        threads: int | None = None,
        differentiable: bool = False,
    ) -> None:
        if differentiable and config.action_levels is not None:
            raise InputError("action_levels: discrete actions have no derivative")
        self.plant = plant
        self.config = config
        self.count = count or 1
        self._split = plant.episodes(config.split)
        # `numbers` are those of its episodes within the split.
        self.numbers, self.episodes = next(
            group for group in self._split.by_length() if steps in (None, group[1].lengths[0])
        )
        self.task = plant.played_task(config.control, self.episodes)  # never a controller's
        self.steps = self.task.episode_steps
        self.step_index = self.steps
        self.is_seeded = False
        self.has_begun = False
        self.is_half_done = False  # while the state changes, and so after a change was cut short
        self._threads = thread_count(self.count, threads)
        self._keeps_table = count is None
        shows_flows = config.info_columns is not None or config.marginal_prices
        self._keeps_last_step = shows_flows or differentiable
        self._observation_shape = (self.count, len(self.task.observation_names))
        self.state = self._new_state()
        self.stocks_before = self.state.stocks.copy()  # the last step's, if that is kept

        task = plant.task(config.control, self.steps)
        idle_task = plant.played_task(None, self.episodes)
        self.decoder = ActionDecoder(task, config, () if count is None else (count,))
        self.reward = make_reward(config, task, idle_task, count)
        self.observer = ObservationWriter(task, self.episodes, config)
        is_mid_run = plant.is_unbroken and not plant.partition.is_in_runs(self.episodes.split)
        self.starts = InitialStateSampler(
            idle_task, self.episodes, self.count, config.initial_stocks, is_mid_run
        )
        self._generator = choose_generator(plant, config)
        self.tape = Tape(self.task.network) if differentiable else None
        self._bind()

    def step(self, actions: ArrayLike, out: Singles | None = None) -> tuple[Singles, Rewards]:
        """Returns the observations, maybe in `out`, and the rewards. `state.outcome` has costs."""
        step = self.step_index  # read once: the kernel checks no bounds
        if self.is_half_done or step >= self.steps:
            raise ResetNeeded(CUT_SHORT if self.is_half_done else NO_EPISODE)
        self.state.actions[...] = self.decoder.decode(actions)
        if self._keeps_last_step:
            self.stocks_before = self.state.stocks.copy()
        observations = np.empty(self._observation_shape, FLOAT32) if out is None else out

        self.is_half_done = True
        if status := self._step(step, observations):
            self._fail(status)
        self.step_index = step + 1
        rewards = self.reward.of_step(step)
        observations = self.observer.complete(step + 1, observations)
        if self.tape is not None:
            self.tape.record(step, self._taken(step), self.decoder.slope(actions))
        self.is_half_done = False
        return observations, rewards

    def reset(self, options: Mapping[str, Any] | None = None) -> Singles:
        """Begin an episode in every env, and return the observations."""
        options = options or {}
        for name in options:
            if name not in RESET_OPTIONS:
                raise InputError(f"options: {name!r} is unknown; {suggest(name, RESET_OPTIONS)}")
        chosen = chosen_episodes(self._split, options.get("episode"), self.count)
        if len(self.numbers) < len(self._split):
            chosen = np.where(chosen < 0, chosen, self.numbers.searchsorted(chosen))
        wanted_levels = self.starts.read(options.get("initial_stocks"), chosen < 0)
        observations = np.empty(self._observation_shape, FLOAT32)

        self.is_half_done = True
        self.step_index = 0
        self._begin(chosen)
        if self.varied is not None:
            self.varied.draw(chosen < 0)
            self.varied.follow()
        self.state.stocks[:] = self.state.start[:] = self.starts.sample(wanted_levels, self.state)
        self.reward.reset()
        self._observe(observations)
        observations = self.observer.complete(0, observations)
        self.saver.forget()
        if self.tape is not None:
            self.tape.end_episode()
        self.has_begun, self.is_half_done = True, False
        return observations

    def seed(self, seeds: Sequence[int | None]) -> None:
        """An env whose seed is None goes on with its stream, if it has one."""
        envs = [env for env, seed in enumerate(seeds) if seed is not None or not self.is_seeded]
        for env in envs:
            sequence = np.random.SeedSequence(seeds[env])
            (self.state.random[env],) = sequence.generate_state(1, np.uint64)
        self.starts.seed(envs, self.state.random[envs])
        self.saver.forget()
        self.is_seeded = True

    def take_over_from(self, other: Simulator) -> None:
        """Go on with the random streams and the lock of one that plays another length."""
        self.state.random[:], self.starts.streams[:] = other.state.random, other.starts.streams
        self.is_seeded, self.lock = other.is_seeded, other.lock
        self.step_index, other.step_index = self.steps, other.steps
        self.has_begun = False
        self.saver.forget()

    def check(self, saved: object) -> None:
        """Refuse a state that it cannot go on from."""
        self.saver.check(saved, self._origin)

    def save(self) -> EnvState:
        if self.is_half_done or not self.has_begun:
            raise ResetNeeded("there is no whole state to save; call reset() first")
        return self.saver.save(self._origin, self.step_index)

    def restore(self, saved: EnvState) -> bool:
        """Go on from a saved state. Returns whether it may be of another episode."""
        self.check(saved)
        if self.is_half_done:
            self.saver.forget()
        self.is_half_done = True
        is_other_episode = self.saver.restore(saved)
        if is_other_episode and self.varied is not None:
            self.varied.follow()
        self.step_index = saved.step
        self.observer.forecasts.forget()
        if self.tape is not None:
            self.tape.clear()
        self.is_seeded = self.has_begun = True
        self.is_half_done = False
        return is_other_episode

    @property
    def action_space(self) -> Space[Any]:
        """Of one env. Libraries save it with a model, which can so be played as it was trained."""
        space: Any = self.decoder.space
        decoding = {"dead_band": self.config.dead_band, "action_levels": self.config.action_levels}
        decoding |= {"has_off_levels": True} if self.config.action_levels else {}
        space.memg_interface = self.observer.task.interface | decoding
        return space

    def table(self, env: int) -> pd.DataFrame:
        """The steps that a single env has taken so far."""
        network, done = self.task.network, self.step_index
        priced = price_columns(network) if self.config.marginal_prices else []
        started = network.starting_at(self.start_of(env))
        rows = self.state.record[env, :done]
        if network.hubs:
            rows = self.hub_shares.divide_episode(started, self.state.inputs[env, :done], rows)
        names, inputs = recorded_names(network), self.inputs(env).iloc[:done]
        record = dict(zip(names, rows.T, strict=False))
        actions = rows[:, len(names) : len(names) + len(network.actions)]
        values = step_values(started, inputs, record)
        further = overrides(started, values, actions, self._viable_bounds(env)[:done])
        further |= dict(zip(priced, rows.T[rows.shape[1] - len(priced) :], strict=True))
        return episode_table(started, inputs, record, values, further)

    def inputs(self, env: int) -> pd.DataFrame:
        """Those of the whole episode, its future included."""
        time = pd.DatetimeIndex(self.episodes.wall_clock[self.state.episode[env]], name="time")
        return pd.DataFrame(self.state.inputs[env, :, : len(self.task.network.inputs)], time)

    def start_of(self, env: int) -> dict[str, float]:
        """Every stock's level when the episode began."""
        return dict(zip(self.task.network.stocks, self.state.start[env].tolist(), strict=True))

    def initial_stocks(self) -> dict[str, Floats]:
        """For each stock that can be set, the level at which each env's episode began."""
        if not self.has_begun:
            raise ResetNeeded("no episode has begun; call reset() first")
        levels = zip(self.task.network.stocks, self.state.start.T.copy(), strict=True)
        return {name: level for name, level in levels if name in self.starts.ranges}

    def viable_bounds_at(self, step: int) -> Floats:
        """[env, action, 3]: the lowest and the highest next level, and the drift."""
        if self.varied is not None:
            return self.varied.split_arrays.viable_bounds[:, step]
        return shared_split_arrays(self.task, self.episodes).viable_bounds[self.state.episode, step]

    def _viable_bounds(self, env: int) -> Floats:
        """Likewise for one env, as [step, action, 3]."""
        if self.varied is not None:
            return self.varied.split_arrays.viable_bounds[env]
        return shared_split_arrays(self.task, self.episodes).viable_bounds[self.state.episode[env]]

    @cached_property
    def hub_shares(self) -> HubShares:
        return HubShares(self.task.network)

    def _new_state(self) -> State:
        network, own_forecasts = self.task.network, len(self.task.training.issued)
        if not self._keeps_table:
            record: Any = "latest" if self._keeps_last_step else False
            return new_state(network, self.count, record, own_forecasts)
        state = new_state(network, self.count, True, own_forecasts)
        prices = len(network.carriers) if self.config.marginal_prices else 0
        further = len(network.actions + network.optional_actions) + prices
        padding = [(0, 0), (0, 0), (0, further)]
        return state._replace(record=np.pad(state.record, padding, constant_values=np.nan))

    def _bind(self) -> None:
        """Tie the kernel and the parts to the state's arrays. Nothing made here is pickled."""
        task, state, is_training = self.task, self.state, self.config.split == "train"
        self.lock = threading.RLock()
        self.flat_outcome = state.outcome.ravel().data  # it gives plain floats, and quickly
        split = shared_split_arrays(task, self.episodes)
        observer = self.observer.forecasts.bind((split, build_observer(task), state), self._threads)
        sampled_share = self.plant.sampled_share if is_training else 0.0
        draws = build_draws(task, sampled_share)
        if is_training:
            draws = draws._replace(outages=outage_draws(task.network))
        self.varied = None
        played = split, observer, state
        if self._generator is not None:
            share = self.config.varied_share
            self.varied = VariedEpisodes(task, self.episodes, state, self._generator, share)
            played = self.varied.split_arrays, observer, playing(state)

        # A program holds scratch space, so each thread has its own.
        programs = [build_program(task.network) for _ in range(self._threads)]
        count, observations = self.count, np.empty((0, 0), FLOAT32)
        begins = [(program, split, draws, state) for program in programs]
        self._begin = bind(begin_batch, begins, count, state.episode)
        self._observe = bind(observe_batch, [played] * self._threads, count, observations)
        steps = [(program, *played) for program in programs]
        self._step = bind(step_batch, steps, count, 0, observations)

        if self._keeps_table:
            clock, size = self.episodes.wall_clock, self._observation_shape[1]
            self.stamper = Stamper(task.network, programs[0], clock, size)
        self.reward.bind(*played, self._threads)
        self.saver = StateSaver(state, self.starts.streams, self.reward.carried, self._keeps_table)

    def _fail(self, status: int) -> None:
        if status == BAD_ACTION:
            self.is_half_done = False  # no env has moved
            self.decoder.check_finite(self.state.actions)
        raise RuntimeError(f"step {self.step_index} could not be balanced; please report this")

    def _taken(self, step: int) -> Taken:
        state = self.state
        return Taken(
            state.inputs[:, step].copy(),
            self.viable_bounds_at(step).copy(),
            state.start.copy(),
            self.stocks_before,
            state.actions.copy(),
            state.record[:, 0].copy(),
            state.basis.copy(),
        )

    @cached_property
    def _origin(self) -> dict[str, Any]:
        """What two envs must share for one to take the other's state."""
        episodes, digest = self.episodes, hashlib.sha256()
        for array in (episodes.values, episodes.wall_clock, *episodes.forecasts.values()):
            digest.update(array.tobytes())
        options = {n: each for n, each in self.config.dump().items() if n not in STATELESS_OPTIONS}
        options.pop("forecaster", None)  # the plant's fingerprint holds it
        resolved = {
            "control": self.task.action_names,
            "varied_share": self.config.varied_share if self.config.split == "train" else 0.0,
            "split": (episodes.split, digest.hexdigest()),
        }
        return {"plant or forecaster": self.plant.fingerprint} | options | resolved

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _MADE_BY_BIND}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        self.state = State._make(map(np.array, self.state))  # joblib's arrays are read-only
        self.starts.streams = np.array(self.starts.streams)
        self._bind()
