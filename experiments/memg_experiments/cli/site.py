from pathlib import Path
from typing import Annotated, Any

import typer

from memg_experiments.cli.common import (
    JsonOption,
    PlantArgument,
    print_ranges,
    print_table,
    print_warnings,
)

SHORTAGES_SHOWN = 10
STARTS_SHOWN = 12
RUNS_SHOWN = 4


def init(folder: Annotated[Path, typer.Argument(help="Where to write.")] = Path()) -> None:
    """Write a commented plant file and an example series to start from."""
    from memg_experiments.sites.starter import write_starter

    print(f"Wrote {', '.join(write_starter(folder))} to {folder}. Next:")
    print(f"  memg check {folder / 'plant.toml'}")


def check(plant: PlantArgument, json: JsonOption = False) -> None:
    """Validate a plant, and say what is in it, what runs short and what looks wrong."""
    from memg_env import load_plant
    from memg_experiments.sites.plant_check import inspect_plant
    from memg_experiments.utils.output import as_json

    found = inspect_plant(load_plant(plant))
    if json:
        print(as_json(found), end="")
        return
    print(f"{found['name']} is a valid plant.")
    print("Devices:", ", ".join(f"{name} ({kind})" for name, kind in found["devices"].items()))
    print("Actions:", ", ".join(found["actions"]) or "none")
    print(f"Series: {found['days']} whole days, from {found['first']} to {found['last']}")
    _print_splits(found["episodes"], found["splits"])
    print_ranges(found["series"])
    for line in found["notes"] or ["The series has no gaps."]:
        print(line)
    _print_shortages(sorted(found["shortages"], key=lambda shortage: -shortage["kw"]))
    if found["warnings"]:
        print()
        print_warnings(found["warnings"])


def _print_splits(episodes: dict[str, int], splits: dict[str, Any]) -> None:
    runs = splits["run_days"]
    if not runs:
        print("Episodes:", ", ".join(f"{count} {split}" for split, count in episodes.items()))
    if splits["note"] or splits["starts"]:
        days = ", ".join(f"{count} {split}" for split, count in splits["days"].items())
        print(f"Days: {days}" + (f" ({splits['note']})" if splits["note"] else ""))
    for split, dates in splits["starts"].items():
        if dates and runs:
            print(f"{split.capitalize()}: {_describe_runs(dates, runs[split])}")
        elif dates:
            more = ", and more" * (len(dates) > STARTS_SHOWN)
            print(f"{split.capitalize()} episodes start on {', '.join(dates[:STARTS_SHOWN])}{more}")


def _describe_runs(starts: list[str], days: list[int]) -> str:
    count, lengths = len(days), " to ".join(map(str, sorted({min(days), max(days)})))
    shown = ", ".join(starts[:RUNS_SHOWN]) + ", and more" * (count > RUNS_SHOWN)
    runs = f"{count} unbroken run{'s' * (count > 1)}"
    return f"{runs} of {lengths} day{'s' * (max(days) > 1)}, from {shown}"


def _print_shortages(shortages: list[dict[str, Any]]) -> None:
    from memg_env.utils.text import decimals_for

    if not shortages:
        print("The plant can serve all demand in every step, even without its stores.")
        return
    print(
        f"Without its stores, the plant falls short of demand {len(shortages):,} times. The worst:"
    )
    form = decimals_for([shortages[0]["kw"]])
    rows = ([s["time"], s["carrier"], format(s["kw"], form)] for s in shortages[:SHORTAGES_SHOWN])
    print_table(["time", "carrier", "kW short"], rows)
