"""Running a competition."""

import os
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from memg_env import InputError, Plant
from memg_env.parameters.field_types import as_table
from memg_env.plant.file import PlantLike, load_plants
from memg_env.utils.errors import check_at_least
from memg_env.utils.files import check_writable
from memg_experiments.contest.entry import named_entry, read_entries
from memg_experiments.contest.record import FILES, entry_key, save_result
from memg_experiments.contest.rules import (
    Rules,
    Stage,
    data_hash,
    is_rules_file,
    private_arenas,
    public_arenas,
    read_rules,
)
from memg_experiments.run_options.control import read_control
from memg_experiments.run_options.forecasts import forecast_facts, with_named_forecast
from memg_experiments.scoring.arena import Job, measured_arena
from memg_experiments.scoring.controllers import name_controllers
from memg_experiments.scoring.engine import complete
from memg_experiments.scoring.runner import Runner
from memg_experiments.scoring.stores import resumable_outcomes


def compete(
    competition: PlantLike,
    entries: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    public: bool = False,
    episodes: int | None = None,
    seed: int | None = None,
    limits: dict[str, Any] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
    time_limit_s: float = 60.0,
    controllers: Sequence[str] = (),
    forecaster: str | None = None,
    control: str | Sequence[str] | None = None,
) -> dict[str, Any]:
    """Score each entry in a process of its own, save the result, and return result.json's content.

    The same call resumes after an interruption. A process is not a security sandbox: for entries
    that you do not trust, give a launcher that starts a container.

    A competition file fixes `episodes`, `seed`, `forecaster`, `control` and all `limits` but the
    launcher. Give those here only with a plant.

    ## Arguments
    - `competition`: the path of a competition file. Or a plant or a family, for a quick round on
      its test episodes.
    - `entries`: the folder of entries. Each is `NAME.py` or `NAME/controller.py`, and defines
      `Controller`.
    - `out`: the folder for the result. Nothing in it is overwritten.
    - `public`: whether to play the file's public episodes instead of its private ones. Without a
      secret, the round is always public.
    - `episodes`: how many test episodes of each plant to play. None is up to 8,784 steps, a year of
      hours.
    - `seed`: picks those episodes and the bootstrap's resamples. None is 0.
    - `limits`: a dict of each entry's limits: "step_s" for a decision (1), "start_s" to load (60)
      and "memory_mb" (2000). Its "launcher" is a command, as a list of words, that stands in for
      `python`. None changes none of them.
    - `jobs`: how many processes play episodes.
    - `scheduler`: the address of a Dask scheduler to play on. None plays on this machine.
    - `progress`: whether to show progress on standard error.
    - `time_limit_s`: the oracle's time limit for each episode.
    - `controllers`: further entries, named as in `benchmark`, such as
      "p-efficient(confidence=0.75)". Each is first built in your own process.
    - `forecaster`: the name of the forecast that entries are shown. None is each plant's own.
    - `control`: further converters and supplies that entries may drive, as "all" or their names.
      None leaves them to the env.
    """
    check_at_least(
        episodes=(episodes, 1), seed=(seed, 0), jobs=(jobs, 1), time_limit_s=(time_limit_s, 0)
    )
    check_writable(Path(out), FILES)
    limits = limits or {}
    if not isinstance(competition, Plant) and is_rules_file(path := Path(competition)):
        if (episodes, seed, forecaster) != (None, None, None) or limits.keys() - {"launcher"}:
            raise InputError(
                f"{path} fixes the episodes, the seed and the limits, and the forecast too; "
                "change them there"
            )
        if control:
            raise InputError(f"{path} fixes the control; change it there")
        rules, folder = read_rules(path), path.parent
        control = rules.control
        public = public or rules.secret is None
        arenas = (public_arenas if public else private_arenas)(rules, folder)
    else:
        public, folder = True, Path()
        plants = [with_named_forecast(each, forecaster) for each in load_plants(competition)]
        arenas = [measured_arena(plant, "test", episodes, seed or 0) for plant in plants]
        stages = tuple(Stage(plant=str(competition), public_episodes=len(a.chosen)) for a in arenas)
        name = str(competition) if len(arenas) > 1 else arenas[0].plant.name
        rules = Rules(name=name, plants=stages, forecaster=forecaster, seed=seed or 0)
    control = read_control(control, [arena.plant for arena in arenas])
    rules = rules.replace(limits=rules.limits.replace(**limits), control=control)
    found = read_entries(Path(entries), rules.limits)
    for name in dict.fromkeys([controllers] if isinstance(controllers, str) else controllers):
        if name in found:
            raise InputError(f"controller {name!r}: {entries} has an entry of that name")
        found[name] = named_entry(name, [arena.plant.task(control) for arena in arenas], rules)
    players = name_controllers({entry_key(name): entry for name, entry in found.items()})
    job = Job(arenas, players, rules.seed, time_limit_s, control=control)
    digests = {name: entry.digest for name, entry in found.items()}
    settings = {
        "plants": [arena.plant.fingerprint for arena in arenas],
        "forecaster": forecast_facts(arena.plant for arena in arenas).get("forecaster"),
        "episodes": [data_hash(arena) for arena in arenas],
        "control": control,
        "limits": as_table(rules.limits.without_launcher()),
    }
    with (
        closing(Runner(job)) as runner,
        resumable_outcomes(runner, Path(out), FILES, settings) as outcomes,
    ):
        complete(runner, outcomes, jobs, scheduler, progress)
        runner.close()
        return save_result(Path(out), rules, folder, public, job, outcomes, digests)
