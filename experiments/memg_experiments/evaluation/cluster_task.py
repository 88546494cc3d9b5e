"""What a Dask worker runs. Importing this file must take no time.

A worker unpickles a task in its event loop, and answers nobody meanwhile. On a busy machine our
imports can outlast Dask's 30 s limit on a connection, and the scheduler would drop the worker.
"""

import pickle
import threading
from typing import Any

_worker = threading.local()  # a Dask worker may have several threads


def run_chunk(run_id: str, job: bytes, chunk: bytes) -> Any:
    from memg_experiments.evaluation.runner import Runner
    from memg_experiments.evaluation.shipping import unpack_job

    if getattr(_worker, "run_id", None) != run_id:
        if hasattr(_worker, "runner"):
            _worker.runner.close()
        _worker.run_id = None  # in case the new job cannot be unpacked
        _worker.runner, _worker.run_id = Runner(unpack_job(job)), run_id
    return _worker.runner.run_chunk(pickle.loads(chunk))
