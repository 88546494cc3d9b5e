"""Resuming a run that release 0.2 or an earlier one left unfinished."""

from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any

import numpy as np

from memg_experiments.scoring.arena import Game, Outcome
from memg_experiments.scoring.courts import Courts
from memg_experiments.scoring.runner import Runner


def still_valid(
    rows: Mapping[Game, Outcome | None], settings: Mapping[str, Any], runner: Runner
) -> Iterator[tuple[Game, Outcome]]:
    """The stored outcomes that this release confirms. They record neither physics nor data files.

    A controller keeps its episodes on a plant if its code is the same, it acts the same in the last
    of them, and all its stored actions cost the same. The baselines and the oracle have changed.
    """
    job, digests = runner.job, settings.get("controllers") or settings.get("entries", {})
    stored = {game: outcome for game, outcome in rows.items() if outcome}
    for (arena, name), group in groupby(sorted(stored), lambda game: game[:2]):
        games, spec = list(group), job.specs.get(name)
        is_same = spec and (
            name == "idle" or (not spec.is_ours and spec.digest == digests.get(name))
        )
        if not is_same:
            continue
        courts = Courts(job.arenas[arena], job.control)
        again, before = runner.play(games[-1]).actions, stored[games[-1]].actions
        acts_the_same = again.shape == before.shape and np.allclose(again, before)
        if acts_the_same and all(_costs_the_same(courts, g.episode, stored[g]) for g in games):
            yield from ((game, stored[game]) for game in games)


def _costs_the_same(courts: Courts, episode: int, outcome: Outcome) -> bool:
    env = courts.env_for(outcome.actions[0])
    env.reset(options={"episode": episode})
    cost = sum(env.step(action)[-1]["cost"] for action in outcome.actions)
    return bool(np.isclose(cost, outcome.cost, rtol=1e-9, atol=0))
