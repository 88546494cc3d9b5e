"""Training with Stable-Baselines3. It needs the `rl` extra."""

from memg_env.utils.extras import require

require("rl")

from memg_baselines.learning.differentiable import DifferentiableEnv  # noqa: E402
from memg_baselines.learning.export import export_policy  # noqa: E402
from memg_baselines.learning.vec_env import MicrogridVecEnv  # noqa: E402

__all__ = ["DifferentiableEnv", "MicrogridVecEnv", "export_policy"]
