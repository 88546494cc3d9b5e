"""Follow the tutorials, and renew their pictures and the output that they show.

Give some of train, site and competition; by default all three, which take about three CPU minutes.
The competition's picture needs Chromium on the PATH. Afterwards, read the pages: their prose
describes the pictures and the figures.
"""

import argparse
import contextlib
import io
import os
import re
import shlex
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent.parent / "docs"
PICTURES = {  # for each tutorial: a picture's name in the manual, and the file that it shows
    "train": {"train-curve": "runs/short/curve.png", "train-day": "day.png"},
    "site": {"site": "why/day-1.png"},
    "competition": {"competition": "final/report.html"},
}
REPORT_PIXELS = "1140,515"
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.M | re.S)


def run_python(code, names):
    if file := re.match(r"# (\S+\.py)\n", code):
        Path(file[1]).write_text(code, "utf-8")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, names)
    return printed.getvalue()


def run_commands(code):
    """Returns what the last of them prints."""
    for line in code.replace("\\\n", "").splitlines():
        command = [sys.executable, "-m", "memg_experiments", *shlex.split(line)[1:]]
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, encoding="utf-8")
    return printed.stdout


def follow(page):
    """Run the page's examples, and fill each `text` block with the output of the one before it."""
    names, printed = {}, ""

    def renew(block):
        nonlocal printed
        language, code = block.groups()
        if language == "text":
            lines = textwrap.dedent(printed).strip("\n").splitlines()
            return "\n".join(["```text", *map(str.rstrip, lines), "```"])
        printed = run_python(code, names) if language == "python" else run_commands(code)
        return block[0]

    page.write_text(BLOCK.sub(renew, page.read_text("utf-8")), "utf-8")


def photograph(report):
    picture = report.with_suffix(".png").resolve()
    command = ["chromium", "--headless", "--disable-gpu", "--hide-scrollbars", "--no-first-run"]
    command += ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command += [f"--user-data-dir={Path('browser').resolve()}", f"--window-size={REPORT_PIXELS}"]
    if os.geteuid() == 0:  # Chromium does not start as root otherwise
        command.append("--no-sandbox")
    command += [f"--screenshot={picture}", report.resolve().as_uri()]
    subprocess.run(command, check=True, capture_output=True)
    return picture


def save_small(source, target):
    with Image.open(photograph(source) if source.suffix == ".html" else source) as picture:
        few_colours = picture.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    few_colours.save(target, optimize=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tutorials", nargs="*", default=list(PICTURES))
    for tutorial in parser.parse_args().tutorials:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            follow(DOCS / f"tutorial-{tutorial}.md")
            for name, source in PICTURES[tutorial].items():
                save_small(Path(source), DOCS / f"tutorial-{name}.png")
