"""How long a year of MPC takes, on one job and on two."""

import time

from memg_experiments import benchmark


def jobs():
    benchmark("building", [])  # fills the oracle's cache for both runs
    took = []
    for count in (1, 2):
        started = time.perf_counter()
        benchmark("building", ["mpc"], jobs=count)
        took.append(time.perf_counter() - started)
    print(f"a year of MPC: {took[0]:.1f} s, and {took[0] / took[1]:.2f} times as fast on two jobs")


if __name__ == "__main__":
    jobs()
