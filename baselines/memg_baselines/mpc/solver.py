"""A plan for the days ahead that the plant can really follow, found with a few warm LPs.

A MILP in every step would be too slow, and its relaxation alone pays now for things that only it
can do later, such as importing and exporting at once. So the present step's on/off decisions are
searched, and each candidate is judged by a plan whose later decisions are rounded.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from memg_baselines.milp.highs import SolverError
from memg_baselines.mpc.horizon_lp import Draft, Window
from memg_env.model.network import Network
from memg_env.simulator.rollout_model import RolloutModel
from memg_env.utils.array_types import Floats

NEGLIGIBLE = 1e-7  # of a flow's magnitude
MAX_ROUNDS = 6  # of closing switches
MAX_CANDIDATES = 16


class MpcSolver:
    def __init__(
        self,
        network: Network,
        near_days: int,
        days: int,
        chances: Sequence[float],
        typical_day: Mapping[str, Floats],
    ) -> None:
        """The series of the `typical_day` only speed up the solver."""
        self._network = network
        self._build = partial(Window, network, near_days, days, chances)
        self._window = self._loose = self._build(is_tight=False)
        self._loose.rehearse(typical_day)
        self._tight: Window | None = None  # it is larger, and most plants never need it
        position = {name: index for index, name in enumerate(network.flows)}
        pairs = [(each.first, each.second) for each in network.switches]
        self._pairs = np.array([[position[n] for n in pair] for pair in pairs], int).reshape(-1, 2)
        sizes = np.array([network.magnitudes[name] for name in network.flows])
        self._least_kw = NEGLIGIBLE * sizes[self._pairs].min(axis=1, keepdims=True)
        self._binaries = {name: position[name] for name, f in network.flows.items() if f.binary}
        self._now = 0
        self._chosen: Draft | None = None
        self._drafts: list[Draft] = []  # all that were solved in this step and window
        self._rollouts = None
        if self._binaries:
            self._rollouts = RolloutModel(network, network.day_steps, relaxed=True)

    def plan(
        self, series: Mapping[str, Floats], weights: Floats, now: int, stocks: Mapping[str, float]
    ) -> dict[str, Floats]:
        """Each flow of the first scenario; see `Window.expect`. `now` must rise until `forget`."""
        earlier = self._chosen if now == self._now + 1 else None
        self._now, self._series = now, series

        def relax(window: Window) -> Draft:
            self._window = window
            window.expect(series, weights, now, self._network.observed(stocks))
            self._drafts = [window.solve(np.full(window.shape, np.nan))]
            return self._drafts[0]

        best = relax(self._loose)
        if self._clashes(best).any():
            self._tight = self._tight or self._build(is_tight=True)
            best = self._best(relax(self._tight), earlier)
        elif self._binaries:
            best = self._best(best, earlier)
        self._chosen = best
        return dict(zip(self._network.flows, best.flows[0], strict=True))

    def forget(self) -> None:
        """The next plan is the same whatever came before."""
        self._chosen = None
        for window in filter(None, (self._loose, self._tight)):
            window.is_warm = False

    def _best(self, relaxed: Draft, earlier: Draft | None) -> Draft:
        """Branch and bound over the present step's decisions."""
        found: list[Draft] = []
        waiting = [relaxed]
        while waiting and len(found) < MAX_CANDIDATES:
            draft = waiting.pop()
            if any(draft.cost >= other.cost for other in found):
                continue
            if branches := self._branches(draft):
                waiting += sorted(filter(None, map(self._solve, branches)), key=lambda d: -d.cost)
            else:
                found += self._rounded(draft)
        # Rounding anew may do worse than keeping to the decisions of the step before.
        if earlier and not any(draft is relaxed for draft in found):
            to_beat = min((draft.cost for draft in found), default=np.inf)
            found += filter(None, [self._solve(self._decisions(earlier), to_beat)])
        return min(found, key=lambda draft: draft.cost, default=relaxed)

    def _solve(self, fixed: Floats, to_beat: float = np.inf) -> Draft | None:
        """An earlier draft with only some of these decisions may make the solver needless."""
        is_free = np.isnan(fixed)
        for draft in self._drafts:
            if (np.isnan(draft.fixed) | (draft.fixed == fixed)).all():
                if draft.cost >= to_beat:
                    return None
                if (is_free | (draft.flows == fixed)).all():
                    return draft._replace(fixed=fixed)
        try:
            self._drafts.append(self._window.solve(fixed))
        except SolverError:  # these decisions contradict each other
            return None
        return self._drafts[-1]

    def _decisions(self, draft: Draft) -> Floats:
        """What fixes all its on/off decisions from now on."""
        fixed, binaries = np.full_like(draft.fixed, np.nan), list(self._binaries.values())
        fixed[:, binaries] = draft.flows[:, binaries].round()
        for first, second in self._pairs:
            is_first = draft.flows[:, first] > draft.flows[:, second]
            fixed[:, second][is_first] = fixed[:, first][~is_first] = 0.0
        fixed[..., : self._now] = np.nan
        return fixed

    def _branches(self, draft: Draft) -> list[Floats]:
        """Both ways to settle the first decision that the draft leaves open in the present step."""
        for (first, one), (second, other) in self._open_now(draft):
            branches = [draft.fixed.copy(), draft.fixed.copy()]
            branches[0][:, first, self._now], branches[1][:, second, self._now] = one, other
            return branches
        return []

    def _open_now(self, draft: Draft) -> Iterator[tuple[tuple[int, float], tuple[int, float]]]:
        for first, second in self._pairs[self._clashes(draft)[..., self._now].any(axis=0)]:
            yield (first, 0.0), (second, 0.0)
        for index in self._binaries.values():
            if _is_split(draft.flows[:, index, self._now]):
                yield (index, 0.0), (index, 1.0)

    def _clashes(self, draft: Draft) -> NDArray[np.bool_]:
        """[scenario, switch, step]: whether both sides run."""
        clashes = draft.flows[:, self._pairs].min(axis=2) > self._least_kw
        clashes[..., : self._now] = False
        return clashes

    def _rounded(self, draft: Draft) -> list[Draft]:
        """With each binary as the env would set it, and the switches closed in either way."""
        binaries = list(self._binaries.values())
        if _is_split(draft.flows[:, binaries, self._now :]):
            whole = draft.fixed.copy()
            whole[:, binaries, self._now :] = [self._played(draft, k) for k in range(len(whole))]
            draft = self._solve(whole) or draft
        return [self._with_closed_switches(draft, take_turns) for take_turns in (False, True)]

    def _with_closed_switches(self, draft: Draft, take_turns: bool) -> Draft:
        """Wherever both sides run, the smaller one is closed; or the two take turns."""
        for _ in range(MAX_ROUNDS):
            if not (clashes := self._clashes(draft)).any():
                break
            fixed = draft.fixed.copy()
            clashes &= clashes.cumsum(axis=1) == 1  # one a step, as it may settle the others
            first_kw, second_kw = np.moveaxis(draft.flows[:, self._pairs], 2, 0)
            shares = clashes * first_kw / np.where(clashes, first_kw + second_kw, 1)
            if take_turns:
                shares = np.diff(shares.cumsum(axis=-1).round(), axis=-1, prepend=0)
            scenario, switch, step = np.nonzero(clashes)
            fixed[scenario, self._pairs[switch, (shares[clashes] > 0.5).astype(int)], step] = 0.0
            if (found := self._solve(fixed)) is None:
                break
            draft = found
        return draft

    def _played(self, draft: Draft, scenario: int) -> Floats:
        """[binary, step]: what the env decides from now on, if the agent follows the draft."""
        network, rollouts = self._network, self._rollouts
        assert rollouts is not None
        values = {name: at if at.ndim == 1 else at[scenario] for name, at in self._series.items()}
        values |= zip(network.flows, draft.flows[scenario], strict=True)
        values |= zip(network.stocks, draft.stocks[scenario, :, :-1], strict=True)
        actions = network.action_following(values, self._window.shape[2])
        decisions = []
        counts: dict[str, float] = {}  # the other stocks follow the draft, which skips days
        for end in range(network.day_steps, len(actions) + 1, network.day_steps):
            day = slice(max(end - network.day_steps, self._now), end)
            levels = {name: values[name][day.start] for name in network.stocks} | counts
            rollouts.load({name: values[name][day] for name in network.series_names}, levels)
            rollouts.run(actions[day])
            decisions.append(np.array([rollouts.values(name) for name in self._binaries]))
            counts = {name: rollouts.values(name)[-1] for name in network.counts}
        return np.hstack(decisions).round()


def _is_split(binaries: Floats) -> bool:
    return bool((np.abs(binaries - binaries.round()) > NEGLIGIBLE).any())
