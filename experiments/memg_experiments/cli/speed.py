from typing import Annotated

import typer

from memg_experiments.cli.common import JsonOption, PlantArgument, print_table

LABELS = {
    "env": "steps through gym.make",
    "batch": "steps in a batch of 1,024",
    "oracle": "oracle solves",
    "pendulum": "Pendulum-v1",
    "cartpole": "CartPole-v1",
    "vector_cartpole": "vector CartPole-v1",
    "fresh_milp": "MILP built afresh",
}


def speed(
    plant: PlantArgument = "building",
    effort: Annotated[
        float, typer.Option(min=0.001, help="Scales the length of each trial.")
    ] = 1.0,
    json: JsonOption = False,
) -> None:
    """Time the env and the oracle against references, resets included."""
    from memg_env import load_plant
    from memg_experiments.studies.speed import MEMORY_STEPS, measure_speed
    from memg_experiments.utils.output import as_json

    report = measure_speed(load_plant(plant), effort=effort, progress=True)
    if json:
        print(as_json(report), end="")
        return
    rate, memory, rows = report["per_second"], report["memory_mb"], []
    for pair, ratio in report["ratios"].items():
        ours, theirs = pair.split("_to_")
        rates = [f"{rate[name]:,.{0 if rate[name] > 100 else 1}f}" for name in (ours, theirs)]
        rows.append([LABELS[ours], rates[0], LABELS[theirs], rates[1], f"{ratio:.2f}"])
    print_table([report["plant"], "per second", "reference", "per second", "ratio"], rows)
    print(
        f"The batch takes {memory['batch']:.0f} MB beyond imports. Over "
        f"{round(MEMORY_STEPS * effort):,} steps it grows by {memory['batch_growth']:.1f} MB, "
        f"and one env by {memory['env_growth']:.1f} MB."
    )
