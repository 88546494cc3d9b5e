"""Optional dependencies."""

from importlib.util import find_spec

from memg_env.errors import InputError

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
            raise MissingExtra(f'this needs {module}; run: pip install "memg-env[{extra}]"')
