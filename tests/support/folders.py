"""Where the tests' files lie."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
CASES = ROOT / "tests/cases"
FAULTS = ROOT / "tests/faults"
SUPPORT = ROOT / "tests/support"
STORED = ROOT / "tests/stored"
