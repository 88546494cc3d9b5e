"""Build the wheel, and test it with the oldest and the newest dependencies that it admits.

Each gets a clean environment outside the checkout. Arguments: `oldest`, `newest`, or both.
"""

import argparse
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]
TOOL_NAMES = ("torch", "pytest", "hypothesis", "jsonschema", "sb3-contrib")
TOOLS = [each for each in EXTRAS["dev"] if each.startswith(TOOL_NAMES)]


def requirements(age: str) -> list[str]:
    """Sphinx, pandapower and tsam restrict other packages; CI runs what needs them."""
    left_out = {"dev", "docs"} | ({"sizing"} if age == "newest" else set())
    extras = [name for name in EXTRAS if name not in left_out]
    ranges = [*PROJECT["dependencies"], *(each for name in extras for each in EXTRAS[name])]
    return [each.replace(">=", "==") for each in ranges] if age == "oldest" else ranges


def passes(age: str, folder: Path) -> bool:
    venv.create(folder / age, with_pip=True)
    python = [folder / age / "bin/python", "-m"]
    subprocess.run([*python, "pip", "install", "-q", "build"], check=True)
    subprocess.run([*python, "build", "--outdir", folder, ROOT], check=True, capture_output=True)
    install = ["install", "-q", *folder.glob("*.whl"), *requirements(age), *TOOLS]
    subprocess.run([*python, "pip", *install], check=True)
    subprocess.run([*python, "pip", "list", "--format", "freeze"], check=True)
    tests = ["pytest", "-q", "-n", "auto", "-p", "no:cacheprovider", ROOT / "tests"]
    return subprocess.run([*python, *tests], cwd=folder).returncode == 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ages", nargs="*", default=["oldest", "newest"])
    with tempfile.TemporaryDirectory() as name:
        results = {age: passes(age, Path(name)) for age in parser.parse_args().ages}
    print(results)
    sys.exit(not all(results.values()))
