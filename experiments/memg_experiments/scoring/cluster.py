"""Playing batches of games on a Dask cluster."""

import pickle
import threading
import uuid
import warnings
from contextlib import closing
from dataclasses import replace
from itertools import islice

import cloudpickle

from memg_env import InputError
from memg_env.extras import require
from memg_experiments.scoring.arena import Game, Job, Outcome, Results
from memg_experiments.scoring.controllers import pack
from memg_experiments.scoring.runner import Runner

_worker = threading.local()  # a Dask worker may have several threads


def play_on_cluster(job: Job, batches: list[list[Game]], address: str) -> Results:
    """The job travels with the tasks, and the scheduler replays those of a worker that dies."""
    require("cluster")
    import distributed

    job = replace(job, controllers={name: pack(c) for name, c in job.controllers.items()})
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot reach {address} ({error})") from None
    with closing(client), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # As a task, not scattered data: the scheduler can then send it again.
        run_id = uuid.uuid4().hex
        packed = client.submit(bytes, cloudpickle.dumps(job), key=f"job-{run_id}")
        waiting, running = iter(batches), distributed.as_completed(loop=client.loop)
        while True:
            window = 2 * max(sum(client.nthreads().values()), 1)
            for batch in islice(waiting, max(window - running.count(), 0)):
                running.add(
                    client.submit(_play_remotely, run_id, packed, pickle.dumps(batch), pure=False)
                )
            if running.is_empty():
                return
            yield from next(running).result()


def _play_remotely(run_id: str, job: bytes, batch: bytes) -> list[tuple[Game, Outcome]]:
    if getattr(_worker, "run_id", None) != run_id:
        if hasattr(_worker, "runner"):
            _worker.runner.close()
        _worker.runner, _worker.run_id = Runner(pickle.loads(job)), run_id
    return [(game, _worker.runner.play(game)) for game in pickle.loads(batch)]
