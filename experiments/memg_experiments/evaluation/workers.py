"""Playing batches of games, and drawing their pictures, on local cores."""

import io
import multiprocessing.util
import pickle
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any

import cloudpickle
import joblib

from memg_baselines.policies.wrappers import is_in_other_processes
from memg_env import InputError
from memg_env.utils.processes import forked_processes, fresh_processes, map_unordered
from memg_experiments.evaluation.controllers import ControllerSpec
from memg_experiments.evaluation.digests import release_digest
from memg_experiments.evaluation.job import Chunk, ChunkResult, Job
from memg_experiments.evaluation.runner import Runner
from memg_experiments.user_code.dependencies import code_defining
from memg_experiments.user_code.loading import import_object

# A job as bytes, for a worker that does not share our memory.


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """It keeps a model's wrappers: `VecNormalize` would drop all that it wraps, and others fail."""

    def reducer_override(self, obj: Any) -> Any:
        if is_in_other_processes(obj):  # its wrappers were checked when the player was built here
            return type(None), ()
        if any(kind.__name__ == "VecEnvWrapper" for kind in type(obj).__mro__):
            state = vars(obj) | {"class_attributes": {}}
            return object.__new__, (type(obj),), state, None, None, _set_attributes
        return super().reducer_override(obj)


def _set_attributes(obj: object, state: dict[str, Any]) -> None:
    vars(obj).update(state)


def for_this_machine(job: Job) -> bytes:
    controllers = {name: _from_script(spec) for name, spec in job.specs.items()}
    try:
        pickle.dump(release_digest(), buffer := io.BytesIO())
        _Pickler(buffer).dump(replace(job, controllers=controllers))
        return buffer.getvalue()
    except (pickle.PicklingError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"a controller or a device cannot be sent to the workers ({error}); "
            "give the controller as a class or as file.py:Name, or use one job"
        ) from None


def for_other_machines(job: Job, data_files: Mapping[str, Iterable[str]]) -> bytes:
    """With the user's own code: controllers' files, and the classes of objects and devices."""
    packed = {name: spec.packed(data_files[name]) for name, spec in job.specs.items()}
    job = replace(job, controllers=packed)
    with suppress(InputError), ExitStack() as stack:
        for module in _own_modules(job):
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return for_this_machine(job)
    return for_this_machine(job)  # some classes do not pickle; the workers may have their modules


def unpack_job(shipped: bytes) -> Job:
    if pickle.load(stream := io.BytesIO(shipped)) != release_digest():
        raise InputError(
            "a worker has another version of memg-env or of highspy, whose results could differ; "
            "install the same there, and start it again"
        )
    try:
        return pickle.load(stream)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"a worker lacks the code of a controller or a device ({error}); "
            "install it there, with the same version of memg-env"
        ) from None


def _from_script(spec: ControllerSpec) -> ControllerSpec:
    """A worker does not run the user's script, so it cannot look a name up there."""
    if spec.kind == "module" and spec.source == "__main__":
        return ControllerSpec("object", import_object(spec.reference), options=spec.options)
    return spec


def _own_modules(job: Job) -> Iterator[ModuleType]:
    devices = [
        device for eval_set in job.eval_sets for device in eval_set.plant.all_devices.values()
    ]
    things = [*(_from_script(spec).source for spec in job.specs.values()), *devices]
    for thing in {getattr(each, "__module__", None): each for each in things}.values():
        if code := code_defining(thing):
            yield from (sys.modules[name] for name in code.modules if name in sys.modules)


MAX_BREAKS = 3  # in a row, with nothing finished in between
MOST_JOBS = 8  # unless more are asked for, since each takes memory
STEPS_A_JOB = 5000  # fewer are played in about the time that a process takes to get ready

_worker = threading.local()


def usable_cores() -> int:
    return int(min(joblib.cpu_count(), MOST_JOBS))


def suitable_jobs(job: Job) -> int:
    """One for each core, if that pays. A user's controller may not bear several copies of it."""
    if not all(spec.is_ours for spec in job.specs.values()):
        return 1
    steps = sum(
        len(eval_set.chosen) * eval_set.plant.task().episode_steps for eval_set in job.eval_sets
    )
    useful = steps * len(job.controllers) // STEPS_A_JOB
    return max(min(useful, usable_cores()), 1)


def run_on_cores(job: Job, waiting: deque[Chunk], jobs: int) -> Iterator[ChunkResult]:
    """If a process dies, the unfinished batches go to new ones."""
    breaks = 0
    while waiting:
        pool, under_way = _pool(job, min(jobs, len(waiting))), list[Chunk]()
        try:
            submit = partial(_submit, pool, under_way)
            for chunk, future in map_unordered(submit, waiting, lambda: 2 * jobs):
                yield future.result()
                under_way.remove(chunk)
                breaks = 0
        except BrokenExecutor:
            waiting.extendleft(reversed(under_way))
            if (breaks := breaks + 1) == MAX_BREAKS:
                raise InputError(
                    "the worker processes keep dying; try --jobs 1 to see why"
                ) from None
        finally:
            pool.shutdown(cancel_futures=True)


def draw_on_cores(drawings: Sequence[Callable[[], bytes]], jobs: int) -> list[bytes]:
    """Only forked workers help, as a fresh one takes longer to start than to draw."""
    if (jobs := min(jobs, len(drawings))) > 1 and _may_fork():
        with suppress(BrokenExecutor), _forked(jobs, drawings) as pool, _quiet_about_forks():
            return list(pool.map(_draw, range(len(drawings))))
    return [draw() for draw in drawings]


def _may_fork() -> bool:
    """A forked worker starts at once, but torch's threads do not survive a fork."""
    return sys.platform == "linux" and "torch" not in sys.modules


def _forked(jobs: int, work: object) -> Executor:
    return forked_processes(jobs, partial(_start_worker, work))


@contextmanager
def _quiet_about_forks() -> Iterator[None]:
    """Python warns of a fork beside any thread, such as the progress bar's."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        yield


def _pool(job: Job, jobs: int) -> Executor:
    if _may_fork():
        return _forked(jobs, job)
    return fresh_processes(jobs, partial(_start_worker, for_this_machine(job)))


def _submit(pool: Executor, under_way: list[Chunk], chunk: Chunk) -> Future[ChunkResult]:
    with _quiet_about_forks():
        future = pool.submit(_run_chunk, chunk)
    under_way.append(chunk)
    return future


def _start_worker(work: object) -> None:
    _worker.work, _worker.runner = work, None


def _draw(index: int) -> bytes:
    picture: bytes = _worker.work[index]()
    return picture


def _run_chunk(chunk: Chunk) -> ChunkResult:
    with redirect_stdout(sys.stderr):  # a controller's prints must not spoil --json
        if _worker.runner is None:  # built here, from where an error reaches the user
            job = _worker.work
            _worker.runner = Runner(job if isinstance(job, Job) else unpack_job(job))
            multiprocessing.util.Finalize(None, _worker.runner.close, exitpriority=0)
        return _worker.runner.run_chunk(chunk)
