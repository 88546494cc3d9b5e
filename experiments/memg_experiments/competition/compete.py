"""Running a competition."""

import math
import os
import sys
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from memg_env import InputError
from memg_env.plant.file import PlantLike
from memg_env.utils.errors import check_at_least
from memg_env.utils.files import check_writable
from memg_experiments.competition.entry import (
    Conditions,
    Entry,
    compile_baselines,
    named_submission,
)
from memg_experiments.competition.record import FILES, entry_key, save_result
from memg_experiments.competition.rounds import Round, plan_round
from memg_experiments.competition.rules import data_hash
from memg_experiments.competition.submissions import read_submissions
from memg_experiments.evaluation.job import Job
from memg_experiments.evaluation.naming import name_controllers
from memg_experiments.evaluation.resume import resumable_results
from memg_experiments.evaluation.run_options import read_config
from memg_experiments.evaluation.runner import Runner
from memg_experiments.evaluation.workers import complete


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
    time_limit_s: float | None = None,
    controllers: Sequence[str] = (),
    forecaster: str | None = None,
    control: str | Sequence[str] | None = None,
    trust_entries: bool = False,
) -> dict[str, Any]:
    """Score each entry in a sandbox of its own, save the result, and return result.json's content.

    The same call resumes after an interruption. It raises `InputError` if entries cannot be
    confined on this machine.

    A competition file fixes `episodes`, `seed`, `forecaster`, `control` and all `limits` but the
    launcher. Give those here only with a plant.

    ## Arguments
    - `competition`: the path of a competition file. Or a plant or a family, for a quick round on
      its test episodes.
    - `entries`: the folder of entries. Each is `NAME.py`, or `NAME/` or `NAME.zip` with a
      `controller.py`, and defines `Controller`.
    - `out`: the folder for the result. Nothing in it is overwritten.
    - `public`: whether to play the file's public episodes instead of its private ones. Without a
      secret, the round is always public.
    - `episodes`: how many test episodes of each plant to play. None is up to 8,784 steps, a year of
      hours.
    - `seed`: picks those episodes. None is 0.
    - `limits`: a dict of each entry's limits: "memory_mb" (2000), and in CPU seconds "step_s" for a
      decision (1), "start_s" to load (60) and "budget_s" for all episodes. Its "launcher" is a
      command, as a list of words, that stands in for `python`. None changes none of them.
    - `jobs`: how many processes play episodes.
    - `scheduler`: the address of a Dask scheduler to play on. None plays on this machine.
    - `progress`: whether to show progress, and how long it may take, on standard error.
    - `time_limit_s`: the oracle's time limit for each episode. None is its default.
    - `controllers`: further entries, named as in `benchmark`, such as
      "p-efficient(confidence=0.75)". Each is first built in your own process.
    - `forecaster`: the name of the forecast that entries are shown. None is each plant's own.
    - `control`: further converters and supplies that entries may drive, as "all" or their names.
      None leaves them to the env.
    - `trust_entries`: whether entries run unconfined, with all your rights. The result records it.
    """
    check_at_least(jobs=(jobs, 1), time_limit_s=(time_limit_s, 0))
    check_writable(Path(out), FILES)
    round_ = plan_round(
        competition,
        public=public,
        episodes=episodes,
        seed=seed,
        limits=limits or {},
        config=read_config(forecaster=forecaster, control=control),
    )
    rules, eval_sets = round_.rules, round_.eval_sets
    submissions, not_played = read_submissions(Path(entries))
    conditions = round_.conditions(trust_entries, entries, out)
    tasks = [eval_set.plant.task(rules.config.control) for eval_set in eval_sets]
    for name in dict.fromkeys([controllers] if isinstance(controllers, str) else controllers):
        if name in submissions:
            raise InputError(f"controller {name!r}: {entries} has an entry of that name")
        submissions[name] = named_submission(name, tasks, rules)
    compile_baselines(submissions.values(), conditions, tasks[0])
    found = {name: Entry(submission, conditions) for name, submission in submissions.items()}
    named = name_controllers({entry_key(name): entry for name, entry in found.items()})
    job = Job(eval_sets, named, rules.seed, time_limit_s, config=rules.config)
    if progress:
        for source, reason in not_played.items():  # while there is time to mend it
            print(f"Not played: {source}: {reason}", file=sys.stderr)
        print(_duration_note(round_, conditions, len(found), jobs), file=sys.stderr)
    settings = {
        "plants": [eval_set.plant.fingerprint for eval_set in eval_sets],
        "episodes": [data_hash(eval_set) for eval_set in eval_sets],
    }
    with (
        closing(Runner(job)) as runner,
        resumable_results(runner, Path(out), FILES, settings) as results,
    ):
        complete(runner, results, jobs, scheduler, progress)
        runner.close()
        return save_result(Path(out), round_, job, results, found, not_played)


def _duration_note(round_: Round, conditions: Conditions, entries: int, jobs: int) -> str:
    steps = sum(int(each.episodes.lengths[each.chosen].sum()) for each in round_.eval_sets)
    episodes_s = conditions.most_s(steps)
    starts_s = (
        conditions.limits.start_s * len(round_.eval_sets) * jobs
    )  # each job starts each entry
    minutes = math.ceil(entries * (starts_s + episodes_s) / jobs / 60)
    duration = f"{minutes} min" if minutes < 120 else f"{minutes / 60:.1f} hours"
    return (
        f"{entries} {'entry' if entries == 1 else 'entries'} may take up to {duration} on {jobs} "
        f"free core{'s' * (jobs > 1)}, if all the CPU time that the rules allow is used."
    )
