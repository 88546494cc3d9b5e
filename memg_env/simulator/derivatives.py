"""Reverse-mode differentiation of a batch: a tape of its steps, which is run backwards."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from memg_env.kernel.adjoint.arrays import COLUMN, Slopes, Taken
from memg_env.kernel.adjoint.step import step_back
from memg_env.kernel.arrays import Program
from memg_env.kernel.jit import specialise
from memg_env.model.network import Network
from memg_env.simulator.program import build_program
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError


class TapedStep(NamedTuple):
    """It shares nothing with the simulator, and so outlasts a reset."""

    number: int
    taken: Taken
    decoder_slope: Floats | None  # [env, action]; see `ActionDecoder.slope`


class Tape:
    def __init__(self, network: Network) -> None:
        self._network = network
        self.steps: list[TapedStep] = []  # of the episode that was last stepped
        self.moves = 0  # counts the simulator's steps, resets and restored states
        self._has_ended = False
        self._kernel: Callable[..., None] | None = None  # compiled on first use
        self._lock = threading.Lock()  # torch may call from a thread of its own

    def record(self, number: int, taken: Taken, decoder_slope: Floats | None) -> None:
        if self._has_ended:
            self.steps, self._has_ended = [], False
        self.steps.append(TapedStep(number, taken, decoder_slope))
        self.moves += 1

    def end_episode(self) -> None:
        """The steps stay until the next one, as an autoreset comes before the user can ask."""
        self._has_ended = True
        self.moves += 1

    def clear(self) -> None:
        self.steps = []
        self.moves += 1

    def step_back(
        self, step: TapedStep, by_cost: Floats, by_stocks: Floats, by_actions: Floats
    ) -> None:
        """Fill `by_actions`, and turn the slopes of the stocks after the step into those before.

        The arrays must be contiguous doubles of the batch's shapes: the kernel checks nothing.
        """
        done = step.number + 1
        ends = done % self._network.day_steps == 0, done == self._network.episode_steps
        arguments = step.taken, *ends, by_cost, by_stocks, by_actions
        with self._lock:
            if self._kernel is None:
                program = build_program(self._network)
                own = program, _new_slopes(program)
                self._kernel = partial(specialise(step_back, *own, *arguments), *own)
            self._kernel(*arguments)
        if step.decoder_slope is not None:
            by_actions *= step.decoder_slope

    def cost_gradient(self, weights: ArrayLike | None) -> Floats:
        """[step, env, action]; see `MicrogridVectorEnv.cost_gradient`."""
        if not self.steps:
            raise ResetNeeded("the batch has kept no step; call its step() before cost_gradient()")
        first = self.steps[0].taken
        by_costs = step_weights(weights, len(self.steps), len(first.stocks))
        by_stocks = np.zeros(first.stocks.shape)
        gradient = np.empty((len(self.steps), *first.actions.shape))
        for index in reversed(range(len(self.steps))):
            self.step_back(self.steps[index], by_costs[index], by_stocks, gradient[index])
        return gradient

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kernel": None, "_lock": None}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes, _lock=threading.Lock())
        # joblib's arrays are read-only, which the kernel would take for another type.
        self.steps = [s._replace(taken=Taken._make(map(np.array, s.taken))) for s in self.steps]


def step_weights(weights: ArrayLike | None, steps: int, envs: int) -> Floats:
    """[step, env], from one weight a step or one for each step and env."""
    try:
        given = np.ones(steps) if weights is None else np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"weights: should be an array of numbers, not {weights!r:.80}") from None
    if given.shape not in ((steps,), (steps, envs)):
        raise InputError(
            f"weights: after {steps} steps they need shape {(steps,)} or {(steps, envs)}, "
            f"not {given.shape}"
        )
    if not np.isfinite(given).all():
        raise InputError("weights: they hold NaN or infinity")
    by_costs = np.empty((steps, envs))
    by_costs[:] = given.reshape(steps, -1)
    return by_costs


def _new_slopes(program: Program) -> Slopes:
    work, lp = np.zeros_like(program.work), program.lp

    def like(view: Floats) -> Floats:
        start = (view.ctypes.data - program.work.ctypes.data) // work.itemsize
        return work[start : start + len(view)]

    return Slopes(
        work=work,
        stocks=like(program.stocks),
        flows=like(program.flows),
        prices=like(program.prices),
        next_stocks=like(program.next_stocks),
        lower=like(lp.lower),
        upper=like(lp.upper),
        rhs=like(lp.rhs),
        entries=like(lp.entry_value),
        columns=np.zeros(len(lp.x), COLUMN),
        basis=np.zeros(len(lp.rhs), np.uint32),
        inverse=np.zeros((len(lp.rhs), len(lp.rhs))),
    )
