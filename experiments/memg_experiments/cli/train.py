import sys
from json import loads
from pathlib import Path
from typing import Annotated, Any

import typer

from memg_experiments.cli.common import (
    ControlOption,
    ForecasterOption,
    JsonOption,
    OutOption,
    introduce_all,
    print_forecast,
)


def train(
    plant: Annotated[
        list[str],
        typer.Argument(
            metavar="PLANT",
            help="A bundled or downloaded plant, or a plant file. For one policy on several of "
            "the same structure, give them all, or a family such as campus/training.",
        ),
    ],
    algo: Annotated[str, typer.Option(help="gradient, ppo, sac, td3 or imitation.")] = "ppo",
    seed: int = 0,
    steps: Annotated[
        int | None, typer.Option(help="Steps of reinforcement learning; each algo has its default.")
    ] = None,
    labels: Annotated[int | None, typer.Option(help="Expert decisions to imitate.")] = None,
    expert: Annotated[str, typer.Option(help="Whom to imitate: oracle or mpc.")] = "oracle",
    forecaster: ForecasterOption = None,
    control: ControlOption = None,
    observe: Annotated[
        str | None,
        typer.Option(help="""A choice of observations as JSON, such as '{"outlook_hours": 6}'."""),
    ] = None,
    varied_share: Annotated[
        float | None,
        typer.Option(help="The share of episodes with varied loads; each algo has its default."),
    ] = None,
    generator: Annotated[
        str | None,
        typer.Option(metavar="FILE.py:NAME", help="Your own class, to make the varied episodes."),
    ] = None,
    jobs: Annotated[int, typer.Option(help="Processes that compute the expert's decisions.")] = 1,
    out: OutOption = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with the run in --out.")] = False,
    tensorboard: Annotated[
        bool, typer.Option("--tensorboard", help="Write TensorBoard logs beside the results.")
    ] = False,
    json: JsonOption = False,
) -> None:
    """Train a policy, and keep the version that scores best on the validation split."""
    from memg_env import InputError
    from memg_env.utils.text import shell_quote
    from memg_experiments import train as run
    from memg_experiments.utils.output import as_json, fresh_folder

    if resume and out is None:
        raise InputError("--resume needs --out, the folder of the interrupted run")
    try:
        chosen = None if observe is None else loads(observe)
    except ValueError as error:
        raise InputError(f"--observe: {observe!r} is not JSON ({error})") from None
    introduce_all(plant)
    folder: Path = out or fresh_folder("train")
    options: dict[str, Any] = {"seed": seed, "steps": steps, "labels": labels, "expert": expert}
    try:
        record = run(
            plant,
            folder,
            algo,
            **options,
            jobs=jobs,
            resume=resume,
            tensorboard=tensorboard,
            progress=True,
            forecaster=forecaster,
            control=control,
            observe=chosen,
            varied_share=varied_share,
            generator=generator,
        )
    except KeyboardInterrupt:
        flags = f"--out {shell_quote(str(folder))} --resume"
        print(f"To go on, repeat the command with: {flags}", file=sys.stderr)
        raise
    if json:
        print(as_json(record), end="")
        return
    print(f"Validation score {record['validation_score']:.3f} after {record['seconds']:.0f} s.")
    if "plants" in record:
        print(f"That is the mean over {len(record['plants'])} plants; curve.csv has each.")
    print_forecast(record)
    if "selected_on" in record:
        print("That is on training episodes, since the plant holds none out for validation.")
    print(f"Wrote policy.npz, model.zip and the learning curve to {folder}. To test it:")
    choice = f' --forecaster "{forecaster}"' if forecaster else ""
    choice += f" --control {','.join(control)}" if control else ""
    words = [*plant, "--controller", str(folder / "policy.npz")]
    print(f"  memg benchmark {' '.join(map(shell_quote, words))}{choice}")
