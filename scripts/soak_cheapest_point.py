"""Check the cheapest p-efficient point against brute force, on the random plants of these seeds.

python scripts/soak_cheapest_point.py 100 140
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/support"))
from cheapest_points import check_random_plant

if __name__ == "__main__":
    failures = 0
    for seed in range(*map(int, sys.argv[1:])):
        try:
            check_random_plant(seed)
            print(seed, "agrees", flush=True)
        except AssertionError as error:
            failures += 1
            print(seed, "FAILS", error, flush=True)
    sys.exit(failures > 0)
