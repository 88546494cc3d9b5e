import json
import re
import warnings
from pathlib import Path
from typing import Annotated

import typer

from memg_experiments.cli.common import (
    ControlOption,
    ForecasterOption,
    PlantArgument,
    SplitOption,
    print_forecast,
    print_warnings,
)


def dataset(
    plant: PlantArgument,
    controller: Annotated[str, typer.Option(help="Any controller of the benchmark.")] = "mpc",
    dataset_id: Annotated[
        str | None, typer.Option("--id", help="By default memg/PLANT/CONTROLLER-v0.")
    ] = None,
    split: SplitOption = "train",
    episodes: Annotated[
        int | None, typer.Option(help="By default 1,000; on an unbroken plant, about 1,000 days.")
    ] = None,
    seed: int = 0,
    forecaster: ForecasterOption = None,
    control: ControlOption = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Instead of Minari's folder of datasets.")
    ] = None,
) -> None:
    """Write a controller's episodes as a Minari dataset, for offline RL."""
    from memg_experiments import write_dataset

    if dataset_id is None:
        dataset_id = _default_id(plant, controller, forecaster, control)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the policy was trained|The episode of")  # printed below
        folder = write_dataset(
            plant,
            controller,
            dataset_id,
            root=out,
            split=split,
            episodes=episodes,
            seed=seed,
            progress=True,
            forecaster=forecaster,
            control=control,
        )
    metadata = json.loads((folder / "data/metadata.json").read_bytes())
    print_forecast(metadata)
    print_warnings(metadata.get("warnings", ()))
    print(f"Wrote {metadata['total_episodes']} episodes to {folder}")
    setting = f", with MINARI_DATASETS_PATH={out.absolute()}" if out else ""
    print(f"Load them by minari.load_dataset({dataset_id!r}){setting}")


def _default_id(
    plant: str, controller: str, forecaster: str | None, control: list[str] | None
) -> str:
    from memg_env.plant.file import is_plant_name
    from memg_experiments.evaluation.options import split_options

    named, options = split_options(controller)
    name = Path(named).name + re.sub(r"\W+$", "", options)
    if forecaster is not None:
        name += f"-{forecaster.split('.py:')[-1].strip(') ')}"
    if control:
        name += f"-control-{'-'.join(control)}"
    parts = plant if is_plant_name(plant) else Path(plant).stem, name
    words = (re.sub(r"[^\w-]+", "-", part, flags=re.A) for part in parts)
    return f"memg/{'/'.join(words)}-v0"
