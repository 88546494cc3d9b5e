"""The env's dynamics as a model for planning: given series, stocks and actions in, costs out."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from memg_env.kernel.jit import specialise
from memg_env.kernel.rollout import RolloutArrays, roll_out
from memg_env.model.network import Network
from memg_env.simulator.program import build_program, new_state, recorded_names
from memg_env.simulator.viable_bounds import viable_bounds
from memg_env.utils.array_types import Floats

ALL_COPIES = slice(None)


class RolloutModel:
    """Copies of a plant that the env's own kernel steps, on series that the caller gives.

    Call `load`, or fill in the attributes, and then `run`; or `reset` and then `step`. Results are
    views, which hold until the next run.

    ## Arguments
    - `steps`: the length of the longest rollout.
    - `copies`: how many run side by side.
    - `relaxed`: no target is settled, and until `bounds` is set no store is too full or too empty.
      Otherwise the steps are an episode, exactly as in the env.
    - `record`: whether to keep each step's flows, stocks and duals.

    ## Attributes
    - `inputs`: [copy, step, series].
    - `initial_stocks`: [copy, stock]. End prices are paid from the network's own levels.
    - `bounds`: the action projection's `viable_bounds`, for each copy or one row for all.
    - `day_ends`, `episode_ends`: [step], whether targets are settled after it.
    - `stocks`: [copy, stock], the present levels.
    - `lent`: what each copy's idle stores have yet to return. Step 0 clears it.
    - `columns`: the position of each flow and stock in `history`.
    - `program`: the network's equations, as the kernel reads them.
    """

    def __init__(
        self,
        network: Network,
        steps: int,
        copies: int = 1,
        *,
        relaxed: bool = False,
        record: bool = True,
    ) -> None:
        self._rebuild: Callable[[], RolloutModel] = partial(
            RolloutModel, network, steps, copies, relaxed=relaxed, record=record
        )
        self.network, self.steps, self.copies = network, steps, copies
        self._is_relaxed = relaxed
        self._steps_run = 0
        self.program = build_program(network)
        state = self._state = new_state(network, copies, record, steps=steps)
        self.inputs, self.stocks, self.lent = state.inputs, state.stocks, state.lent
        self.columns = {name: index for index, name in enumerate(recorded_names(network))}
        self._series = {name: self.inputs[..., k] for k, name in enumerate(network.series_names)}

        self.initial_stocks = np.zeros_like(self.stocks)
        self.bounds = np.zeros((1, steps, len(network.actions), 3))
        self.bounds[..., :2] = -np.inf, np.inf
        self.day_ends, self.episode_ends = np.zeros(steps, bool), np.zeros(steps, bool)
        if not relaxed:
            self.day_ends[network.day_steps - 1 :: network.day_steps] = True
            self.episode_ends[-1] = True
        self._arrays = RolloutArrays(
            self.initial_stocks,
            self.day_ends,
            self.episode_ends,
            costs=np.zeros((copies, steps)),
            penalty_kwh=np.zeros((copies, steps)),
            duals=np.zeros((copies, steps if record else 0, state.basis.shape[1])),
        )

        self._no_actions = np.zeros((1, 0, len(network.actions)))
        own = self.program, state, self._arrays
        kernel = specialise(roll_out, *own, self._no_actions, self.bounds, (0, copies), 0, True)
        self._roll_out = partial(kernel, *own)

    def load(self, series: Mapping[str, Floats], stocks: Mapping[str, float]) -> None:
        """Give all copies these inputs and timetables, and the stocks before the first step."""
        if not self._is_relaxed:
            series = self.network.with_corridors(series)
            self.bounds = viable_bounds(self.network, series, 1, self.steps)
        for name, own in self._series.items():
            values = series[name]
            own[:, : len(values)] = values
        self.initial_stocks[:] = [stocks[name] for name in self.network.stocks]

    def set_series(self, name: str, values: Floats) -> None:
        """Replace one series in all copies, from the first step on."""
        self._series[name][:, : len(values)] = values

    def run(self, actions: Floats, copies: slice = ALL_COPIES, first_step: int = 0) -> None:
        """Take `actions`, [step, action], from the initial stocks.

        A step that cannot be balanced costs NaN.
        """
        first, end, _ = copies.indices(self.copies)
        self._advance(actions[None], (first, end), first_step, restarts=True)

    def cost(self, actions: Floats) -> float:
        """Run `actions`, and return the first copy's total cost."""
        self.run(actions)
        return float(self._arrays.costs[0, : self._steps_run].sum())

    def reset(self) -> None:
        """Return to the initial stocks, and drop the LP's warm start."""
        self._advance(self._no_actions, (0, self.copies), 0, restarts=True)

    def step(self, step: int, actions: Floats) -> Floats:
        """Take one step with `actions`, [copy, action], from `stocks`. Returns each copy's cost."""
        if not self._advance(actions[:, None], (0, self.copies), step, restarts=False):
            raise RuntimeError("a step could not be balanced; please report this")
        return self._arrays.costs[:, step]

    @property
    def costs(self) -> Floats:
        """[copy, step], with penalties."""
        return self._arrays.costs[:, : self._steps_run]

    @property
    def penalty_kwh(self) -> Floats:
        """[copy, step]."""
        return self._arrays.penalty_kwh[:, : self._steps_run]

    @property
    def history(self) -> Floats:
        """[copy, step, column]: the flows in each step, and then the stocks after it."""
        return self._state.record[:, : self._steps_run]

    def values(self, name: str) -> Floats:
        """[step]: one flow or stock of the first copy."""
        return self._state.record[0, : self._steps_run, self.columns[name]]

    @property
    def record(self) -> dict[str, Floats]:
        """All `values` by name, which outlast the next run."""
        names = *self.network.flows, *self.network.stocks
        return {name: self.values(name).copy() for name in names}

    def duals(self, carrier: str) -> Floats:
        """[step]: the shadow price of a carrier's balance in the first copy, per kWh.

        Where a request or a load is not met, it is the LP's weight on that, and no real price.
        """
        return self._arrays.duals[0, : self._steps_run, self.network.carriers.index(carrier)]

    def _advance(
        self, actions: Floats, copies: tuple[int, int], first_step: int, restarts: bool
    ) -> bool:
        end, most = first_step + actions.shape[1], min(self.steps, self.bounds.shape[1])
        if not 0 <= first_step <= end <= most:  # the kernel checks no index
            raise ValueError(f"there is room for {most} steps, not {end}")
        self._steps_run = end
        actions = np.ascontiguousarray(actions, float)
        bounds = np.ascontiguousarray(self.bounds, float)
        return self._roll_out(actions, bounds, copies, first_step, restarts)

    def __reduce__(self) -> tuple[Any, ...]:
        """Machine code and shared views cannot be pickled, so a new model takes over the values.

        Whatever holds a model thus pickles as it is.
        """
        return self._rebuild, (), (self._steps_run, self.bounds, self._own_arrays())

    def __setstate__(self, saved: tuple[int, Floats, list[NDArray[Any]]]) -> None:
        self._steps_run, self.bounds, arrays = saved
        for own, values in zip(self._own_arrays(), arrays, strict=True):
            own[...] = values

    def _own_arrays(self) -> list[Any]:
        return [*self._state, *self._arrays]
