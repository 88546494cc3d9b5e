"""Check the cheapest p-efficient point against brute force on random plants."""

import argparse
import sys

from support import import_support


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=100, help="the first seed")
    parser.add_argument("--plants", type=int, default=40)
    options = parser.parse_args()
    check = import_support("cheapest_points").check_random_plant
    failures = 0
    for seed in range(options.first, options.first + options.plants):
        try:
            check(seed)
            print(seed, "agrees", flush=True)
        except AssertionError as error:
            failures += 1
            print(seed, "FAILS", error, flush=True)
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
