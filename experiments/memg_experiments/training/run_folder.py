"""The files of a training run, from which it can resume."""

import io
import json
import shutil
import time
from importlib.metadata import version
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from memg_baselines.learning import export_policy
from memg_baselines.learning.learner import Learner
from memg_env import InputError
from memg_env.simulator.config import EnvConfig
from memg_env.utils.files import check_writable, write_files
from memg_experiments.utils.output import as_csv, as_json, as_png

FILES = ("policy.npz", "model.zip", "curve.csv", "curve.png", "run.json")
MAX_TITLE_LETTERS = 50
# What a setting is if run.json does not name it.
OMITTED_SETTINGS = dict.fromkeys([*EnvConfig.model_fields, "labels"]) | {"forecaster": "default"}


def read_record(folder: Path) -> dict[str, Any]:
    path = folder / "run.json"
    try:
        record = json.loads(path.read_bytes())
    except ValueError:
        record = None
    if not (isinstance(record, dict) and record.keys() >= {"curve", "finished"}):
        raise InputError(f"{path}: damaged, or not the record of a training run")
    return record


class RunFolder:
    """The run's folder. run.json is written last in each round, and names what is complete."""

    def __init__(
        self, folder: Path, settings: dict[str, Any], equations: str, resume: bool
    ) -> None:
        """`equations` hashes the plants' networks, and so shows a change to a device's code."""
        self._folder, self._checkpoints = folder, folder / "checkpoint"
        self._settings = settings
        self._equations = equations
        self._stored: dict[str, Any] = {}  # the record of a run that was finished before
        self.curve: list[dict[str, float]] = []
        self.finished = False
        if (folder / "run.json").exists():
            if not resume:
                raise InputError(
                    f"{folder} holds a run already; add --resume, or choose another folder"
                )
            self._read()
        elif not resume or [path.name for path in self._checkpoints.glob("*")] != ["model-0.zip"]:
            # Unless the first round was cut short, whatever is here belongs to someone else.
            check_writable(folder, [*FILES, self._checkpoints.name])
        self._started = time.monotonic() - (self.curve[-1]["seconds"] if self.curve else 0)

    @property
    def best(self) -> dict[str, float]:
        return max(self.curve, key=lambda point: point["score"])

    @property
    def record(self) -> dict[str, Any]:
        return self._stored or self._settings | {
            "release": version("memg-env"),
            "equations_hash": self._equations,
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

    def add_round(self, learner: Learner, scores: dict[str, float]) -> None:
        """`scores` are by plant. The curve has their mean, and each of several."""
        number, seconds = len(self.curve), time.monotonic() - self._started
        point = {"round": number, "samples": learner.samples, "seconds": seconds}
        each = {f"score on {name}": score for name, score in scores.items() if len(scores) > 1}
        self.curve.append(point | {"score": fmean(scores.values())} | each)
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
        path, record = self._folder / "run.json", read_record(self._folder)
        self.curve, self.finished = record["curve"], record["finished"]
        if self.finished:
            self._stored = record
        record = OMITTED_SETTINGS | record
        for name, value in (OMITTED_SETTINGS | self._settings).items():
            if record.get(name) != value and name not in ("forecast_note", "selected_on"):
                raise InputError(f"{path}: that run has {name} {record.get(name)!r}, not {value!r}")
        # Each release may write the same equations in other terms.
        is_comparable = not self.finished and record.get("release") == version("memg-env")
        if is_comparable and record.get("equations_hash") != self._equations:
            raise InputError(
                f"{path}: the code of the plant's devices has changed since that run began; "
                "choose another folder"
            )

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
        name, count = self._settings["plant"], len(self._settings.get("plants", []))
        name = f"{count} plants" if count and len(name) > MAX_TITLE_LETTERS else name
        axes.set_title(f"{self._settings['algo']} on {name}", parse_math=False)
        if "forecast_note" in self._settings:
            figure.supxlabel(self._settings["forecast_note"], fontsize="small", wrap=True)
        axes.legend(loc="center right", frameon=False)
        return figure
