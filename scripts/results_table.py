"""Score every baseline on every bundled plant, and write the tables of the manual and the README.

Repeat it to resume. A finished plant is played anew only if it, a policy or our code has changed.
"""

import argparse
import json
import math
import re
import sys
from pathlib import Path

from memg_baselines.policies.policy import shipped_policies
from memg_env import InputError, load_plant
from memg_env.utils.files import write_files
from memg_experiments import benchmark
from memg_experiments.evaluation.controllers import BASELINES, ControllerSpec
from memg_experiments.evaluation.digests import digest_of, release_digest, task_digest
from memg_experiments.evaluation.result import FILES
from memg_experiments.evaluation.workers import usable_cores

ROOT = Path(__file__).parent.parent
EPISODES = {  # fewer where `stochastic-mpc` is slow; an unbroken plant's are whole runs
    "building": 345,
    "market": 60,
    "park": 63,
    "power-to-gas": 30,
    "community": 3,
    "hubs": 24,
    "home": 1,
    "workplace": 1,
    "park-factories": 20,
    "island": 14,
}
LEFT_OUT = {("island", "stochastic-mpc"), ("island", "p-efficient")}  # a year of MILPs
HEADLINE = ("idle", "self-consumption", "ppo", "rule", "mpc", "learned", "stochastic-mpc", "oracle")
PAIRS = [
    ("mpc", "rule"),
    ("stochastic-mpc", "mpc"),
    ("learned", "mpc"),
    ("learned", "stochastic-mpc"),
]
COLUMNS = ["Controller", "Cost", "Score", "95% interval", "ms a decision"]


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


def difference(result, pair):
    if not set(pair) <= set(result.summary.index):
        return ""
    return "{} ({} to {})".format(*map(number, result.difference(*pair)))


def cells_of(plant, folder, jobs, may_be_outdated):
    """The plant's part of the tables, as kept in `folder` or from a benchmark."""
    names = [name for name, each in BASELINES.items() if isinstance(each, type)]
    names = [name for name in (*names, *shipped_policies(plant)) if (plant, name) not in LEFT_OUT]
    policies = [ControllerSpec.parse(name).digest for name in names]
    digest = digest_of(release_digest(), task_digest(load_plant(plant)), EPISODES[plant], policies)
    if (kept := folder / "cells.json").exists():
        cells = json.loads(kept.read_bytes())
        if cells["digest"] == digest:
            return cells
        if may_be_outdated:
            return cells | {"warnings": [f"{plant}'s rows are outdated; repeat without --only."]}
    for name in FILES:
        (folder / name).unlink(missing_ok=True)
    result = benchmark(plant, names, episodes=EPISODES[plant], jobs=jobs, out=folder, progress=True)
    facts = result.to_dict()
    money = f"{facts.get('currency', 'Cost')} {'in all' if facts['unbroken'] else 'a day'}"
    cells = {
        "digest": digest,
        "labels": [f"**`{plant}`**", f"{facts['days']:.0f} days", money],
        "scores": score_rows(result),
        "differences": [difference(result, pair) for pair in PAIRS],
        "warnings": result.warnings,
    }
    write_files(folder, {kept.name: json.dumps(cells).encode()}, replace=True)
    return cells


def all_scores(plants):
    rows = []
    for cells in plants.values():
        labels = iter(cells["labels"])
        rows += [[next(labels, ""), *row] for row in cells["scores"].values()]
    return table(["Plant", *COLUMNS], rows, 2)


def differences(plants):
    rows = [[f"`{plant}`", *cells["differences"]] for plant, cells in plants.items()]
    return table(["Plant", *(f"`{one}` − `{other}`" for one, other in PAIRS)], rows, 1)


def headline(cells):
    return table(COLUMNS, [row for name, row in cells["scores"].items() if name in HEADLINE], 1)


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
    parser.add_argument("--jobs", type=int, default=usable_cores(), help="processes to use")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=EPISODES,
        default=list(EPISODES),
        metavar="PLANT",
        help="take the other plants' rows as they were kept, even if they are outdated",
    )
    arguments = parser.parse_args()
    plants = {
        plant: cells_of(plant, arguments.work / plant, arguments.jobs, plant not in arguments.only)
        for plant in EPISODES
    }
    fill(ROOT / "docs/plants.md", scores=all_scores(plants), differences=differences(plants))
    fill(ROOT / "README.md", headline=headline(plants["building"]))
    for line in (line for cells in plants.values() for line in cells["warnings"]):
        print(f"Warning: {line}")


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(str(error))
