"""A training run: its rounds, and its selection on the validation split."""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from memg_baselines.learning import export_policy
from memg_baselines.learning.gradient import GRADIENT, GradientLearner
from memg_baselines.learning.imitation import Expert
from memg_baselines.learning.learner import Learner
from memg_baselines.learning.pooler import POOLED
from memg_baselines.learning.recipes import RECIPES, Recipe
from memg_baselines.learning.validation import Validator, selection_split
from memg_env import InputError, Plant, load_plant
from memg_env.envs.interfaces import check_same_structure
from memg_env.forecasts.kinds import ForecasterLike
from memg_env.plant.file import Plants
from memg_env.simulator.config import EnvConfig, Observe
from memg_env.simulator.observation_choice import chosen_task
from memg_env.utils.errors import check_at_least, suggest
from memg_experiments.competition.formats import as_it_was_meant, name_then
from memg_experiments.evaluation.forecasters import read_user_class
from memg_experiments.evaluation.plants import gather_plants, joint_name
from memg_experiments.evaluation.run_options import config_facts, configure
from memg_experiments.training.run_folder import RunFolder, read_record
from memg_experiments.utils.output import locked_folder
from memg_experiments.utils.progress import progress_bar

FORMAT = 1


def train(
    plant: Plants,
    out: str | os.PathLike[str],
    algo: str = "ppo",
    *,
    seed: int = 0,
    steps: int | None = None,
    labels: int | None = None,
    expert: Expert = "oracle",
    jobs: int = 1,
    resume: bool = False,
    tensorboard: bool = False,
    progress: bool = False,
    forecaster: ForecasterLike | None = None,
    control: str | Sequence[str] | None = None,
    observe: Observe | None = None,
    varied_share: float | None = None,
    generator: str | Callable[..., Any] | None = None,
) -> dict[str, Any]:
    """Train a policy, keep the round that scores best on validation, and return run.json's content.

    It needs the `rl` extra. The forecast, the control and the choice of observations are saved with
    the policy, so that it is later played as it was trained.

    ## Arguments
    - `plant`: a `Plant`, a name or a path. With a list or a family of one structure, one policy
      learns them all, and its score is the mean of the plants'.
    - `out`: the folder for policy.npz, model.zip, run.json and the learning curve.
    - `algo`: "ppo", "sac", "td3", "imitation", or "gradient" for the simulator's own gradient.
    - `seed`: fixes the first weights, the exploration and the training episodes.
    - `steps`: the steps of reinforcement learning, over all envs. None is 12 million for "ppo" and
      "gradient", 300,000 for "sac" and "td3", and 2.5 million after "imitation".
    - `labels`: how many of an expert's decisions to imitate first; only for "imitation" and
      "gradient". None is 160,000 for "imitation", and no imitation for "gradient".
    - `expert`: whose decisions those are: "oracle" or "mpc".
    - `jobs`: how many processes compute the expert's decisions. Training itself uses one thread.
    - `resume`: whether to go on with the run in `out`, whose settings must be the same. Resuming
      runs the code in its checkpoint, so do it only with folders that you trust.
    - `tensorboard`: whether to write TensorBoard logs into `out`.
    - `progress`: whether to show progress on standard error.
    - `forecaster`: the forecast to train and validate on, as `benchmark` takes it. None is the
      plant's own.
    - `control`: further converters and supplies for the policy to drive, as "all" or their names.
      None leaves them to the env.
    - `observe`: a choice of observations, as in `MicrogridEnv`. None shows everything, except that
      "gradient" then pools the outlooks; `{}` keeps them whole.
    - `varied_share`: the share of training episodes with varied loads. None is 0.8 for "gradient"
      and 0 for the others, or 1 with a `generator`.
    - `generator`: a class that makes those episodes' series, or its name as "file.py:Name"; see
      `DayGenerator`. None blends like days.
    """
    own = None if generator is None else read_user_class("generator", generator)
    if own is not None and varied_share is None:
        varied_share = 1.0
    recipe = _recipe(algo, steps, labels, varied_share)
    check_at_least(seed=(seed, 0), jobs=(jobs, 1))
    if expert not in ("oracle", "mpc"):
        raise InputError(f"expert: should be 'oracle' or 'mpc', not {expert!r}")
    if algo == "gradient" and observe is None:
        observe = POOLED
    options: dict[str, Any] = {"forecaster": forecaster, "control": control, "observe": observe}
    plants, config = configure(gather_plants(plant), **options)
    if resume and (Path(out) / "run.json").exists():
        plants = _as_begun(plants, read_record(Path(out)).get("plant_hash"), options)
    if own is not None and recipe.varied_share:
        config = config.replace(generator=own, varied_share=recipe.varied_share)
    check_same_structure([each.task() for each in plants])
    recipe.least_envs(len(plants))  # raises if there are too many plants
    settings: dict[str, Any] = {
        "format": FORMAT,
        **_plant_facts(plants),
        "algo": algo,
        "seed": seed,
        "steps": recipe.steps,
        **config_facts(config.replace(observe=None), plants),
    }
    if chosen := chosen_task(plants[0].task(), config.observe):
        settings["observe"] = json.loads(chosen.choice.text)
    if recipe.varied_share:
        settings["varied_share"] = recipe.varied_share
    if config.generator is not None:
        settings["generator_digest"] = config.generator.digest
    if recipe.labels:
        settings |= {"labels": recipe.labels, "expert": expert}
    if any(each.splits is None or selection_split(each) == "train" for each in plants):
        settings["selected_on"] = "train"
    with locked_folder(Path(out)) as folder:
        equations = " ".join(each.task(config.control).network.fingerprint for each in plants)
        run = RunFolder(folder, settings, equations, resume)
        if run.finished:
            return run.record
        with _one_thread():
            validators = {each.name: Validator(each, len(plants), config) for each in plants}
            kind = GradientLearner if algo == "gradient" else Learner
            learner = kind(plants, recipe, seed, expert, jobs, config)
            formats = [TensorBoardOutputFormat(str(folder / "tensorboard"))] if tensorboard else []
            with closing(Logger(None, [*formats])) as logger:
                _run_rounds(run, learner, validators, logger, progress)
        run.finish()
        return run.record


def _as_begun(plants: list[Plant], stored_hash: object, options: dict[str, Any]) -> list[Plant]:
    """A run of release 0.1 or 0.2 goes on with the plants that their files and names then meant."""
    if _plant_facts(plants)["plant_hash"] == stored_hash:
        return plants

    def then(plant: Plant) -> Plant:
        name = name_then(plant.name, 2)
        named = plant if name == plant.name else load_plant(name).replace(name=plant.name)
        return as_it_was_meant(named, 2)

    with suppress(InputError):  # then no such release could have read them
        earlier, _ = configure([then(plant) for plant in plants], **options)
        if _plant_facts(earlier)["plant_hash"] == stored_hash:
            return earlier
    return plants


def _run_rounds(
    run: RunFolder,
    learner: Learner,
    validators: dict[str, Validator],
    logger: Logger,
    progress: bool,
) -> None:
    run.restore(learner)
    with progress_bar("Rounds", learner.rounds + 1, show=progress) as advance:
        advance(len(run.curve))
        for number in range(len(run.curve), learner.rounds + 1):
            if number:  # point 0 of the curve is the untrained policy
                learner.run_round(number - 1, logger)
            policy = export_policy(learner.model)
            scores = {name: validator.score(policy) for name, validator in validators.items()}
            logger.record("validation/score", fmean(scores.values()))
            logger.dump(learner.samples)
            run.add_round(learner, scores)
            advance(1, f"best validation score {run.best['score']:.3f}")


@contextmanager
def _one_thread() -> Iterator[None]:
    """These small networks gain little from more, and results would vary."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _recipe(algo: str, steps: int | None, labels: int | None, varied_share: float | None) -> Recipe:
    """The algorithm's own, with whatever the user has given in place of its defaults."""
    recipes = RECIPES | {"gradient": GRADIENT}
    if algo not in recipes:
        raise InputError(f"algo: {algo!r} is unknown; {suggest(algo, recipes)}")
    recipe = recipes[algo]
    if labels is not None and not recipe.labels and algo != "gradient":
        raise InputError("labels: only imitation and gradient take them")
    check_at_least(steps=(steps, 0 if recipe.labels else 1), labels=(labels, 1))
    if varied_share is not None:
        recipe = replace(recipe, varied_share=EnvConfig(varied_share=varied_share).varied_share)
    return replace(
        recipe,
        steps=recipe.steps if steps is None else steps,
        labels=labels or recipe.labels,
    )


def _plant_facts(plants: list[Plant]) -> dict[str, Any]:
    names = [plant.name for plant in plants]
    return {
        "plant": joint_name(plants),
        "plant_hash": " ".join(plant.fingerprint for plant in plants),
        **({"plants": names} if len(names) > 1 else {}),
    }
