"""Optional dependencies."""

import re
from importlib.metadata import requires
from importlib.util import find_spec

from memg_env.utils.errors import InputError
from memg_env.utils.text import shell_quote

EXTRAS = {
    "rl": ("stable_baselines3", "torch"),
    "multiagent": ("pettingzoo",),
    "sizing": ("tsam",),
    "parquet": ("pyarrow",),
    "weather": ("pvlib",),
    "cluster": ("distributed",),
    "offline": ("minari", "h5py"),
}


class MissingExtra(InputError, ImportError):
    """An optional dependency is not installed."""


def require(extra: str) -> None:
    for module in EXTRAS[extra]:
        if find_spec(module) is None:
            raise MissingExtra(
                f'this needs {module}; in the clone of memg-env, run: pip install ".[{extra}]"\n'
                f"Without a clone: pip install {' '.join(map(shell_quote, _requirements(extra)))}"
            )


def _requirements(extra: str) -> list[str]:
    lines = (line.partition(";") for line in requires("memg-env") or ())
    return [wanted.strip() for wanted, _, marker in lines if extra in re.findall(r"\w+", marker)]
