"""A submission, made ready to play under a competition's rules."""

import hashlib
import pickle
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import cloudpickle
from numba.core.caching import _CacheLocator
from numba.core.dispatcher import Dispatcher

from memg_baselines import MPC, Rule, SolverError
from memg_baselines.episode import idling, run_episode
from memg_env import InputError, MicrogridEnv, Plant, Rollouts, Task
from memg_env.agent.readings import as_bytes, from_bytes
from memg_experiments.competition.process import EntryProcess
from memg_experiments.competition.protocol import DEVICE_CODE, NUMBA_CACHE, Allowance, Setup
from memg_experiments.competition.rules import Limits, Rules
from memg_experiments.competition.sandbox import PACKAGES, Sandbox
from memg_experiments.competition.submissions import Submission
from memg_experiments.evaluation.controllers import ORACLE, ControllerSpec, Hosted
from memg_experiments.evaluation.digests import digest_of
from memg_experiments.user_code.dependencies import code_defining
from memg_experiments.user_code.loading import attributed_to, collecting_warnings

HANG_S = 10.0  # an entry may wait this much longer than it may compute
WARM_UP_STEPS = 300


@dataclass(frozen=True)
class Conditions:
    """What is the same for all entries of a round."""

    limits: Limits
    mean_step_s: float  # that the budget allows
    sandbox: Sandbox
    warm_ups: Mapping[str, list[bytes]]  # by the `_key` of a task
    device_code: Mapping[str, bytes]  # of the device types that the organiser has defined
    keeps_output: bool = False

    @classmethod
    def of(cls, rules: Rules, plants: Sequence[Plant], sandbox: Sandbox) -> "Conditions":
        warm_ups = {_key(plant.task()): _idle_observations(plant) for plant in plants}
        devices = {type(d): d for plant in plants for d in plant.all_devices.values()}
        codes = [code.files for code in map(code_defining, devices) if code]
        files = {f"{DEVICE_CODE}/{name}": text for code in codes for name, text in code.items()}
        return cls(rules.limits, rules.mean_step_s(plants), sandbox, warm_ups, files)

    def episode_s(self, steps: int) -> float:
        """An episode's share of the budget. Without a budget, each step's limit is all there is."""
        return self.mean_step_s * steps

    def most_s(self, steps: int) -> float:
        """What an episode can take at all."""
        return min(self.episode_s(steps), self.limits.step_s * steps)


@dataclass(frozen=True)
class Entry(Hosted):
    submission: Submission
    conditions: Conditions

    @property
    def digest(self) -> str:
        """An episode that was played under other limits or confinement is played anew."""
        conditions = self.conditions
        limits = conditions.limits.without_launcher().fields
        return digest_of(self.code_hash, limits, conditions.mean_step_s, conditions.sandbox.kind)

    @property
    def code_hash(self) -> str:
        parts = [(name, hashlib.sha256(data).hexdigest()) for name, data in self._files.items()]
        return hashlib.sha256(repr(sorted(parts)).encode()).hexdigest()

    @property
    def _files(self) -> dict[str, bytes]:
        return {f"entry/{name}": content for name, content in self.submission.files.items()}

    def host(self, task: Task) -> EntryProcess:
        conditions, limits = self.conditions, self.conditions.limits
        episode_s = conditions.episode_s(task.episode_steps)
        setup = Setup(
            files={**self._files, **conditions.device_code, **dict(_compiled_kernel())},
            main_file=f"entry/{self.submission.main_file}",
            pickled_task=cloudpickle.dumps(task),
            warm_up=conditions.warm_ups[_key(task)],
            start=Allowance(limits.start_s, limits.start_s + HANG_S),
            step=Allowance(limits.step_s, limits.step_s + HANG_S),
            episode=Allowance(episode_s, conditions.most_s(task.episode_steps) + HANG_S),
            memory_mb=limits.memory_mb,
            keeps_output=conditions.keeps_output,
        )
        return EntryProcess(setup, conditions.sandbox, task)


def named_submission(name: str, tasks: list[Task], rules: Rules) -> Submission:
    """It is built once here, so that a slip in its name or options is an error, not a fault."""
    if not isinstance(name, str):
        raise InputError(f"controllers: should be names such as 'mpc', not {name!r:.60}")
    if name == ORACLE:
        raise InputError("controllers: the oracle always runs, and cannot be an entry")
    seed, may_cross = rules.seed, rules.forecaster is not None
    with attributed_to(f"controller {name!r}"), collecting_warnings(may_cross):  # its process warns
        spec = ControllerSpec.parse(name)
        for task in tasks:
            spec.build(task, seed)
    files = {
        "controller.py": Path(__file__).with_name("named_entry.py").read_bytes(),
        "named.pickle": pickle.dumps((spec.packed(), seed), protocol=4),
    }
    return Submission(f"controller {name}", files, "controller.py")


def compile_baselines(
    submissions: Iterable[Submission], conditions: Conditions, task: Task
) -> None:
    """Put the baselines and `Rollouts` into numba's cache, if an entry may use them.

    Otherwise each sandbox would compile them.
    """
    sources = [content for each in submissions for content in each.files.values()]
    if any(b"Rollouts" in content for content in sources):
        Rollouts(task, 1)
    if any(b"memg_baselines" in content for content in sources):
        observation = from_bytes(conditions.warm_ups[_key(task)][0], task.layout.reading_names)
        for baseline in (Rule, MPC):
            with suppress(InputError, SolverError):  # it does not suit this plant
                baseline(task.without_control()).act(observation)


def _key(task: Task) -> str:
    """It is the same for all lengths of a plant's runs."""
    return digest_of(task.without_control().interface)


def _idle_observations(plant: Plant) -> list[bytes]:
    """Of a training episode, which tells an entry nothing new."""
    env = MicrogridEnv(plant, split=plant.episodes("train"))
    steps = min(int(env.episodes.lengths[0]), WARM_UP_STEPS)
    idle = run_episode(
        env, idling(env), options={"episode": 0}, steps=steps, keep_observations=True
    )
    return [as_bytes(each, env.task.layout.reading_names) for each in idle.observations[:-1]]


def _compiled_kernel() -> Iterator[tuple[str, bytes]]:
    """Copies of numba's cache files. It reads no cache folder that it cannot write to."""
    modules = [each for name, each in list(sys.modules.items()) if name.startswith(PACKAGES)]
    members = (member for module in modules for member in vars(module).values())
    for function in {each for each in members if isinstance(each, Dispatcher)}:
        if function.stats.cache_path:
            source = function.py_func
            folder = _CacheLocator.get_suitable_cache_subpath(source.__code__.co_filename)
            for file in Path(function.stats.cache_path).glob(f"*.{source.__qualname__}-*.nb[ic]"):
                yield f"{NUMBA_CACHE}/{folder}/{file.name}", file.read_bytes()
