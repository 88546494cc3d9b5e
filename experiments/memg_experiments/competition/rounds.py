"""What a round plays, from a competition file or from a plant alone."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from memg_env import InputError, Plant
from memg_env.plant.file import PlantLike, load_plants
from memg_env.simulator.config import EnvConfig
from memg_env.utils.errors import check_at_least
from memg_experiments.competition.entry import Conditions
from memg_experiments.competition.rules import (
    Rules,
    Stage,
    check_unpredictable,
    is_rules_file,
    private_sets,
    public_sets,
    read_rules,
)
from memg_experiments.competition.sandbox import Sandbox
from memg_experiments.evaluation.job import EvaluationSet, measured_set
from memg_experiments.evaluation.run_options import configured


@dataclass(frozen=True)
class Round:
    rules: Rules
    eval_sets: list[EvaluationSet]
    public: bool
    folder: Path = Path()  # to which the paths in the rules are relative
    own_files: tuple[Path, ...] = ()  # the organiser's

    def conditions(self, trusted: bool, *hidden: str | os.PathLike[str]) -> Conditions:
        """It raises if entries cannot be confined. `hidden` is more that they must not read."""
        private = [self.folder / s.private_series for s in self.rules.plants if s.private_series]
        paths = [*self.own_files, *private, *hidden, Path.cwd(), self.folder]
        paths += filter(None, [os.environ.get("MEMG_CACHE_DIR")])  # it holds optimal schedules
        absolute = tuple(Path(path).absolute() for path in paths)
        sandbox = Sandbox(self.rules.limits.launcher, trusted, absolute)
        sandbox.check()
        return Conditions.of(self.rules, [eval_set.plant for eval_set in self.eval_sets], sandbox)


def plan_round(
    competition: PlantLike,
    *,
    public: bool,
    episodes: int | None,
    seed: int | None,
    limits: Mapping[str, Any],
    config: EnvConfig,
) -> Round:
    check_at_least(episodes=(episodes, 1), seed=(seed, 0))
    if isinstance(competition, Plant) or not is_rules_file(path := Path(competition)):
        return _quick_round(competition, episodes, seed or 0, limits, config)
    if (episodes, seed, config.forecaster) != (None, None, None) or limits.keys() - {"launcher"}:
        raise InputError(
            f"{path} fixes the episodes, the seed and the limits, and the forecast too; "
            "change them there"
        )
    if config.control:
        raise InputError(f"{path} fixes the control; change it there")
    rules = read_rules(path)
    if not (public := public or rules.secret is None):
        check_unpredictable(rules, path)
    eval_sets = (public_sets if public else private_sets)(rules, path.parent)
    rules = rules.replace(limits=rules.limits.replace(**limits), control=rules.config.control)
    return Round(rules, eval_sets, public, path.parent, (path,))


def _quick_round(
    plant: PlantLike,
    episodes: int | None,
    seed: int,
    limits: Mapping[str, Any],
    config: EnvConfig,
) -> Round:
    """It has no final, so its budget is for the episodes that it plays."""
    plants = [configured(each, config) for each in load_plants(plant)]
    eval_sets = [measured_set(each, "test", episodes, seed) for each in plants]
    counts = [len(eval_set.chosen) for eval_set in eval_sets]
    steps = sum(int(each.episodes.lengths[each.chosen].sum()) for each in eval_sets)
    rules = Rules(
        name=str(plant) if len(plants) > 1 else plants[0].name,
        plants=[Stage(plant=str(plant), public_episodes=n, private_episodes=n) for n in counts],
        seed=seed,
        **config.fields,
    )
    rules = rules.replace(limits=rules.limits.replace(**limits).with_budget(steps))
    return Round(rules, eval_sets, public=True)
