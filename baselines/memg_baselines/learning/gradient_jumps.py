"""Actions at which the cost jumps. No derivative sees a jump, so a likelihood ratio does."""

import torch
from torch import Tensor

from memg_baselines.learning.recipes import DEAD_BAND
from memg_env.model.network import Network


class Jumps:
    """An on/off action jumps at ±0.5. One that needs a unit or a call switched on jumps at 0."""

    def __init__(self, network: Network) -> None:
        binaries = {name for name, flow in network.flows.items() if flow.binary}
        symbols = [limit.margin.symbols for limit in network.limits.values()]
        switched = {name for each in symbols if not binaries.isdisjoint(each) for name in each}
        self.entries: list[int] = []
        edges = []
        for entry, action in enumerate(network.actions):
            is_on_off = not binaries.isdisjoint(action.flows)
            if is_on_off or not switched.isdisjoint(action.flows):
                edge = DEAD_BAND + is_on_off * (1 - DEAD_BAND) / 2
                self.entries.append(entry)
                edges.append([-edge if action.is_two_sided else -torch.inf, edge])
        self._below, self._above = torch.tensor(edges).reshape(-1, 2).T

    def log_chance(self, outputs: Tensor, noisy: Tensor, deviation: float) -> Tensor:
        """That normal noise takes the actor's `outputs` between the same jumps as `noisy`.

        Both are [step, env, action], before the dead band. The result is [step, env].
        """
        outputs, noisy = outputs[..., self.entries].double(), noisy[..., self.entries]
        below = torch.special.ndtr((self._below.clamp(min=-1e3) - outputs) / deviation)
        above = torch.special.ndtr((outputs - self._above) / deviation)
        between = torch.where(noisy < self._below, below, 1 - below - above)
        return torch.where(noisy > self._above, above, between).clamp(min=1e-12).log().sum(-1)
