"""Trying one entry under a competition's limits and confinement, for its author."""

from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from memg_env import InputError
from memg_experiments.competition.entry import Entry, compile_baselines
from memg_experiments.competition.process import EntryProcess
from memg_experiments.competition.protocol import Usage
from memg_experiments.competition.rounds import Round
from memg_experiments.competition.submissions import read_submission
from memg_experiments.evaluation.job import Job
from memg_experiments.evaluation.runner import Runner


@dataclass(frozen=True)
class Check:
    episodes: int  # that were played; it stops at the first fault
    fault: str
    output: str  # the end of what the entry printed, with the traceback of what it raised
    usage: dict[str, tuple[float, float]]  # the most that it used, and the limit
    warnings: list[str]


def check_entry(path: Path, round_: Round, trusted: bool) -> Check:
    try:
        submission = read_submission(path)
    except InputError as error:
        raise InputError(f"{path} would not be played: {error}") from None
    conditions = replace(round_.conditions(trusted, path.parent), keeps_output=True)
    rules, eval_sets = round_.rules, round_.eval_sets
    compile_baselines([submission], conditions, eval_sets[0].plant.task())
    job = Job(
        eval_sets, {path.name: Entry(submission, conditions)}, rules.seed, config=rules.config
    )
    processes: dict[int, EntryProcess] = {}
    usages: list[tuple[Usage, float]] = []
    fault = ""
    with closing(Runner(job)) as runner:
        for key in job.episode_keys():
            steps = eval_sets[key.set_index].steps[key.episode]
            process = runner.controller(key.set_index, key.controller, steps)
            assert isinstance(process, EntryProcess)
            processes[key.set_index], result = process, runner.run(key)
            usages.append((process.episode_usage, conditions.most_s(steps)))
            if result.fault:
                fault = f"episode {key.episode}, {result.fault}"
                break
    starts = [process.start_usage for process in processes.values()]
    episodes = [usage for usage, _ in usages]
    tightest, episode_s = max(usages, key=lambda pair: pair[0].cpu_s / pair[1])
    usage = {
        "start, CPU s": (max(each.cpu_s for each in starts), rules.limits.start_s),
        "step, CPU s": (max(each.longest_step_s for each in episodes), rules.limits.step_s),
        "episode, CPU s": (tightest.cpu_s, episode_s),
        "memory, MB": (max(each.memory_mb for each in starts + episodes), rules.limits.memory_mb),
    }
    warnings = [f"{process.warning}." for process in processes.values() if process.warning]
    warnings += [
        f"It is started anew after an episode, at the cost of its budget, because of {cause}."
        for cause in dict.fromkeys(each.carried_over for each in episodes)
        if cause
    ]
    output = "\n".join(filter(None, (process.output for process in processes.values())))
    return Check(len(usages), fault, output, usage, warnings)
