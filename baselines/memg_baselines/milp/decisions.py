"""A schedule's on/off decisions: unit commitment, and which side of each switch runs.

A switch is the complementarity condition 0 ≤ first ⊥ second ≥ 0, such as charging or discharging.
An LP relaxation may violate it, and may leave a unit's binary between off and on.
"""

from collections.abc import Callable
from itertools import count

import numpy as np

from memg_baselines.milp.problem import Indices, LinearProblem, Mask, Result
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats

NEGLIGIBLE = 1e-10  # of a flow's magnitude


class OnOffDecisions:
    """Reads them from `flows`, which are [..., flow, step] in the order of the network's flows."""

    def __init__(self, network: Network, tolerance: float = NEGLIGIBLE) -> None:
        """A flow runs if it is above `tolerance` times its magnitude."""
        self._names = list(network.flows)
        self._tolerance = tolerance
        position = {name: index for index, name in enumerate(network.flows)}
        self.first = np.array([position[switch.first] for switch in network.switches], int)
        self.second = np.array([position[switch.second] for switch in network.switches], int)
        self.binaries = np.flatnonzero([flow.binary for flow in network.flows.values()])
        sizes = np.array([network.magnitudes[name] for name in network.flows])
        self._least_kw = tolerance * np.minimum(sizes[self.first], sizes[self.second])[:, None]

    def sides(self, flows: Floats) -> tuple[Floats, Floats]:
        """The first and the second flow of each switch, as [..., switch, step]."""
        return flows[..., self.first, :], flows[..., self.second, :]

    def complementarity_violations(self, flows: Floats) -> Mask:
        """[..., switch, step]: whether both sides run."""
        return np.minimum(*self.sides(flows)) > self._least_kw

    def integrality_violations(self, flows: Floats) -> Mask:
        """[..., binary, step]: whether it is neither off nor on."""
        binaries = flows[..., self.binaries, :]
        return np.minimum(binaries, np.abs(1 - binaries)) > self._tolerance

    def violation(self, flows: Floats) -> str:
        """The first violation of either kind in words, or "" if there is none."""
        for *_, switch, _ in np.argwhere(self.complementarity_violations(flows)):
            first, second = self._names[self.first[switch]], self._names[self.second[switch]]
            return f"{first} and {second} run at once"
        for *_, binary, _ in np.argwhere(self.integrality_violations(flows)):
            return f"{self._names[self.binaries[binary]]} is neither on nor off"
        return ""

    def either_runs(self, flows: Floats) -> Mask:
        """[..., switch, step]"""
        return np.maximum(*self.sides(flows)) > self._least_kw

    def first_runs(self, flows: Floats) -> Mask:
        """[..., switch, step]: each switch's binary. The larger side counts as the running one."""
        first_kw, second_kw = self.sides(flows)
        return first_kw >= second_kw

    def idle_columns(self, flows: Floats, flow_columns: Indices) -> Indices:
        """[..., switch, step]: the column of the side that does not run."""
        first, second = flow_columns[..., self.first, :], flow_columns[..., self.second, :]
        return np.where(self.first_runs(flows), second, first)


def fix_and_dive(
    problem: LinearProblem,
    solve: Callable[[LinearProblem], Result],
    columns_to_close: Callable[[LinearProblem, Result, int], Indices],
) -> Result:
    """A diving heuristic: solve the LP, close some sides of switches, and repeat.

    `columns_to_close` is given the last problem, its solution, and the number of solves so far.
    """
    dives = count(1)
    while True:
        result = solve(problem)
        columns = columns_to_close(problem, result, next(dives))
        if not problem.numbers.column_upper[columns].any():
            return result
        problem = problem.bounded(columns, upper=0.0)
