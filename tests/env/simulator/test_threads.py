"""The threads of a batch, also after Ctrl-C and once the main thread has ended."""

import subprocess
import sys
import threading

import pytest

from folders import SUPPORT
from memg_env.simulator import threads


def test_an_interrupted_call_leaves_no_helper_at_work():
    returned, finished = threading.Event(), []

    def kernel(thread, call):
        if thread == 0:
            raise KeyboardInterrupt
        returned.wait(0.2)
        finished.append(thread)

    with pytest.raises(KeyboardInterrupt):
        threads._run_on_threads(kernel, [(), ()], 16)
    assert finished == [1]
    returned.set()


def test_the_default_threads_keep_to_the_cores_that_joblib_finds(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 5)
    monkeypatch.setattr(threads, "IS_COMPILED", True)
    assert [threads.thread_count(envs, None) for envs in (1023, 1536, 99_999)] == [1, 3, 5]


AFTER_MAIN = """
import sys, threading
import numpy as np
from memg_env import MicrogridVectorEnv
from plants import shop

def cost_of_a_step(envs):
    envs.reset()
    return -envs.step(np.zeros((envs.num_envs, 0)))[1].sum()

def train():
    threading.main_thread().join()
    print(cost_of_a_step(early), cost_of_a_step(MicrogridVectorEnv(shop(), 1024)))

early = MicrogridVectorEnv(shop(), 64, threads=2)
print(cost_of_a_step(early), "joblib" in sys.modules)
threading.Thread(target=train).start()
"""


def test_a_threaded_batch_runs_after_the_main_thread_has_ended():
    command = [sys.executable, "-c", AFTER_MAIN]
    run = subprocess.run(command, cwd=SUPPORT, capture_output=True, text=True)
    assert run.stdout.split() == ["3200.0", "False", "3200.0", "51200.0"], run.stderr
