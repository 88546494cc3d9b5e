"""Running chunks of episodes on a Dask cluster."""

import pickle
import sys
import time
import uuid
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import closing
from pathlib import Path
from typing import Any

from memg_env import InputError
from memg_env.utils.extras import require
from memg_env.utils.processes import map_unordered
from memg_experiments.evaluation.cluster_task import run_chunk
from memg_experiments.evaluation.job import Chunk, ChunkResult, Job
from memg_experiments.evaluation.runner import Runner
from memg_experiments.evaluation.shipping import for_other_machines
from memg_experiments.user_code.data_files import changed_files

CONNECT_S = 10
REPLY_S = 120
WAIT_FOR_WORKER_S = 60  # unless Dask's own setting gives another time
WAIT_SETTING = "distributed.scheduler.no-workers-timeout"
HOW_TO_GO_ON = "Finished episodes are kept in the --out folder: repeat the command with it to go on"


def run_on_cluster(runner: Runner, waiting: deque[Chunk], address: str) -> Iterator[ChunkResult]:
    """The job travels with the tasks, and the scheduler replays those of a worker that dies."""
    require("cluster")
    import distributed
    from distributed.comm import CommClosedError
    from distributed.scheduler import NoWorkerError

    job = runner.job
    shipped = for_other_machines(job, {n: files.states for n, files in runner.data_files.items()})
    try:
        client = distributed.Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot reach {address} ({error})") from None
    workers = _Workers(client, address)
    running: list[str] = []  # the controller of each chunk that is under way
    with closing(client), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        try:
            yield from _run(client, workers, shipped, waiting, running)
        except distributed.KilledWorker:
            raise InputError(
                "scheduler: workers died while playing "
                f"{_suspects(job, running)}, which may end its process or use too much "
                f"memory; run it without --scheduler to see why. {HOW_TO_GO_ON}"
            ) from None
        except NoWorkerError:  # the scheduler's own patience has ended
            raise workers.none_came() from None
        except Exception as error:
            is_cut_off = isinstance(error, CancelledError | CommClosedError | TimeoutError)
            if client.status == "running" and not is_cut_off:
                raise
            raise InputError(f"scheduler: lost {address} ({error}). {HOW_TO_GO_ON}") from None


class _Workers:
    """Watches that the cluster has some."""

    def __init__(self, client: Any, address: str) -> None:
        import dask.config
        from dask.utils import parse_timedelta

        self._client, self._address = client, address
        self._patience_s = parse_timedelta(dask.config.get(WAIT_SETTING, None) or WAIT_FOR_WORKER_S)
        self._deadline: float | None = None

    def count_threads(self) -> int:
        """Raises once there has been none for too long."""
        if threads := sum(self._client.nthreads(callback_timeout=REPLY_S).values()):
            self._deadline = None
        elif self._deadline is None:
            self._deadline = time.monotonic() + self._patience_s
            note = f"{self._address} has no worker; waiting up to {self._patience_s:g} s for one"
            print(note, file=sys.stderr)
        elif time.monotonic() > self._deadline:
            raise self.none_came()
        return threads

    def none_came(self) -> InputError:
        return InputError(
            f"scheduler: {self._address} had no worker for {self._patience_s:g} s; start one, or "
            f"see its log for why it ended. {HOW_TO_GO_ON}"
        )


def _run(
    client: Any, workers: _Workers, job: bytes, waiting: deque[Chunk], running: list[str]
) -> Iterator[ChunkResult]:
    # As a task, not scattered data: the scheduler can then send it again.
    run_id = uuid.uuid4().hex
    sent = client.submit(bytes, job, key=f"job-{run_id}")

    def submit(chunk: Chunk) -> Any:
        running.append(chunk[0].controller)
        return client.submit(run_chunk, run_id, sent, pickle.dumps(chunk), pure=False)

    for chunk, future in map_unordered(submit, waiting, lambda: 2 * workers.count_threads() or 2):
        try:
            done = future.result(timeout=CONNECT_S)
        except TimeoutError:  # its worker has died with the result
            waiting.appendleft(chunk)
        else:
            _check_data_files(done)
            yield done
        running.remove(chunk[0].controller)


def _check_data_files(done: ChunkResult) -> None:
    """A file that was not sent along is the worker's own, and may be another version of ours."""
    for key, result in done.results.items():
        for path in changed_files(result.data_files):
            if Path(path).is_file():
                raise InputError(
                    f"controller {key.controller!r}: a worker's {path} differs from this "
                    f"machine's; copy it there. {HOW_TO_GO_ON}"
                )


def _suspects(job: Job, under_way: Iterable[str]) -> str:
    """Dask blames every chunk that a dying worker held, so the baselines are named last."""
    names = list(dict.fromkeys(under_way))
    own = [name for name in names if not job.specs[name].is_ours]
    return " or ".join(f"controller {name!r}" for name in own or names)
