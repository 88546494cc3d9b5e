"""Compare the batch's derivative with finite differences on random plants, and list the failures.

python scripts/soak_derivatives.py [--first 0] [--plants 300]
"""

import argparse
import sys

from support import import_support

TRIES = 60  # for each plant and each of two controls


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--plants", type=int, default=300)
    options = parser.parse_args()
    check = import_support("slopes").check_derivatives
    smooth = sloped = failures = 0
    for seed in range(options.first, options.first + options.plants):
        try:
            compared, not_zero = check(seed, TRIES)
        except AssertionError as error:
            print(f"seed {seed}, as (action, step, found, expected): {error}", flush=True)
            failures += 1
        else:
            smooth, sloped = smooth + compared, sloped + not_zero
    passed = options.plants - failures
    print(f"{passed} of {options.plants} plants passed, with {2 * TRIES * passed} derivatives:")
    print(f"{smooth} away from a kink, of which {sloped} are not 0")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
