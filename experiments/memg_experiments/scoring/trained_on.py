"""Which of the scored plants a policy has met in training."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from memg_env.agent.policy_spec import PolicySpec
from memg_env.envs.interfaces import was_trained_on
from memg_experiments.scoring.arena import Job

COLUMN = "trained_on"


def trained_on(player: Any, job: Job, arena: int) -> dict[str, float]:
    """1 if the player was trained on the arena's plant, and otherwise 0, as an episode's figure.

    There is none if the player does not record its plants, or if just one plant is involved.
    """
    interface = getattr(player, "interface", None)
    if not isinstance(interface, Mapping) or "plant_hashes" not in interface:
        return {}
    spec = PolicySpec.read(interface)
    if len(job.arenas) == 1 and spec.sizes is not None:
        return {}
    answer = was_trained_on(spec, job.arenas[arena].plant)
    return {} if answer is None else {COLUMN: float(answer)}


def training_notes(episodes: pd.DataFrame) -> list[str]:
    """A sentence for each controller with that figure. A plant counts if any of its runs met it."""
    notes = []
    known = episodes.dropna(subset=COLUMN) if COLUMN in episodes else episodes[:0]
    for name, rows in known.groupby("controller", sort=False):
        met = rows.loc[rows[COLUMN] > 0, "plant"].unique()
        count = rows["plant"].nunique()
        if count == 1:
            notes.append(f"{name} was {'' if len(met) else 'not '}trained on this plant.")
        else:
            which = {0: "none", count: "all"}.get(len(met), ", ".join(met))
            notes.append(f"Of these plants, {name} was trained on {which}.")
    return notes
