"""Build the manual as a site: python scripts/manual/build.py [FOLDER].

It fails on a broken link, on a page that the README does not list, and on a public argument that
no docstring documents.
"""

import argparse
import re
import shutil
import sys
import tempfile
from pathlib import Path

from public_surface import ROOT, gaps, public_items
from reference import reference_page
from sphinx.cmd.build import build_main

PACKAGES = ("memg_env", "memg_baselines", "memg_experiments")
LINKED_FILES = ("CHANGELOG.md", "CITATION.cff", "LICENSE", "memg_env/bundled/NOTICE")


def front_page() -> str:
    """The README. The rows of its last table, under "Manual", become the site's menu."""
    readme = (ROOT / "README.md").read_text("utf-8")
    rows = re.findall(r"^\| (\w[^|]*) \|(.*)", readme.partition("\n## Manual")[2], re.M)
    menu = {caption: re.findall(r"\]\((docs/[\w-]+)\.md\)", row) for caption, row in rows}
    menu["Reference"] = [*(f"reference/{package}" for package in PACKAGES), "CHANGELOG"]
    trees = [
        "\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```"])
        for caption, pages in menu.items()
        if pages
    ]
    return "\n\n".join([readme, *trees])


def build(site: Path) -> int:
    items = public_items()
    with tempfile.TemporaryDirectory() as name:
        source = Path(name)
        shutil.copytree(ROOT / "docs", source / "docs")
        for page in source.glob("docs/*.md"):
            page.write_text(page.read_text("utf-8").replace("../README.md", "../index.md"), "utf-8")
        for file in LINKED_FILES:
            (source / file).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / file, source / file)
        (source / "index.md").write_text(front_page(), "utf-8")
        (source / "reference").mkdir()
        for package in PACKAGES:
            (source / f"reference/{package}.md").write_text(reference_page(package, items), "utf-8")
        options = ["--quiet", "--fail-on-warning", "--conf-dir", Path(__file__).parent]
        status = build_main(list(map(str, [*options, "-d", source / ".trees", source, site])))
    for gap in gaps(items):
        print(gap, file=sys.stderr)
        status = 1
    return status


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / "site")
    site = parser.parse_args().folder
    if failed := build(site):
        sys.exit(failed)
    print(f"Open {site / 'index.html'}")
