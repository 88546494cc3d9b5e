"""The competition file."""

import hashlib
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field

from memg_env import InputError, Plant, load_plant
from memg_env.data.episodes import Episodes, Runs, renamed
from memg_env.parameters.field_types import Count, Name, Parameters, Positive, as_table
from memg_env.plant.downloaded import sites_of
from memg_env.plant.file import is_plant_name, load_named, read_versioned
from memg_env.scenarios.private import private_episodes, redraw_auctions
from memg_env.scenarios.stepwise import SecretDraws
from memg_env.simulator.config import EnvConfig
from memg_experiments.competition import formats
from memg_experiments.evaluation.job import EvaluationSet, measured_set
from memg_experiments.evaluation.run_options import configured, read_config

FORMAT = 3  # of competition files and results; formats.py has what the earlier ones need
BUDGET_SHARE = 0.25  # of the step limit, on average
LEAST_BUDGET_S = 600.0
PRIVATE_DAYS = 200

EpisodeCount = Annotated[Count, Field(ge=1, le=100_000)]


class Limits(Parameters):
    """Each entry's. All times are CPU time."""

    step_s: Positive = 1.0
    start_s: Positive = 60.0  # to import the entry and build its controller
    budget_s: Positive | None = None  # for all episodes of the final
    memory_mb: Annotated[Count, Field(gt=0)] = 2000
    launcher: tuple[str, ...] = ()  # a command that stands in for `python`

    def without_launcher(self) -> Self:
        """What binds the entries. How they are started is the organiser's own affair."""
        return self.replace(launcher=())

    def with_budget(self, steps: int) -> Self:
        """With the default budget for so many steps, unless it has one."""
        default_s = max(BUDGET_SHARE * self.step_s * steps, LEAST_BUDGET_S)
        return self.replace(budget_s=self.budget_s or default_s)


class Stage(Parameters):
    """A plant and its episodes. The public ones are measured test days."""

    plant: Name
    public_episodes: EpisodeCount = 30
    private_episodes: EpisodeCount | None = None
    private_series: str | None = None  # otherwise they are invented from the secret

    def private_count(self, plant: Plant) -> int:
        """By default 200; of an unbroken plant, all test runs as often as make 200 days."""
        if self.private_episodes or not plant.is_unbroken:
            return self.private_episodes or PRIVATE_DAYS
        lengths = plant.episodes("test").lengths
        return len(lengths) * math.ceil(PRIVATE_DAYS * plant.partition.day_steps / lengths.sum())

    def private_steps(self, plant: Plant) -> int:
        lengths = (
            plant.episodes("test").lengths if plant.is_unbroken else plant.task().episode_steps
        )
        return int(np.resize(lengths, self.private_count(plant)).sum())


class Rules(Parameters):
    format: Annotated[Count, Field(ge=1, le=FORMAT)] = FORMAT
    name: Name = "competition"
    plants: Annotated[tuple[Stage, ...], Field(min_length=1)]
    limits: Limits = Limits()
    forecaster: str | None = None  # for every plant, in place of its own
    control: str | tuple[str, ...] | None = None  # further devices that entries may drive
    seed: Count = 0  # public: it picks the public episodes, and the bootstrap's resamples
    secret: Annotated[str, Field(pattern="^[0-9a-f]{32,}$")] | None = None
    commitment: str | None = None  # in the entrants' copy, in place of the secret

    @property
    def config(self) -> EnvConfig:
        return read_config(forecaster=self.forecaster, control=self.control)

    def without_private(self) -> Self:
        stages = tuple(stage.replace(private_series=None) for stage in self.plants)
        return self.replace(format=FORMAT, plants=stages, secret=None)

    def mean_step_s(self, plants: Sequence[Plant]) -> float:
        """The budget is spread evenly over the final's steps, so no episode depends on another."""
        if self.limits.budget_s is None:
            return math.inf
        stages = zip(self.plants, plants, strict=True)
        return self.limits.budget_s / sum(stage.private_steps(plant) for stage, plant in stages)


def is_rules_file(path: Path) -> bool:
    return path.is_file() and "plants" in read_versioned(path, FORMAT)


def read_rules(path: Path) -> Rules:
    fields = read_versioned(path, FORMAT)
    try:
        rules = Rules(**fields)
        stages = [each for stage in rules.plants for each in _for_each_site(stage, path.parent)]
        return rules.replace(plants=tuple(stages))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _for_each_site(stage: Stage, folder: Path) -> list[Stage]:
    sites = sites_of(stage.plant) if is_plant_name(stage.plant, folder) else []
    if sites and stage.private_series is not None:
        raise InputError(
            f"private_series: {stage.plant} stands for several sites, and each needs its own; "
            f"list them one by one: {', '.join(sites)}"
        )
    return [stage.replace(plant=site) for site in sites] or [stage]


def _stage_plant(rules: Rules, stage: Stage, folder: Path) -> Plant:
    is_name = is_plant_name(stage.plant, folder)
    name = formats.name_then(stage.plant, rules.format)
    plant = load_named(name) if is_name else load_plant(folder / stage.plant)
    return configured(formats.as_it_was_meant(plant, rules.format), rules.config)


def check_unpredictable(rules: Rules, path: Path) -> None:
    """For a final and its kit."""
    if has_predictable_days(rules):
        raise InputError(
            f"{path}: {formats.PREDICTABLE} Set format = {FORMAT} in it, and hand out a new kit."
        )


def has_predictable_days(rules: Rules) -> bool:
    return rules.format == 1 and any(stage.private_series is None for stage in rules.plants)


def public_sets(rules: Rules, folder: Path) -> list[EvaluationSet]:
    return [
        measured_set(_stage_plant(rules, s, folder), "test", s.public_episodes, rules.seed)
        for s in rules.plants
    ]


def private_sets(rules: Rules, folder: Path) -> list[EvaluationSet]:
    if rules.secret is None:
        raise InputError("this copy of the competition has no secret; pass --public")
    eval_sets = []
    for index, stage in enumerate(rules.plants):
        plant = _stage_plant(rules, stage, folder)
        if stage.private_series is None:
            episodes = invented(
                plant, stage.private_count(plant), rules.secret, index, rules.format
            )
        elif logged := [name for name, each in plant.all_devices.items() if each.file_fields]:
            raise InputError(
                f"private_series: entrants get the whole table of {logged[0]}, so it cannot hold "
                "private days; leave private_series out, and they are invented"
            )
        else:
            own = plant.replace(series=folder / stage.private_series, splits=None).episodes("test")
            chosen = _secret_order(len(own), rules.secret, index, rules.format)
            episodes = renamed(
                own.subset(chosen[: stage.private_episodes or PRIVATE_DAYS]), "private"
            )
        eval_sets.append(EvaluationSet(plant, episodes, list(range(len(episodes)))))
    return eval_sets


def invented(plant: Plant, count: int, secret: str, index: int, version: int) -> Episodes | Runs:
    """The private episodes of a competition's plant number `index`."""
    if version == 1:
        return formats.episodes_of_format_1(plant, count, secret, index)
    rng = SecretDraws(f"{secret} {index}")
    episodes = private_episodes(plant, count, rng)
    for _, alike in episodes.by_length() if version >= 3 else ():
        redraw_auctions(plant, alike, rng)
    return episodes


def _secret_order(count: int, secret: str, index: int, version: int) -> list[int]:
    if version == 1:
        return formats.order_of_format_1(count, secret, index)
    return SecretDraws(f"{secret} {index}").random(count).argsort(kind="stable").tolist()


def data_hash(eval_set: EvaluationSet) -> str:
    """Of the episodes that are played, with the plant's own forecasts of them."""
    digest = hashlib.sha256()
    for _, episodes in eval_set.episodes.subset(eval_set.chosen).by_length():
        times = episodes.wall_clock.astype("datetime64[m]").astype("<i8")
        digest.update(episodes.values.astype("<f8").tobytes() + times.tobytes())
        for name in sorted(episodes.forecasts):
            digest.update(episodes.forecasts[name].astype("<f8").tobytes())
    return digest.hexdigest()


def commitment_to(rules: Rules, private: list[EvaluationSet]) -> str:
    """It binds the organiser to the private episodes and the limits. The secret hides them."""
    limits = as_table(rules.limits.without_launcher())
    episodes = [[formats.fingerprint(a.plant, rules.format), data_hash(a)] for a in private]
    bound = [rules.secret, rules.seed, limits, episodes]
    if control := rules.config.control:
        bound.append({"control": control})
    return hashlib.sha256(json.dumps(bound).encode()).hexdigest()
