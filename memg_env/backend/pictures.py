"""The pictures' style. It is apart because it loads Matplotlib."""

from memg_env.plot.sheet import style

__all__ = ["style"]
