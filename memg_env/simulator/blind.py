"""Stepping a batch that nobody observes, on whatever series its state holds."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from memg_env.kernel.arrays import Observer, SplitArrays, State
from memg_env.kernel.batch import step_batch
from memg_env.kernel.jit import specialise
from memg_env.kernel.sharing import new_call
from memg_env.model.network import Network
from memg_env.simulator.program import build_program, new_state
from memg_env.utils.array_types import Floats


class Blind:
    """The env's own kernel, with an observation of no entries."""

    def __init__(self, network: Network, reach: Floats, day_steps: int | None = None) -> None:
        """`reach` is as in `SplitArrays`, and is read anew in each step."""
        (episodes, steps), day_steps = reach.shape[:2], day_steps or network.day_steps
        unused, none = np.zeros((1, 1, 1), np.float32), np.zeros(0, np.uint32)
        self._tables = (
            build_program(network),
            SplitArrays(
                inputs=np.zeros((1, 1, 1)),
                reach=reach,
                weeks=np.zeros((episodes, steps // day_steps), np.uint32),
                clock=np.zeros((episodes, steps + 1, 0), np.float32),
                expected=unused,
                spread=unused,
                issued_until=np.zeros((1, 1, 0), np.uint32),
            ),
            Observer(
                stock_scales=np.zeros(0),
                input_scales=np.zeros(0),
                published=none,
                issued=none,
                measured=none,
                min_spread=np.zeros(0),
                floor=np.zeros(0, np.float32),
                ceiling=0.0,
                gains=np.zeros((1,) * 5, np.float32),
                day_steps=day_steps,
            ),
        )
        example = self._arguments(new_state(network, 1, record=False))
        self._kernel = specialise(step_batch, *example, 0, np.zeros((1, 0), np.float32))

    def stepper(self, state: State) -> Callable[[int], int]:
        """A function that takes the given step with `state.actions`, and returns the status."""
        kernel: Callable[..., int] = partial(self._kernel, *self._arguments(state))
        observations = np.zeros((len(state.stocks), 0), np.float32)
        return lambda step: kernel(step, observations)

    def _arguments(self, state: State) -> tuple[Any, ...]:
        return *self._tables, state, 0, new_call(len(state.stocks), 1, np.zeros(1, np.int64))

    def start_cold(self, state: State) -> None:
        """Give every env the basis with which an episode begins, as `kernel/simplex.py` does."""
        rows, columns = state.basis.shape[1], len(self._tables[0].lp.x)
        state.basis[:] = np.arange(columns - rows, columns)
        state.inverse[:] = np.diag(np.full(rows, -1.0))
