"""A training run: its rounds, its selection on the validation split, and its files."""

import io
import json
import os
import shutil
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from memg_baselines.labels import Expert
from memg_baselines.learning import export_policy
from memg_baselines.learning.learner import Learner
from memg_baselines.learning.recipes import RECIPES
from memg_baselines.learning.validation import Validator
from memg_env import InputError, load_plant
from memg_env.errors import check_at_least, suggest
from memg_env.files import check_writable, write_files
from memg_env.plant.file import PlantLike
from memg_experiments.output import as_csv, as_json, as_png
from memg_experiments.progress import progress_bar

FORMAT = 1
FILES = ("policy.npz", "model.zip", "curve.csv", "curve.png", "run.json")


def train(
    plant: PlantLike,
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
) -> dict[str, Any]:
    """Train a policy, keep the round that scores best on validation, and return run.json's content.

    `steps` are those of reinforcement learning, and `labels` the expert decisions for "imitation".
    """
    if algo not in RECIPES:
        raise InputError(f"algo: {algo!r} is unknown; {suggest(algo, RECIPES)}")
    if expert not in ("oracle", "mpc"):
        raise InputError(f"expert: should be 'oracle' or 'mpc', not {expert!r}")
    recipe = RECIPES[algo]
    if labels is not None and not recipe.labels:
        raise InputError("labels: only imitation takes them")
    least_steps = 0 if recipe.labels else 1
    check_at_least(seed=(seed, 0), steps=(steps, least_steps), labels=(labels, 1), jobs=(jobs, 1))
    recipe = replace(
        recipe, steps=recipe.steps if steps is None else steps, labels=labels or recipe.labels
    )
    plant = load_plant(plant)
    settings: dict[str, Any] = {
        "format": FORMAT,
        "plant": plant.name,
        "plant_hash": plant.fingerprint,
        "algo": algo,
    }
    settings |= {"seed": seed, "steps": recipe.steps}
    if recipe.labels:
        settings |= {"labels": recipe.labels, "expert": expert}
    run = _Run(Path(out), settings, resume)
    if run.finished:
        return run.record

    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # these small networks gain little from more, and results would vary
    logger = Logger(
        None, [TensorBoardOutputFormat(str(Path(out) / "tensorboard"))] if tensorboard else []
    )
    try:
        validator, learner = Validator(plant), Learner(plant, recipe, seed, expert, jobs)
        run.restore(learner)
        with progress_bar("Rounds", learner.rounds + 1, show=progress) as advance:
            advance(len(run.curve))
            for number in range(len(run.curve), learner.rounds + 1):
                if number:  # point 0 of the curve is the untrained policy
                    learner.run_round(number - 1, logger)
                score = validator.score(export_policy(learner.model))
                logger.record("validation/score", score)
                logger.dump(_samples(learner))
                run.add_round(learner, score)
                advance(1, f"best validation score {run.best['score']:.3f}")
    finally:
        logger.close()
        torch.set_num_threads(threads)
    run.finish()
    return run.record


def _samples(learner: Learner) -> int:
    return learner.model.num_timesteps + sum(len(actions) for _, actions in learner.labels)


class _Run:
    """The run's folder. run.json is written last in each round, and names what is complete."""

    def __init__(self, folder: Path, settings: dict[str, Any], resume: bool) -> None:
        self._folder, self._checkpoints, self._settings = folder, folder / "checkpoint", settings
        self.curve: list[dict[str, float]] = []
        self.finished = False
        if (folder / "run.json").exists():
            if not resume:
                raise InputError(
                    f"{folder} holds a run already; add --resume, or choose another folder"
                )
            self._read()
        elif not resume:
            check_writable(folder, FILES)
        self._started = time.monotonic() - (self.curve[-1]["seconds"] if self.curve else 0)

    @property
    def best(self) -> dict[str, float]:
        return max(self.curve, key=lambda point: point["score"])

    @property
    def record(self) -> dict[str, Any]:
        return self._settings | {
            "finished": self.finished,
            "validation_score": self.best["score"],
            "seconds": self.curve[-1]["seconds"],
            "curve": self.curve,
        }

    def restore(self, learner: Learner) -> None:
        if self.curve:
            learner.restore(self._checkpoints / f"model-{len(self.curve) - 1}.zip")
        for number in range(1, len(self.curve)):
            if (path := self._checkpoints / f"labels-{number}.npz").exists():
                with np.load(path) as file:
                    learner.labels.append((file["observations"], file["actions"]))

    def add_round(self, learner: Learner, score: float) -> None:
        number, seconds = len(self.curve), time.monotonic() - self._started
        self.curve.append(
            {"round": number, "samples": _samples(learner), "seconds": seconds, "score": score}
        )
        model = learner.model_bytes()
        checkpoint = {f"model-{number}.zip": model}
        if 0 < number == len(learner.labels):
            buffer = io.BytesIO()
            np.savez(buffer, observations=learner.labels[-1][0], actions=learner.labels[-1][1])
            checkpoint[f"labels-{number}.npz"] = buffer.getvalue()
        write_files(self._checkpoints, checkpoint, replace=True)
        files = {}
        if self.best is self.curve[-1]:
            files = {"policy.npz": export_policy(learner.model).to_bytes(), "model.zip": model}
        self._write(files)
        (self._checkpoints / f"model-{number - 1}.zip").unlink(missing_ok=True)

    def finish(self) -> None:
        self.finished = True
        self._write({"curve.png": as_png(self._plot())})
        shutil.rmtree(self._checkpoints)

    def _write(self, files: dict[str, bytes]) -> None:
        records = {
            "curve.csv": as_csv(pd.DataFrame(self.curve)),
            "run.json": as_json(self.record).encode(),
        }
        write_files(self._folder, files | records, replace=True)

    def _read(self) -> None:
        path = self._folder / "run.json"
        try:
            record = json.loads(path.read_bytes())
            self.curve, self.finished = record["curve"], record["finished"]
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path}: damaged, or not the record of a training run") from None
        for name, value in self._settings.items():
            if record.get(name) != value:
                raise InputError(f"{path}: that run has {name} {record.get(name)!r}, not {value!r}")

    def _plot(self) -> Figure:
        figure, curve = Figure((6.4, 3.6), layout="constrained"), pd.DataFrame(self.curve)
        axes = figure.subplots()
        axes.plot(curve["samples"], curve["score"], marker=".")
        axes.plot(
            self.best["samples"], self.best["score"], "o", label=f"kept: {self.best['score']:.3f}"
        )
        axes.axhline(1, color="grey", ls="--", label="oracle")
        axes.axhline(0, color="grey", ls=":", label="idle")
        axes.set(xlabel="steps and labels", ylabel="validation score")
        axes.set_ylim(bottom=min(max(curve["score"].min(), -1), 0) - 0.05, top=1.05)
        axes.set_title(f"{self._settings['algo']} on {self._settings['plant']}", parse_math=False)
        axes.legend(loc="center right", frameon=False)
        return figure
