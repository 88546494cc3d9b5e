"""Score every baseline on every bundled plant, and write the tables of the manual and the README.

It takes about 18 CPU minutes. Repeat it to resume: a row is played anew only if its plant, its
code or its policy has changed.
"""

import argparse
import math
import re
import sys
from pathlib import Path

from memg_env import InputError
from memg_env.utils.files import write_files
from memg_experiments.scoring.kept_rows import KeptRows, rows_of

ROOT = Path(__file__).parent.parent
EPISODES = {  # fewer where `stochastic-mpc` is slow
    "building": 345,
    "market": 60,
    "park": 63,
    "power-to-gas": 30,
    "community": 40,
    "hubs": 24,
    "home": 12,
    "workplace": 30,
    "park-factories": 20,
}
HEADLINE = ("idle", "self-consumption", "ppo", "rule", "mpc", "learned", "stochastic-mpc", "oracle")
PAIRS = [
    ("mpc", "rule"),
    ("stochastic-mpc", "mpc"),
    ("learned", "mpc"),
    ("learned", "stochastic-mpc"),
]
COLUMNS = ["Controller", "Cost", "Score", "95% interval", "CPU ms a decision"]


def number(value, digits=3):
    return f"{round(value, digits) + 0.0:,.{digits}f}".replace("-", "−")


def two_figures(value):
    digits = 1 - math.floor(math.log10(value)) if value else 0
    return number(round(value, digits), max(digits, 0))


def table(header, rows, text_columns):
    rule = "|---" * text_columns + "|--:" * (len(header) - text_columns) + "|"
    first, *others = (f"| {' | '.join(row)} |".replace("  ", " ") for row in [header, *rows])
    return "\n".join([first, rule, *others])


def score_rows(result):
    """By controller, from the dearest to the cheapest."""
    # The median leaves out what a process does once, such as loading the kernel.
    times_ms = result.episodes.groupby("controller")["decision_ms"].median()
    rows = {}
    for name, row in result.summary.sort_values("score", kind="stable").iterrows():
        scored = [number(row.score), f"{number(row.score_low)} to {number(row.score_high)}"]
        scored = {"idle": ["0", ""], "oracle": ["1", ""]}.get(name, scored)
        rows[name] = [f"`{name}`", number(row.cost, 2), *scored, two_figures(times_ms[name])]
    return rows


def all_scores(results):
    rows = []
    for plant, result in results.items():
        facts = result.to_dict()
        unit = {1: "day", 7: "week"}[facts["episode_days"]]
        money = f"{facts.get('currency', 'Cost')} a {unit}"
        labels = iter([f"**`{plant}`**", f"{facts['episodes']} {unit}s", money])
        rows += [[next(labels, ""), *row] for row in score_rows(result).values()]
    return table(["Plant", *COLUMNS], rows, 2)


def differences(results):
    def cell(result, pair):
        if not set(pair) <= set(result.summary.index):
            return ""
        return "{} ({} to {})".format(*map(number, result.difference(*pair)))

    rows = [[f"`{plant}`", *(cell(r, pair) for pair in PAIRS)] for plant, r in results.items()]
    return table(["Plant", *(f"`{one}` − `{other}`" for one, other in PAIRS)], rows, 1)


def headline(result):
    return table(COLUMNS, [row for name, row in score_rows(result).items() if name in HEADLINE], 1)


def fill(page, **tables):
    """Replace what stands between each table's two marks."""
    text = page.read_text("utf-8")
    for name, content in tables.items():
        start, end = f"<!-- {name}: written by `make results` -->", f"<!-- end of {name} -->"
        parts = re.split(f"{start}.*?{end}", text, flags=re.DOTALL)
        if len(parts) != 2:
            raise InputError(f"{page}: it should hold {start} and {end} once")
        text = f"{start}\n\n{content}\n\n{end}".join(parts)
    write_files(page.parent, {page.name: text.encode()}, replace=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, default=ROOT / "results/table", help="keeps the rows")
    parser.add_argument("--jobs", type=int, help="processes; by default one for each core")
    parser.add_argument(
        "--only",
        nargs="+",
        metavar="NAME",
        help="play only these plants' or controllers' rows, and take the others as they were kept",
    )
    arguments = parser.parse_args()
    plants = {plant: rows_of(plant, count) for plant, count in EPISODES.items()}
    rows = [row for each in plants.values() for row in each]
    names = {name for row in rows for name in (row.plant, row.controller)}
    only = set(arguments.only or names)
    if unknown := only - names:
        raise InputError(f"--only: {min(unknown)!r} is no plant or controller of the table")
    if arguments.jobs is not None and arguments.jobs < 1:
        raise InputError("--jobs: should be at least 1")

    kept = KeptRows(arguments.work)
    wanted = [row for row in rows if only & {row.plant, row.controller}]
    kept.complete(wanted, arguments.jobs, progress=True)
    results = {plant: kept.result(each) for plant, each in plants.items()}
    fill(ROOT / "docs/plants.md", scores=all_scores(results), differences=differences(results))
    fill(ROOT / "README.md", headline=headline(results["building"]))
    for line in (line for result in results.values() for line in result.warnings):
        print(f"Warning: {line}")
    if outdated := sum(map(kept.is_outdated, rows)):
        print(f"Warning: {outdated} rows are of other code or policies; repeat without --only.")


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(str(error))
