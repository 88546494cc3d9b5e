import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from memg_experiments.cli.common import (
    ControlOption,
    ForecasterOption,
    JobsOption,
    JsonOption,
    OutOption,
    SchedulerOption,
    TimeLimitOption,
    introduce,
    print_forecast,
    print_frame,
    print_table,
    print_warnings,
    resumable,
)


def compete(
    plant: Annotated[
        str, typer.Argument(help="A plant, or a competition file.", callback=introduce)
    ] = "building",
    entries: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Each NAME.py, NAME/ or NAME.zip is one.")
    ] = None,
    check: Annotated[
        Path | None,
        typer.Option(
            metavar="ENTRY", help="Try one entry under the real limits, and show its output."
        ),
    ] = None,
    controller: Annotated[
        list[str] | None,
        typer.Option(help="Any controller of the benchmark, as one more entry. Repeat it."),
    ] = None,
    episodes: Annotated[
        int | None, typer.Option(help="Of a plant's test split; by default up to a year.")
    ] = None,
    seed: Annotated[int | None, typer.Option(help="Picks them.")] = None,
    forecaster: ForecasterOption = None,
    control: ControlOption = None,
    step_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Of CPU time; 1 by default.")
    ] = None,
    budget: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="An entry's CPU time for all episodes.")
    ] = None,
    memory_limit: Annotated[int | None, typer.Option(metavar="MB", help="2000 by default.")] = None,
    launcher: Annotated[
        str | None, typer.Option(metavar="COMMAND", help="Runs entries in place of python.")
    ] = None,
    trust_entries: Annotated[
        bool, typer.Option("--trust-entries", help="Run entries unconfined, with all your rights.")
    ] = False,
    public: Annotated[
        bool, typer.Option("--public", help="Play a competition's public episodes.")
    ] = False,
    new: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a competition file for the plant.")
    ] = None,
    kit: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the competition's starter kit.")
    ] = None,
    verify: Annotated[
        Path | None, typer.Option(metavar="RESULT", help="Replay and check a result.")
    ] = None,
    jobs: JobsOption = 1,
    scheduler: SchedulerOption = None,
    time_limit: TimeLimitOption = None,
    out: OutOption = None,
    json: JsonOption = False,
) -> None:
    """Score entries, each in a sandbox of its own; or prepare or verify a competition."""
    from memg_env import InputError
    from memg_experiments import compete as run
    from memg_experiments import verify as replay
    from memg_experiments.competition.prepare import write_kit, write_rules
    from memg_experiments.evaluation.run_options import read_config
    from memg_experiments.utils.output import as_json, fresh_folder

    if sum(choice is not None for choice in (entries, check, new, kit, verify)) != 1:
        raise InputError("give one of --entries, --check, --new, --kit and --verify")
    if controller and entries is None:
        raise InputError("--controller plays beside --entries, so give those too")
    if entries is None and check is None:
        unused = {
            "--episodes": episodes,
            "--seed": seed,
            "--step-limit": step_limit,
            "--budget": budget,
            "--trust-entries": trust_entries or None,
            "--memory-limit": memory_limit,
            "--launcher": launcher,
        }
        given = [flag for flag, value in unused.items() if value is not None]
        lines = [f"{flag} goes with --entries, and has no effect here." for flag in given]
        print_warnings(lines, to_stderr=True)
    if (kit or verify) and (forecaster is not None or control):
        flag = "--control" if forecaster is None else "--forecaster"
        raise InputError(f"{flag} goes with --entries or --new; here a file fixes it")
    config = read_config(forecaster=forecaster, control=control)
    if new is not None:
        write_rules(plant, new, config)
        print(f"Wrote {new}. Edit it, keep it secret, and hand out: memg compete {new} --kit DIR")
        return
    if kit is not None:
        commitment, warnings = write_kit(Path(plant), kit)
        print_warnings(warnings, to_stderr=True)
        print(f"Wrote the kit to {kit}. Its commitment: {commitment}")
        return
    command = launcher and shlex.split(launcher)
    limits = {
        "step_s": step_limit,
        "budget_s": budget,
        "memory_mb": memory_limit,
        "launcher": command,
    }
    options: dict[str, Any] = {
        "episodes": episodes,
        "seed": seed,
        "limits": {name: limit for name, limit in limits.items() if limit is not None},
    }
    if check is not None:
        _check(check, plant, options | {"config": config}, trust_entries, json)
        return
    if entries is None:
        result = replay(str(verify)) | {"verified": True}
        closing = f"Every score is confirmed. Commitment: {result['commitment'] or 'none'}"
    else:
        with resumable(folder := out or fresh_folder("compete")):
            result = run(
                plant,
                entries,
                folder,
                public=public,
                jobs=jobs,
                scheduler=scheduler,
                progress=True,
                time_limit_s=time_limit,
                controllers=controller or (),
                forecaster=forecaster,
                control=control,
                trust_entries=trust_entries,
                **options,
            )
        closing = f"Wrote leaderboard.csv, report.html and all that verifies them to {folder}"
    if json:
        print(as_json(result), end="")
    else:
        _print_leaderboard(result)
    typer.echo(closing, err=json)


def _check(entry: Path, plant: str, options: dict[str, Any], trusted: bool, json: bool) -> None:
    from memg_experiments.competition.check import check_entry
    from memg_experiments.competition.rounds import plan_round
    from memg_experiments.utils.output import as_json

    found = check_entry(entry, plan_round(plant, public=True, **options), trusted)
    if json:
        print(as_json(vars(found)), end="")
    else:
        print(f"It printed:\n{found.output}" if found.output else "It printed nothing.")
        rows = ([name, f"{used:.2f}", f"{limit:g}"] for name, (used, limit) in found.usage.items())
        print_table(["", "most used", "limit"], rows)
        print_warnings(found.warnings)
        print(f"Fault: {found.fault}" if found.fault else f"No fault in {found.episodes} episodes.")
    if found.fault:
        raise typer.Exit(1)


def _print_leaderboard(result: dict[str, Any]) -> None:
    from memg_experiments.evaluation.tables import INTERVAL, score_table

    print(f"{result['name']}: {result['episodes']} {result['round']} episodes")
    print_forecast(result)
    rows = result["entries"]
    has_spread = any(row["score_low"] != row["score_high"] for row in rows.values())
    table = score_table(rows, has_spread or result["episodes"] > len(result["plants"]))
    for count in ("rank", "faults"):
        table[count] = [row[count] for row in rows.values()]
    print_frame(table[["rank", "score", INTERVAL, "cost", "faults"]].rename_axis("entry"))
    for name, row in result["entries"].items():
        if row["faults"]:
            print(f"{name}: {row['first_faults'][0]}")
        for remark in row.get("remarks", ()):
            print(f"{name}: {remark}")
    for source, reason in result.get("not_played", {}).items():
        print(f"Not played: {source}: {reason}")
    print_warnings(result.get("warnings", ()))
