"""Play a baseline on many random plants with regular series, and list where it loses to idle."""

import time
import warnings

import numpy as np
import typer
from support import import_support

from memg_experiments.evaluation.controllers import ControllerSpec


def main(controller: str = "mpc", first: int = 0, plants: int = 200):
    """`controller` is named as for `memg benchmark`. A warning counts as a failure."""
    regular, spec = import_support("regular_plants"), ControllerSpec.parse(controller)
    warnings.filterwarnings("error", message=".*idles for a step")
    losses, failures, started = [], 0, time.process_time()
    for seed in range(first, first + plants):
        try:
            plant = regular.regular_plant(seed)
            losses.append(regular.loss_against_idle(plant, lambda task: spec.build(task, 0)))
            is_worse = losses[-1] > regular.ALLOWED_LOSS
            failure = f"pays {losses[-1]:.1%} of the turnover more than idle" * bool(is_worse)
        except Exception as error:
            failure = f"{error!r:.200}"
        if failure:
            failures += 1
            print(f"seed {seed}: {failure}", flush=True)
    print(
        f"{controller}: {failures} failures on {plants} plants; it saves a median of "
        f"{-np.median(losses):.1%} of the turnover; {time.process_time() - started:.0f} s"
    )
    raise typer.Exit(bool(failures))


if __name__ == "__main__":
    typer.run(main)
