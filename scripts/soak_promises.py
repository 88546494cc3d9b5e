"""Check the promises on many random plants, and list the failures.

python scripts/soak_promises.py [--first 0] [--plants 2000] [--jobs 2] [--check NAME]
"""

import argparse
import gc
import sys
import time
import traceback
from collections import Counter
from itertools import chain
from pathlib import Path

from joblib import Parallel, delayed
from support import FOLDER, import_support

# Each check of tests/support/promises.py, and the n for which it runs on every n-th plant.
CHECKS = {
    "promises": 1,
    "bills": 4,
    "oracle_units": 11,
    "no_limit": 11,
    "baselines": 21,
    "wear": 10,
    "stores": 5,
    "zone": 10,
    "stations": 10,
    "outages": 10,
    "island_equipment": 10,
    "unit_rules": 10,
    "starts": 9,
    "runs": 13,
}


def run_all(checks: list[str], seed: int) -> list[tuple[str, int, str, str]]:
    """In one process, where they share the plant."""
    gc.set_threshold(50_000)  # Pyomo makes many objects, and few of them are garbage
    return [run(check, seed) for check in checks]


def run(check: str, seed: int) -> tuple[str, int, str, str]:
    """What the check found, and its error if it failed."""
    promises = import_support("promises")
    try:
        return check, seed, f"passed {getattr(promises, f'check_{check}')(seed) or ''}", ""
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if Path(frame.filename).parent == FOLDER]
        lines = [f"{Path(frame.filename).name}:{frame.lineno}" for frame in own]
        return check, seed, "FAILED", f"{' '.join(lines)} {' '.join(repr(error).split()):.300}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--plants", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--check", action="append", choices=CHECKS, help="only this, on each")
    options, started = parser.parse_args(), time.monotonic()
    seeds = range(options.first, options.first + options.plants)
    checks = dict.fromkeys(options.check, 1) if options.check else CHECKS
    work = (
        delayed(run_all)([n for n, every in checks.items() if s % every == 0], s) for s in seeds
    )
    results = chain.from_iterable(Parallel(options.jobs, return_as="generator")(work))
    counts: Counter[tuple[str, str]] = Counter()
    for check, seed, outcome, error in results:
        counts[check, outcome] += 1
        if error:
            print(f"{check}, seed {seed}: {error}", flush=True)
    for (check, outcome), count in sorted(counts.items()):
        print(f"{check}: {count} {outcome}")
    failures = sum(count for (_, outcome), count in counts.items() if outcome == "FAILED")
    print(f"{failures} failures on {len(seeds)} plants, in {time.monotonic() - started:.0f} s")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
