"""The simulator that keeps its steps, and runs them backwards."""

import threading
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike, NDArray

from memg_env.kernel.adjoint.arrays import COLUMN, Slopes, Taken
from memg_env.kernel.adjoint.step import step_back
from memg_env.kernel.arrays import Program
from memg_env.kernel.jit import specialise
from memg_env.plant import Plant
from memg_env.simulator.aids import AidedSimulator
from memg_env.simulator.program import build_program
from memg_env.simulator.simulator import Simulator
from memg_env.utils.array_types import Floats, Singles
from memg_env.utils.errors import InputError


class Step(NamedTuple):
    """It shares nothing with the simulator, and so outlasts a reset."""

    number: int
    taken: Taken
    stretch: Floats | None  # [env, action]: the derivative of the dead band, if there is one


class DifferentiableSimulator(AidedSimulator):
    """It keeps each step on its `tape`."""

    def __init__(self, plant: Plant, count: int, **options: Any) -> None:
        if options["action_levels"] is not None:
            raise InputError("action_levels: discrete actions have no derivative")
        options["record"] = "latest"
        super().__init__(plant, count, **options)
        self.tape: list[Step] = []  # of the episode that was last stepped
        self.moves = 0  # counts the steps, resets and restored states
        self._is_cut = False

    def _link(self, inputs_of: Simulator | None = None) -> None:
        super()._link(inputs_of)
        self._back: Any = None
        self._back_lock = threading.Lock()  # torch may call from a thread of its own

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | dict.fromkeys(["_back", "_back_lock"])

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        super().__setstate__(attributes)
        self.tape = [s._replace(taken=Taken._make(map(np.array, s.taken))) for s in self.tape]

    def _begin(self, chosen: NDArray[np.int64]) -> Singles:
        self._is_cut = True  # not yet emptied, as an autoreset comes before the user can ask
        self.moves += 1
        return super()._begin(chosen)

    def resume_at(self, step: int) -> None:
        self.tape = []
        self.moves += 1
        super().resume_at(step)

    def act(self, actions: ArrayLike, shape: tuple[int, ...]) -> tuple[Singles, Floats]:
        state, number, opening = self.state, self.step_index, self.state.stocks.copy()
        results = super().act(actions, shape)
        taken = Taken(
            state.inputs[:, number].copy(),
            self.reach_in(number).copy(),
            opening,
            state.actions.copy(),
            state.record[:, 0].copy(),
            state.basis.copy(),
        )
        stretch = None
        if self._dead_band:
            stretch = (np.abs(actions) >= self._dead_band) / (1 - self._dead_band)
        if self._is_cut:
            self.tape, self._is_cut = [], False
        self.tape.append(Step(number, taken, stretch))
        self.moves += 1
        return results

    def step_back(self, step: Step, by_cost: Floats, by_stocks: Floats, by_actions: Floats) -> None:
        """Fill `by_actions`, and turn the slopes of the stocks after the step into those before.

        The arrays must be contiguous doubles of the batch's shapes: the kernel checks nothing.
        """
        done = step.number + 1
        ends = done % self.task.network.day_steps == 0, done == self.steps
        arguments = step.taken, *ends, by_cost, by_stocks, by_actions
        with self._back_lock:
            if self._back is None:
                program = build_program(self.task.network)
                own = program, _new_slopes(program)
                self._back = partial(specialise(step_back, *own, *arguments), *own)
            self._back(*arguments)
        if step.stretch is not None:
            by_actions *= step.stretch

    def cost_gradient(self, weights: ArrayLike | None) -> Floats:
        """[step, env, action]; see `MicrogridVectorEnv.cost_gradient`."""
        if not self.tape:
            raise ResetNeeded("the batch has kept no step; call its step() before cost_gradient()")
        by_costs = step_weights(weights, len(self.tape), self._count)
        by_stocks = np.zeros(self.state.stocks.shape)
        gradient = np.empty((len(self.tape), *self.state.actions.shape))
        for index in reversed(range(len(self.tape))):
            self.step_back(self.tape[index], by_costs[index], by_stocks, gradient[index])
        return gradient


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
